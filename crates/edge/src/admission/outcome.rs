//! What a response, or its line in a log, says of the application.

use botbuster_core::governor::Outcome;

use super::Application;

/// What a response with `status` says of its application, if it took `seconds`.
pub fn outcome(status: u16, seconds: f64) -> Outcome {
    match status {
        101 => Outcome::Unknown,
        // nginx's status for a client that has hung up.
        499 => Outcome::Abandoned,
        502..=504 => Outcome::Failed(seconds),
        500 => Outcome::Error,
        _ => Outcome::Answered(seconds),
    }
}

/// Reads the outcomes of a log's lines. A status of 0 has two meanings, which only the other lines tell apart.
#[derive(Default)]
pub struct LogOutcomes {
    has_statuses: bool,
}

impl LogOutcomes {
    /// Call it with the status of every line.
    pub fn note(&mut self, status: u16) {
        self.has_statuses |= status != 0;
    }

    /// Caddy logs 0 for a client that has hung up. In a log with no statuses every line has 0, and counts as answered.
    pub fn of(&self, status: u16, seconds: f64) -> Outcome {
        if status == 0 && self.has_statuses { Outcome::Abandoned } else { outcome(status, seconds) }
    }
}

/// Teaches `application` one line of a log's past.
pub fn learn(
    application: &Application,
    client: &botbuster_core::Client,
    line: &botbuster_logs::Request<'_>,
    outcomes: &LogOutcomes,
) {
    let seconds = line.response_seconds();
    let outcome = match (line.status, seconds) {
        // Whoever was refused has not been a visitor.
        (403 | 429 | 444, _) => return,
        (499 | 502..=504, _) => Outcome::Failed(seconds.unwrap_or(0.0)),
        (status, Some(seconds)) => outcomes.of(status, seconds),
        (_, None) => Outcome::Unknown,
    };
    application.with(|governor, _| governor.learn(client, line.method, line.target, outcome, line.micros as f64 / 1e6));
}

#[test]
fn a_status_of_0_is_a_hang_up_only_in_a_log_that_has_statuses() {
    let mut outcomes = LogOutcomes::default();
    outcomes.note(0);
    assert!(matches!(outcomes.of(0, 0.5), Outcome::Answered(0.5)));
    outcomes.note(200);
    outcomes.note(0);
    assert!(matches!(outcomes.of(0, 0.5), Outcome::Abandoned));
}
