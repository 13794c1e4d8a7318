//! What a log is called, whichever of its rotations or compressed copies a file is.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use regex::bytes::{Regex, RegexBuilder};

/// The name for each of `paths`. If all are of one log, there is nothing to tell apart, and none has a name.
pub fn of_several<'a>(paths: impl Iterator<Item = &'a Path>) -> Vec<Option<Arc<str>>> {
    let names: Vec<String> = paths.map(name).collect();
    let are_several = names.iter().any(|name| *name != names[0]);
    names.into_iter().map(|name| are_several.then(|| name.into())).collect()
}

/// Folders do not count: they mostly part a site's servers, or its old logs from its new ones.
fn name(path: &Path) -> String {
    static ROTATION: LazyLock<Regex> = LazyLock::new(|| {
        // Whatever follows a date goes with it, since clouds put a random word there.
        let date = r"[._-]?[0-9]{4}[._-]?[0-9]{2}.*";
        let number = r"(\.[0-9]+\.log|([._-][0-9]+|\.old)*)(\.(gz|zst|bz2|xz))?";
        RegexBuilder::new(&format!("({date}|{number})$")).unicode(false).build().expect("a valid pattern")
    });
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    let end = ROTATION.find(file.as_bytes()).map_or(file.len(), |rotation| rotation.start());
    let (stem, rotation) = file.split_at(end);
    if stem.is_empty() || rotation.contains(".log") { format!("{stem}.log") } else { stem.into() }
}

#[test]
fn rotations_and_copies_have_the_name_of_their_log() {
    let files =
        "a/shop.log b/shop.log.1 shop.log.2.gz shop.log-20260302.zst shop-2026-03-02.log shop.3.log shop.log.old";
    assert!(files.split(' ').all(|file| name(file.as_ref()) == "shop.log"));
    assert!(of_several(files.split(' ').map(Path::new)).iter().all(Option::is_none));
    let names = of_several(["site1.log.xz", "site2.log", "E2QW.2026-03-02-12.a1b2.gz"].into_iter().map(Path::new));
    assert_eq!(names, ["site1.log", "site2.log", "E2QW"].map(|name| Some(name.into())));
}
