//! Decides when the models are worth fitting, so that a quiet log costs little more than parsing.
//!
//! A botnet that can be banned stays for a while, so it raises the number or the load of the
//! clients that stay. The trigger says nothing against anyone: a false alarm only costs time.

use serde::{Deserialize, Serialize};

use crate::detector::traffic::{SLOT_S, WINDOW_S};

/// A client counts as staying once it has been here this long.
const STAY_S: u32 = 10;
/// A surge keeps the detector fitting for this long.
const ALERT_S: u32 = 120;
/// Without a surge it looks once in this many requests, for a flood that rose very slowly.
const PATROL_REQUESTS: u64 = 100_000;
/// With this many clients a fit is costly. While nothing new speaks for one, a quick one every so many slots will do.
const COSTLY_CLIENTS: usize = 1000;
const QUICK_SLOTS: u32 = 3;
/// The weight of one slot in a gauge's idea of the usual: about ten minutes' memory.
const FADE: f32 = 1.0 / 60.0;
/// A gauge's level is the mean of this many slots, so that one busy slot is no surge.
const RECENT_SLOTS: usize = 3;
/// A surge is this many deviations above the usual, which chance seldom is, and this share of it, which drift is not.
const SURGE_DEVIATIONS: f32 = 3.0;
const SURGE_SHARE: f32 = 0.1;
/// A slot with fewer staying clients than this, or fewer requests from them, holds too little to fit.
const BUSY_CLIENTS: f32 = 3.0;
const BUSY_REQUESTS: f32 = 10.0;
/// Staying clients in a slot that a surge of them needs: half of the smallest botnet.
const SURGE_CLIENTS: f32 = 4.0;

/// How much work a slot calls for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SearchEffort {
    None,
    /// A fit on a small sample, and a full one if that is promising.
    QuickFit,
    FullFit,
}

/// A count per slot, with its usual level and noise.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Gauge {
    pub count: f32,
    pub recent: [f32; RECENT_SLOTS],
    pub usual: f32,
    /// From successive differences, so that a steady climb does not pass for noise.
    pub variance: f32,
}

impl Gauge {
    /// Closes a slot, and says whether the latest were unusually high, and above `least` each.
    fn close(&mut self, least: f32, fade: f32) -> bool {
        let count = std::mem::take(&mut self.count);
        let change = count - self.recent[RECENT_SLOTS - 1];
        self.recent.rotate_left(1);
        self.recent[RECENT_SLOTS - 1] = count;
        let level = self.recent.iter().sum::<f32>() / RECENT_SLOTS as f32;
        let noise = self.variance.max(self.usual).sqrt();
        let surge = level >= least && level > self.usual + (SURGE_DEVIATIONS * noise).max(SURGE_SHARE * self.usual);
        self.usual += fade * (count - self.usual);
        self.variance += fade * (change * change / 2.0 - self.variance);
        surge
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Trigger {
    pub clients: Gauge,
    pub requests: Gauge,
    pub slots: u32,
    pub alert_for_s: u32,
    pub unexamined: u64,
}

impl Trigger {
    pub fn count(&mut self, time: u32, first_seen: u32, seen_before: u32) {
        self.unexamined += 1;
        if time >= first_seen + STAY_S {
            self.requests.count += 1.0;
            self.clients.count += f32::from(seen_before / SLOT_S < time / SLOT_S);
        }
    }

    /// Closes a slot and the silent ones after it, `slots` in all, and says whether to fit the present `clients`.
    pub fn close(&mut self, slots: u32, clients: usize) -> SearchEffort {
        let busy = self.clients.count >= BUSY_CLIENTS && self.requests.count >= BUSY_REQUESTS;
        // At first nothing is usual, and the log may begin in mid-attack.
        let starting = self.slots < WINDOW_S / SLOT_S;
        self.close_one();
        let is_pressing = clients < COSTLY_CLIENTS || self.alert_for_s + SLOT_S >= ALERT_S;
        let has_turn = is_pressing || self.slots.is_multiple_of(QUICK_SLOTS);
        let due = busy && has_turn && (starting || self.alert_for_s > 0 || self.unexamined >= PATROL_REQUESTS);
        (1..slots.min(WINDOW_S / SLOT_S)).for_each(|_| self.close_one());
        if !due {
            return SearchEffort::None;
        }
        self.unexamined = 0;
        if is_pressing { SearchEffort::FullFit } else { SearchEffort::QuickFit }
    }

    pub fn search_sooner(&mut self) {
        self.alert_for_s = ALERT_S;
    }

    fn close_one(&mut self) {
        self.slots = self.slots.saturating_add(1);
        self.alert_for_s = self.alert_for_s.saturating_sub(SLOT_S);
        let fade = FADE.max(1.0 / self.slots as f32);
        if self.clients.close(SURGE_CLIENTS, fade) | self.requests.close(BUSY_REQUESTS, fade) {
            self.search_sooner();
        }
    }
}
