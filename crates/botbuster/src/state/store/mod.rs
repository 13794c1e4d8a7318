//! The state of `watch`, in SQLite. It is also how the parts of `watch`, and `bans`, hear of each
//! other's changes: each has a connection of its own.

mod bans;
mod cache;
mod clock;
mod damage;
mod holds;
mod incidents;
mod loads;
mod notes;
mod outbox;
mod overrule;
mod own_rules;
mod recent;
mod records;
mod rules;
mod treatments;

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Transaction, TransactionBehavior};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use bans::{BOTNET_REASON, Entry, SEARCH_ENGINE_REASON, State, ignoring_reason, range};
pub use cache::{CacheAction, CacheOrder, CacheView, check_prefix};
pub use damage::with_damage_advice;
pub use holds::{SuspectsVersion, Suspicion};
pub use notes::Note;
pub use own_rules::FIRST_OWN_RULE;
pub use recent::{Sampled, Slice};
pub use records::Recorded;
pub use treatments::{Treated, Treatment};

/// Each takes the schema to its next version. A new state goes through them all, so none is ever changed.
const MIGRATIONS: [&str; 5] = [
    include_str!("version-1.sql"),
    include_str!("version-2.sql"),
    include_str!("version-3.sql"),
    include_str!("version-4.sql"),
    include_str!("version-5.sql"),
];
const VERSION: u32 = MIGRATIONS.len() as u32;
/// The key that signs the gate's challenges.
pub const GATE_KEY: &str = "gate_key/1";
const FILE: &str = "botbuster.db";
/// The other threads get this long to close their connections.
const CLOSING_TIME: Duration = Duration::from_secs(3);

pub struct Store {
    sql: Connection,
    folder: PathBuf,
    /// Shared with each connection that was made by [`Self::reopen`].
    connections: Arc<()>,
}

impl Store {
    pub fn exists(folder: &Path) -> Result<bool> {
        folder.join(FILE).try_exists().with_context(|| format!("cannot open the state in {}", folder.display()))
    }

    /// Opens the state in `folder`, which must exist.
    pub fn open(folder: &Path) -> Result<Self> {
        let hint = "give the --state folder of `botbuster watch`";
        ensure!(Self::exists(folder)?, "{} holds no state: {hint}", folder.display());
        Self::create(folder)
    }

    /// Opens the state in `folder`, or begins one.
    pub fn create(folder: &Path) -> Result<Self> {
        let open = || -> Result<Self> {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let store =
                Self { sql: Connection::open(folder.join(FILE))?, folder: folder.into(), connections: Arc::default() };
            store.sql.busy_timeout(Duration::from_secs(60))?;
            store.migrate()?;
            store.sql.execute_batch(
                "PRAGMA synchronous = NORMAL; PRAGMA cache_size = -65536; PRAGMA journal_size_limit = 67108864",
            )?;
            Ok(store)
        };
        open().with_context(|| format!("cannot open the state in {}", folder.display()))
    }

    /// Opens the state in `folder` for a brief look, also where nothing can be written, as on a full disk.
    pub fn open_to_read(folder: &Path) -> Result<Self> {
        Self::open(folder).or_else(|_| {
            let sql = Connection::open_with_flags(folder.join(FILE), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            // With the only lock, SQLite needs no file to share its index in.
            sql.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
            Ok(Self { sql, folder: folder.into(), connections: Arc::default() })
        })
    }

    /// Brings the schema up to date, wholly or not at all.
    fn migrate(&self) -> Result<()> {
        let version = || self.sql.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0));
        match version()? {
            VERSION => return Ok(()),
            0 => self.sql.pragma_update(None, "journal_mode", "WAL")?,
            1..VERSION => {}
            newer => {
                bail!("it has schema version {newer}, and this botbuster knows only {VERSION}: install a newer one")
            }
        }
        // An older `watch` would fail on the new schema, in mid-attack perhaps.
        let _lock = (1..VERSION)
            .contains(&version()?)
            .then(|| self.lock())
            .transpose()
            .context("restart watch, to upgrade it")?;
        self.change(|| {
            // Another process may have got here first.
            MIGRATIONS.iter().skip(version()? as usize).try_for_each(|step| self.sql.execute_batch(step))?;
            Ok(self.sql.pragma_update(None, "user_version", VERSION)?)
        })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Another connection, for another thread.
    pub fn reopen(&self) -> Result<Self> {
        Ok(Self { connections: self.connections.clone(), ..Self::open(&self.folder)? })
    }

    /// Leaves the database whole in one file. The last connection to close also deletes SQLite's side files.
    pub fn close(self) -> Result<()> {
        let began = Instant::now();
        while Arc::strong_count(&self.connections) > 1 && began.elapsed() < CLOSING_TIME {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.sql.busy_timeout(CLOSING_TIME)?;
        Ok(self.sql.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
    }

    /// Keeps any other `watch` out for as long as the result lives.
    pub fn lock(&self) -> Result<File> {
        let file = File::create(self.folder.join("watch.lock")).context("cannot lock the state")?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => {
                bail!("another watch is already running on the state in {}", self.folder.display())
            }
            Err(TryLockError::Error(error)) => Err(error).context("cannot lock the state"),
        }
    }

    /// Whether a `watch` or a proxy runs on this state now.
    pub fn is_in_use(&self) -> bool {
        self.lock().is_err()
    }

    /// Makes all of the changes in `work`, or none.
    pub fn change<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let unwritable = || format!("cannot write the state in {}", self.folder.display());
        let transaction =
            Transaction::new_unchecked(&self.sql, TransactionBehavior::Immediate).with_context(unwritable)?;
        let result =
            work().map_err(|error| if error.is::<rusqlite::Error>() { error.context(unwritable()) } else { error })?;
        transaction.commit().with_context(unwritable)?;
        Ok(result)
    }

    pub fn bytes(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.sql.query_row("SELECT value FROM memory WHERE key = ?", [key], |row| row.get(0)).optional()?)
    }

    /// The values whose keys begin with `prefix`, each with the rest of its key.
    pub fn bytes_below(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>> {
        let mut query =
            self.sql.prepare("SELECT substr(key, length(?1) + 1), value FROM memory WHERE instr(key, ?1) = 1")?;
        Ok(query.query_map([prefix], |row| Ok((row.get(0)?, row.get(1)?)))?.collect::<Result<_, _>>()?)
    }

    pub fn set_bytes(&self, key: &str, value: &[u8]) -> Result<()> {
        self.sql.execute("REPLACE INTO memory VALUES (?, ?)", (key, value))?;
        Ok(())
    }

    pub fn recall<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self.bytes(key)?.map(|json| serde_json::from_slice(&json)).transpose();
        value.with_context(|| format!("the state's record of {key} is damaged"))
    }

    pub fn remember(&self, key: &str, value: &impl Serialize) -> Result<()> {
        self.set_bytes(key, &serde_json::to_vec(value)?)
    }
}
