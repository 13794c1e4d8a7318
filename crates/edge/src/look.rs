//! How the visitors' pages look: our stylesheet, and the operator's stylesheet and logo. All of it is inside each page.

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::header::HeaderValue;

use crate::scripts::{CLOCK_SCRIPT, SCRIPT, hash};

const STYLE: &str = include_str!("../templates/gate.css");
/// How each kind of picture begins.
const PICTURES: [(&[u8], &str); 4] =
    [(b"\x89PNG", "image/png"), (b"\xff\xd8\xff", "image/jpeg"), (b"GIF8", "image/gif"), (b"RIFF", "image/webp")];

pub struct Look {
    pub(crate) style: String,
    /// A `data:` URL.
    pub(crate) logo: Option<String>,
    /// The Content-Security-Policy, which allows just this style and our scripts.
    pub(crate) policy: HeaderValue,
}

impl Default for Look {
    fn default() -> Self {
        Self::of(STYLE.into(), None)
    }
}

impl Look {
    /// The most for a stylesheet or a logo. A flood is sent them with every page that it is refused.
    pub const MAX_BYTES: usize = 16 << 10;

    fn of(style: String, logo: Option<String>) -> Self {
        let [styled, script, clock] = [style.as_str(), &SCRIPT, &CLOCK_SCRIPT].map(hash);
        // Older browsers take a hash only for a script that is inside the page.
        let policy = format!(
            "default-src 'none'; style-src '{styled}'; script-src '{script}' '{clock}' 'self'; img-src data:; \
             connect-src 'self'; base-uri 'none'"
        );
        Self { style, logo, policy: HeaderValue::try_from(policy).expect("base64 is fit for a header") }
    }

    pub fn with_stylesheet(self, file: &[u8]) -> Result<Self, &'static str> {
        let text = str::from_utf8(file).ok().filter(|text| !text.contains('\0')).ok_or("it is not saved as UTF-8")?;
        if text.to_ascii_lowercase().contains("</style") {
            return Err("it has </style in it, which would end it early");
        }
        // A browser checks the hash after it has made the line ends alike.
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self::of(self.style + &text, self.logo))
    }

    pub fn with_logo(self, file: &[u8]) -> Result<Self, &'static str> {
        let kind = PICTURES.iter().find(|(start, _)| file.starts_with(start)).map(|&(_, kind)| kind);
        let svg = || String::from_utf8_lossy(file).contains("<svg").then_some("image/svg+xml");
        let kind = kind.or_else(svg).ok_or("it is no PNG, JPEG, GIF, WebP or SVG picture")?;
        Ok(Self { logo: Some(format!("data:{kind};base64,{}", BASE64_STANDARD.encode(file))), ..self })
    }
}

#[test]
fn a_stylesheet_is_the_same_however_it_was_saved_and_cannot_leave_its_element() {
    let policy = |file: &str| Look::default().with_stylesheet(file.as_bytes()).map(|look| look.policy);
    assert_eq!(policy("\u{feff}a {}\r\nb {}\r\n"), policy("a {}\nb {}\n"));
    assert_ne!(policy("a {}"), policy("b {}"));
    assert!(policy("</STYLE><script>").is_err() && policy("a\0 \0{\0}\0").is_err());
}
