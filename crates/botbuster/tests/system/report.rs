//! The report's search, in a real browser.

use serde_json::json;

use crate::browser::Browser;
use crate::common::Folder;
use crate::in_isolation;

#[test]
fn the_search_reads_an_address_however_it_is_spelled() {
    in_isolation(|| {
        let folder = Folder::with_doubt();
        folder.ok("sed -i 's/^2001:db8:f:1::1 /2001:db8:6f::1 /; s/^2001:db8:f:2::1 /203.0.113.7 /
            s/^2001:db8:f:3::1 /203.0.113.70 /' flood.log; botbuster scan flood.log --report r.html");
        let browser = Browser::start(&folder);
        for (typed, found) in [
            ("2001:db8:6f:9999::1", json!([])),
            ("2001:0DB8:006f:0000:0000:0000:0000:0009", json!(["2001:db8:6f::/64"])),
            ("[2001:db8:6f:0:a::]", json!(["2001:db8:6f::/64"])),
            ("0db8:006f", json!(["2001:db8:6f::/64"])),
            ("203.000.113.007", json!(["203.0.113.7"])),
            ("::ffff:203.0.113.7", json!(["203.0.113.7"])),
            ("203.0.113.64/26", json!(["203.0.113.70"])),
            ("203.0.113.", json!(["203.0.113.7", "203.0.113.70"])),
        ] {
            browser.open(&format!("file://{}", folder.path("r.html").display()));
            browser.type_in("#search", typed);
            let shown = "[...document.querySelectorAll('#suspects code')].map(code => code.textContent).sort()";
            assert_eq!(browser.evaluate(shown), found, "{typed}");
        }
        assert_eq!(browser.console(), json!([]));
    });
}
