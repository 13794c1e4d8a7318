//! All that a decision rests on. The caller gathers it, so that deciding needs no lock and no clock.

use botbuster_core::detector::When;

use crate::rule::{Action, Origin, Rule};
use crate::ruling::{Ban, Reason};

/// The first bots may come this many seconds before the onset that the detector gives an incident.
const ONSET_MARGIN_S: i64 = 60;

/// Whether a client that was `first_seen` then is one of the site's earlier visitors, for trouble that began at `onset`.
pub fn came_before(first_seen: Option<i64>, onset: Option<i64>) -> bool {
    first_seen.zip(onset).is_some_and(|(first_seen, onset)| first_seen < onset - ONSET_MARGIN_S)
}

#[derive(Clone, Default)]
pub struct Facts<'a> {
    /// The rules in force that match the request.
    pub rules: Vec<&'a Rule>,
    /// It is for a path that must stay open, such as `/robots.txt`.
    pub is_open_path: bool,
    /// A person's browser is opening a page, and so can show a challenge.
    pub can_be_challenged: bool,
    /// It is for a stylesheet, a script, a picture or a font.
    pub is_asset: bool,
    pub waiver_request: Option<WaiverRequest>,
    pub visitor: Visitor,
    pub site: Site,
}

/// A browser that cannot solve its challenge may ask to be let in without that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WaiverRequest {
    /// It shows a current challenge that was given to its own address, and has no waiver yet.
    New,
    /// It has a waiver already, or shows an old or a foreign challenge. It is only sent back to its page.
    Void,
}

/// What is known of the client that sent the request.
#[derive(Clone, Copy, Default)]
pub struct Visitor {
    pub listing: Option<Listing>,
    pub ban: Option<Ban>,
    pub is_suspect: bool,
    /// It has solved a challenge, or has a waiver.
    pub has_pass: bool,
    /// When it was first seen, and when it first opened a page, in seconds since 1970.
    pub first_seen: Option<i64>,
    pub first_page: Option<i64>,
}

/// What speaks for a client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Listing {
    Allowlist,
    /// It is a load balancer or the like, and this request is its health check.
    HealthCheck,
    /// DNS has shown that it is one, or it is a crawler that the operator wants, known by its address or signature.
    SearchEngine,
    /// Its ban or suspicion was lifted, mostly by the operator.
    Pardon,
}

#[derive(Clone, Copy, Default)]
pub struct Site {
    pub load: Load,
    pub incident: Incident,
}

/// What the application's governor says. Where there is one, its queue takes the place of fixed budgets.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Load {
    #[default]
    Ungoverned,
    Calm,
    Strained,
}

/// What the detector believes now. The default stands for no incident.
#[derive(Clone, Copy, Default)]
pub struct Incident {
    /// Its number, if it may yet turn out to be an honest crowd.
    pub in_doubt: Option<u32>,
    pub is_attack: bool,
    /// By the log's clock.
    pub onset: Option<i64>,
    /// The site's requests a second in calm times, and those of clients like the suspects.
    pub usual_rate: f64,
    pub suspects_calm_rate: f64,
    /// The addresses in the log carry many visitors each, so none may be banned.
    pub has_carriers: bool,
}

/// What a request is held for: a rule that challenges it, or the suspicion of its client.
#[derive(Clone, Copy)]
pub enum Hold<'a> {
    Rule(&'a Rule),
    Suspect,
}

/// How firmly a request is held, the firmest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Firmness {
    /// The operator added the rule at this time. No botnet is known then, so a pass is enough.
    Operator(i64),
    /// The operator has made a rule of the detector hold whatever the application's state.
    Adopted,
    /// As firmly as the incident's verdict says.
    Verdict,
    /// It only goes to the back of the queue, where the governor turns it away if there is no room.
    UnderStrain,
}

impl Hold<'_> {
    pub(crate) fn firmness(self) -> Firmness {
        let Self::Rule(rule) = self else { return Firmness::Verdict };
        match (rule.origin, rule.when) {
            (Origin::Config | Origin::Hand, _) => Firmness::Operator(rule.since),
            (Origin::Adopted, _) => Firmness::Adopted,
            (Origin::Detector, When::Always) => Firmness::Verdict,
            (Origin::Detector, _) => Firmness::UnderStrain,
        }
    }

    pub fn rule(self) -> Option<u32> {
        if let Self::Rule(rule) = self { Some(rule.id) } else { None }
    }

    pub(crate) fn reason(self) -> Reason {
        self.rule().map_or(Reason::Suspect, Reason::Rule)
    }
}

impl<'a> Facts<'a> {
    /// The matching rules with `action`. One of the operator's that is for times of strain is left out in other times.
    pub(crate) fn rules_that(&self, action: Action) -> impl Iterator<Item = &'a Rule> {
        let is_strained = match self.site.load {
            Load::Ungoverned => self.site.incident.is_attack || self.site.incident.in_doubt.is_some(),
            load => load == Load::Strained,
        };
        let applies = move |rule: &Rule| is_strained || rule.when == When::Always || rule.origin == Origin::Detector;
        self.rules.iter().copied().filter(move |rule| rule.action == action && applies(rule))
    }

    /// The firmest hold. Among equals a rule goes before a suspicion, and an older rule before a newer.
    ///
    /// A pass settles the operator's challenge, and must not also clear what the detector has against its holder.
    pub fn hold(&self) -> Option<Hold<'a>> {
        let rules = self.rules_that(Action::Challenge).map(Hold::Rule);
        let holds = rules.chain(self.visitor.is_suspect.then_some(Hold::Suspect));
        let is_settled = |hold: &Hold<'_>| self.visitor.has_pass && matches!(hold.firmness(), Firmness::Operator(_));
        holds.min_by_key(|hold| (is_settled(hold), hold.firmness(), hold.rule().unwrap_or(u32::MAX)))
    }
}
