//! What is remembered of one visitor.

use botbuster_access::TokenBucket;
use botbuster_core::detector::Conduct;

use super::health_checks::HealthChecks;
use super::retries::Refusals;

/// Challenges count towards a ban for this many seconds.
const WITHIN_S: u64 = 600;
/// Challenges within this many seconds count once, since a browser can open dozens of tabs at a stroke.
const TABS_S: i64 = 2;

/// Times are seconds since 1970.
#[derive(Default)]
pub struct VisitorRecord {
    /// When it first opened a page. A rule that comes later takes no pictures or API calls from it.
    pub first_page: Option<i64>,
    /// What it has used of one person's share.
    pub own_budget: TokenBucket,
    /// Someone at its address has solved a challenge.
    pub has_passed: bool,
    /// It cannot solve a challenge, and is let by until this time.
    pub waived_until: i64,
    pub was_challenged: bool,
    /// Its handshake has been learned as that of its browser.
    pub has_shown_browser: bool,
    pub health_checks: HealthChecks,
    pub refusals: Refusals,
    /// The challenges that it has seen since a time, and the time of the last that counted.
    challenges: u16,
    challenges_since: i64,
    last_challenge: i64,
}

impl VisitorRecord {
    /// Counts a challenge that was surely seen. Returns whether it is the one that earns a ban.
    pub fn count_challenge(&mut self, now: i64) -> bool {
        if now.abs_diff(self.challenges_since) > WITHIN_S {
            (self.challenges_since, self.challenges) = (now, 0);
        } else if now < self.last_challenge + TABS_S {
            return false;
        }
        (self.last_challenge, self.challenges) = (now, self.challenges.saturating_add(1));
        let earns_ban = |count| Conduct::IgnoredChallenges { count, has_passed: self.has_passed }.earns_ban();
        earns_ban(self.challenges) && !earns_ban(self.challenges - 1)
    }
}

#[test]
fn dozens_of_ignored_challenges_earn_a_ban_unless_someone_there_has_passed() {
    let bans = |gap: i64, has_passed: bool| {
        let mut record = VisitorRecord { has_passed, ..VisitorRecord::default() };
        (0..100).filter(|n| record.count_challenge(1000 + n * gap)).count()
    };
    assert_eq!([bans(3, false), bans(3, true)], [1, 0]);
    assert_eq!([bans(0, false), bans(60, false)], [0, 0], "tabs that open together, and a slow feed reader");
}
