//! Finds damage to the state, and says what to do about it.

use anyhow::{Error, Result};
use botbuster_core::detector::RestoreError;
use rusqlite::{ErrorCode, ffi};

use super::{FILE, Store};

/// `error`, with advice if it shows that the state is damaged.
pub fn with_damage_advice(error: Error) -> Error {
    let code = error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code);
    let is_damage = matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
        || matches!(error.downcast_ref(), Some(RestoreError::Damaged));
    if !is_damage {
        return error;
    }
    anyhow::anyhow!(
        "{error:#}\nThe state is damaged. Stop watch, and move {FILE} out of the state folder, with any -wal and -shm \
         file. Then put a backup in its place, or start watch to begin anew with no bans and no allowlist. \
         `sqlite3 OLD-FILE .recover | sqlite3 {FILE}` may save those."
    )
}

impl Store {
    /// Reads the whole database.
    pub fn check_whole(&self) -> Result<()> {
        match self.sql.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? {
            answer if answer == "ok" => Ok(()),
            fault => Err(rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_CORRUPT), Some(fault)).into()),
        }
    }
}
