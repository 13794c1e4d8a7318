//! The store's times are by the machine's clock. When that jumps they are moved with it, so that each ban keeps the
//! time that it had left.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::Store;
use crate::text::{duration, now};

const BOOT: &str = "boot/1";
/// A smaller step is left alone.
const JUMP_S: i64 = 10;

/// When this machine started, by its clock. That moves only if the clock is set.
#[derive(Serialize, Deserialize)]
struct Boot {
    id: String,
    time: i64,
}

impl Boot {
    /// `None` where the system does not say.
    fn present() -> Option<Self> {
        let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let uptime: i64 = std::fs::read_to_string("/proc/uptime").ok()?.split('.').next()?.parse().ok()?;
        Some(Self { id: id.trim().into(), time: now() - uptime })
    }
}

impl Store {
    /// Moves the times if the clock has jumped since the last call.
    pub fn follow_clock(&self) -> Result<()> {
        let Some(boot) = Boot::present() else { return Ok(()) };
        let known = self.recall::<Boot>(BOOT)?.filter(|known| known.id == boot.id);
        let jump = known.map(|known| boot.time - known.time);
        if jump.is_some_and(|seconds| seconds.abs() < JUMP_S) {
            return Ok(());
        }
        if let Some(seconds) = jump {
            let way = if seconds > 0 { "forward" } else { "back" };
            warn!("the clock has jumped {way} by {}: bans keep the time that they had left", duration(seconds.abs()));
            // The serials stay: nothing has changed for an enforcer, or for another machine.
            self.sql.execute("UPDATE bans SET since = since + ?1, until = until + ?1", [seconds])?;
            self.sql.execute("UPDATE suspects SET since = since + ?1, until = until + ?1", [seconds])?;
            let moved = "json_set(json, '$.at', (json ->> 'at') + ?1, '$.until', until + ?1)";
            self.sql.execute(&format!("UPDATE rules SET until = until + ?1, json = {moved}"), [seconds])?;
            self.move_own_rules(seconds)?;
        }
        self.remember(BOOT, &boot)
    }

    /// Changes whenever the times have been moved.
    pub fn clock_version(&self) -> Result<i64> {
        Ok(self.recall::<Boot>(BOOT)?.map_or(0, |boot| boot.time))
    }
}
