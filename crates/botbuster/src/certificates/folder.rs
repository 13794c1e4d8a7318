//! Where the state keeps what one authority has given: `acme-1/AUTHORITY/account.json`, and `NAME.pem` beside it.

use std::fs::DirBuilder;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use instant_acme::AccountCredentials;
use ureq::http::Uri;
use xxhash_rust::xxh3::xxh3_64;

use super::certificate::Certificate;

/// Another format needs another number.
const FOLDER: &str = "acme-1";
const ACCOUNT: &str = "account.json";

#[derive(Clone, Default)]
pub struct Folder {
    path: PathBuf,
    /// The URL of the authority's directory.
    pub directory: String,
}

impl Folder {
    /// Each authority has its own, so that a certificate from a trial one is never served in place of a real one.
    pub fn new(state: &Path, directory: &str) -> Self {
        let url = directory.parse::<Uri>().unwrap_or_default();
        let name = format!("{}-{:08x}", url.host().unwrap_or_default(), xxh3_64(directory.as_bytes()) as u32);
        Self { path: state.join(FOLDER).join(name), directory: directory.into() }
    }

    pub(super) fn account(&self) -> Result<Option<AccountCredentials>> {
        self.read(ACCOUNT, |json| Ok(serde_json::from_str(json)?))
    }

    pub(super) fn save_account(&self, account: &AccountCredentials) -> Result<()> {
        self.write(ACCOUNT, &serde_json::to_string(account)?)
    }

    pub fn certificate(&self, name: &str) -> Result<Option<Certificate>> {
        self.read(&format!("{name}.pem"), |pem| Certificate::parse(pem, pem))
    }

    /// The key and the chain are one file, so that no crash can part them.
    pub(super) fn save_certificate(&self, name: &str, certificate: &Certificate) -> Result<()> {
        self.write(&format!("{name}.pem"), &certificate.pem)
    }

    fn read<T>(&self, file: &str, parse: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        let path = self.path.join(file);
        match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => text.map_err(Into::into).and_then(|text| parse(&text)).map(Some),
        }
        .with_context(|| format!("cannot read {}", path.display()))
    }

    /// Only its owner can read a temporary file, and it keeps that mode.
    fn write(&self, file: &str, text: &str) -> Result<()> {
        let write = || -> Result<()> {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
            let mut new = tempfile::NamedTempFile::new_in(&self.path)?;
            new.write_all(text.as_bytes()).and_then(|()| new.as_file().sync_all())?;
            Ok(new.persist(self.path.join(file)).map(drop)?)
        };
        write().with_context(|| format!("cannot save {}", self.path.join(file).display()))
    }
}

#[test]
fn a_folder_of_version_1_opens() {
    let state = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures"));
    let folder = Folder::new(state, "https://localhost:14000/dir");
    assert!(folder.account().unwrap().is_some());
    let certificate = folder.certificate("site.test").unwrap().unwrap();
    assert_eq!(certificate.names, ["site.test"]);
    let stage = |hour: i64| {
        let now = certificate.begins + hour * 3600;
        (certificate.is_due(now), certificate.is_running_out(now))
    };
    assert_eq!([15, 17, 21].map(stage), [(false, false), (true, false), (true, true)], "it lives for a day");
}
