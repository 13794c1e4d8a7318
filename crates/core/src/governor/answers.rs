//! Judges a few responses together: were they prompt, or late?

use super::Tuning;

/// Responses are prompt while they take at most this many times as long as usual.
const PROMPT_STRETCH: f64 = 1.1;
/// So many responses are enough for a verdict. A quiet site's are judged after a second.
const ENOUGH: u32 = 8;
const QUIET_S: f64 = 1.0;
/// A busy site's are gathered for this many seconds, or chance would give it many wrong verdicts a second.
const SHORTEST_S: f64 = 0.05;
/// Fewer answers than this are late only by a delay that anyone would notice, in seconds.
const FEWEST: u32 = 3;
const GLARING_DELAY_S: f64 = 1.0;
/// Responses that give no verdict are forgotten after this many seconds.
const STALE_S: f64 = 10.0;
/// One response counts as at most e^this times slower or quicker than usual, since any route has its freaks.
const MAX_LOG_STRETCH: f64 = 2.0;
/// A mean this many standard errors from the usual is no chance.
const CHANCE_ERRORS: f64 = 2.5;
/// Neither is this stretch, however widely the times differ.
const SURE_STRETCH: f64 = 3.0;
/// The standard deviation of a normal distribution, over its mean distance from the mean.
const DEVIATION_PER_SPREAD: f64 = 1.25;
/// Most answers are late if at most one in so many is not.
const ON_TIME_PARTS: u32 = 5;
/// If this share of the requests fail while others succeed, the application is refusing what it has no worker for.
const REFUSING_SHARE: f64 = 0.2;

/// One request that has ended.
pub struct Completion {
    pub seconds: f64,
    /// What it would have taken with no queue, and how widely its route's times differ.
    pub expected: f64,
    /// The same, had the application not become slower.
    pub usual: f64,
    pub spread: f64,
    /// How many were in flight, itself included.
    pub company: f64,
    /// The limit could go no lower when it began.
    pub began_at_floor: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    Prompt,
    /// Neither prompt nor late.
    Full,
    Late,
    /// Some answers were quick failures.
    Refusing,
}

#[derive(Clone, Copy)]
pub struct Verdict {
    pub pace: Pace,
    /// How many times as long as expected the responses took, and how many seconds longer.
    pub stretch: f64,
    pub delay: f64,
    /// What they took on average, and what they usually take.
    pub seconds: f64,
    pub usual: f64,
    pub company: f64,
    pub are_most_late: bool,
    /// When the first of the requests began.
    pub began: f64,
    pub began_at_floor: bool,
}

impl Verdict {
    /// Whether the responses were quicker than expected, by more than prompt ones may be slower.
    pub fn is_early(&self) -> bool {
        self.stretch * PROMPT_STRETCH < 1.0
    }
}

#[derive(Default)]
pub struct Completions {
    since: Option<f64>,
    began: Option<f64>,
    count: u32,
    refused: u32,
    on_time: u32,
    above_floor: u32,
    seconds: f64,
    expected: f64,
    usual: f64,
    log_stretch: f64,
    spread: f64,
    company: f64,
}

impl Completions {
    pub fn add(&mut self, answer: &Completion, now: f64, tuning: &Tuning) {
        let stretch = answer.seconds / answer.expected;
        self.since.get_or_insert(now);
        self.began = Some(self.began.unwrap_or(now).min(now - answer.seconds));
        self.count += 1;
        self.on_time += u32::from(stretch <= tuning.late_stretch);
        self.above_floor += u32::from(!answer.began_at_floor);
        self.seconds += answer.seconds;
        self.expected += answer.expected;
        self.usual += answer.usual;
        self.log_stretch += stretch.ln().clamp(-MAX_LOG_STRETCH, MAX_LOG_STRETCH);
        self.spread += answer.spread;
        self.company += answer.company;
    }

    pub fn add_refusal(&mut self, now: f64) {
        self.since.get_or_insert(now);
        self.refused = self.refused.saturating_add(1);
    }

    /// Gives a verdict when there is enough for one, and then begins anew.
    pub fn take_verdict(&mut self, now: f64, tuning: &Tuning) -> Option<Verdict> {
        let age = now - self.since?;
        let verdict = ((self.count >= ENOUGH && age >= SHORTEST_S) || (self.count > 0 && age >= QUIET_S))
            .then(|| self.verdict(tuning));
        let is_sure = |verdict: &Verdict| {
            self.count >= FEWEST || verdict.pace == Pace::Prompt || verdict.delay >= GLARING_DELAY_S
        };
        let verdict = verdict.filter(is_sure);
        if verdict.is_some() || age >= STALE_S {
            *self = Self::default();
        }
        verdict
    }

    fn verdict(&self, tuning: &Tuning) -> Verdict {
        let count = f64::from(self.count);
        let (log_stretch, delay) = (self.log_stretch / count, (self.seconds - self.expected) / count);
        let error = DEVIATION_PER_SPREAD * self.spread / count / count.sqrt();
        let are_most_late = self.on_time <= self.count / ON_TIME_PARTS && self.count >= FEWEST;
        let is_glaring = are_most_late && delay >= GLARING_DELAY_S / 2.0;
        let pace = if self.refused >= FEWEST && f64::from(self.refused) >= REFUSING_SHARE * count {
            Pace::Refusing
        } else if delay <= tuning.jitter_s
            || log_stretch <= error.max(PROMPT_STRETCH.ln()).min(tuning.late_stretch.ln())
        {
            Pace::Prompt
        } else if is_glaring
            || log_stretch >= (CHANCE_ERRORS * error).max(tuning.late_stretch.ln()).min(SURE_STRETCH.ln())
        {
            Pace::Late
        } else {
            Pace::Full
        };
        Verdict {
            pace,
            stretch: self.seconds / self.expected,
            delay,
            seconds: self.seconds / count,
            usual: self.usual / count,
            company: self.company / count,
            are_most_late,
            began: self.began.unwrap_or_default(),
            began_at_floor: self.above_floor == 0,
        }
    }
}
