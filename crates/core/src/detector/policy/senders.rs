//! What is made of a sender that takes much of the server's time. It can earn a rule, and never a ban: its traits are free
//! to forge, and nothing here is certain.

use crate::detector::evidence::Finding;
use crate::detector::terms::{Behaviour, When};
use crate::detector::tuning::Tuning;

pub struct SenderFindings {
    pub found: Vec<Finding>,
    /// Of the server's time, leaving out other scrapers.
    pub share: f64,
    pub rate: f64,
    /// Its cost, counted in the visitors' pages.
    pub pages: f64,
    /// For how many seconds it has been seen.
    pub age_s: u32,
    /// Its rule goes by what it asks for.
    pub is_by_route: bool,
    /// The log shows it coming.
    pub is_new: bool,
    /// The site began to fail or be slow about when it came.
    pub came_with_the_trouble: bool,
    /// It names a search engine, and comes from as few networks as one does.
    pub may_be_search_engine: bool,
    /// Most of its requests only read.
    pub only_reads: bool,
    /// The machine is nearly idle, and this is one of its small bursts.
    pub is_small_burst: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SenderMeasure {
    Leave,
    /// Look again soon.
    Wait,
    /// The same, and it will get a rule if it keeps on.
    Watch,
    /// Give it a rule that holds at these times.
    Rule(When),
}

pub fn behaviour(found: &[Finding]) -> Behaviour {
    let has = |finding| found.contains(&finding);
    let reads_on = found.iter().any(|finding| matches!(finding, Finding::ReadOn { .. }));
    let goes_on = found.iter().any(|finding| matches!(finding, Finding::BrowseOn { .. }));
    match () {
        () if has(Finding::NamesItself) || has(Finding::IgnoreChallenges) => Behaviour::Bots,
        // People who each follow a link of their own stray too, but their pages are cheap.
        () if keeps_to_rare_pages(found) && has(Finding::Costly) => Behaviour::Bots,
        () if keeps_to_rare_pages(found) && !has(Finding::Stay) => Behaviour::Unclear,
        // A browser that is driven by a program loads whole pages too, but it never leaves.
        () if has(Finding::LoadsPages) && !(has(Finding::Stay) && has(Finding::Stray)) => Behaviour::People,
        () if has(Finding::FewTargets) || has(Finding::Entrance) => Behaviour::Unclear,
        // People whose browsers have the assets cached come in visits too, but their interests overlap.
        () if has(Finding::NoParts) && !goes_on && (!reads_on || has(Finding::NeverRepeats)) => Behaviour::Bots,
        // A feed reader or a monitor sends a few requests at a time too, but it never leaves.
        () if (reads_on || goes_on) && (has(Finding::Stay) || has(Finding::NoParts)) => Behaviour::Unclear,
        () if reads_on || goes_on => Behaviour::People,
        () if has(Finding::TooEarly) => Behaviour::Unclear,
        () => Behaviour::Bots,
    }
}

/// Whether these are browsers that keep to pages which nobody else asks for.
fn keeps_to_rare_pages(found: &[Finding]) -> bool {
    found.contains(&Finding::Stray) && !shows_people(found)
}

fn shows_people(found: &[Finding]) -> bool {
    found.iter().any(|finding| matches!(finding, Finding::BrowseOn { .. } | Finding::Entrance))
}

/// `distress` is from 0, for a healthy site, to 1.
pub fn decide(sender: &SenderFindings, distress: f64, tuning: &Tuning) -> SenderMeasure {
    let (tuning, has) = (&tuning.senders, |finding| sender.found.contains(&finding));
    let matters = sender.share >= tuning.min_share && sender.rate >= tuning.min_rate;
    let is_pressing = sender.rate >= tuning.burst_rate || sender.came_with_the_trouble;
    let is_enough = sender.pages >= tuning.min_pages / if is_pressing { 2.0 } else { 1.0 };
    // Monitors, feed readers and sync clients are no people either. On a healthy site they are nobody's trouble.
    let is_in_disguise = has(Finding::NoParts) && !sender.is_by_route;
    let could_be_a_service = (has(Finding::FewTargets) && !is_in_disguise) || !sender.only_reads;
    let shows_people = shows_people(&sender.found);
    // In its first minutes, an address that keeps on looks like a visit. A route's users may be just that.
    let may_keep_on = is_in_disguise && !shows_people;
    let reads_on = sender.found.iter().any(|found| matches!(found, Finding::ReadOn { .. }));
    let is_guilty = (distress > 0.0 || !could_be_a_service)
        && match behaviour(&sender.found) {
            Behaviour::Bots => true,
            Behaviour::Unclear => {
                (may_keep_on && is_pressing)
                    || (keeps_to_rare_pages(&sender.found) && distress > 0.0)
                    || (has(Finding::NoParts) && !reads_on && !shows_people && !has(Finding::TooEarly))
            }
            _ => false,
        };
    let wait_s = match () {
        () if distress > 0.0 => tuning.urgent_wait_s,
        () if sender.is_new || sender.pages >= tuning.sure_pages || (is_pressing && sender.is_by_route) => {
            tuning.wait_s
        }
        () => tuning.lasting_wait_s,
    };
    let is_young = sender.age_s < wait_s;
    match () {
        () if !matters || sender.may_be_search_engine || sender.is_small_burst => SenderMeasure::Leave,
        () if is_guilty && is_enough && !is_young => SenderMeasure::Rule(When::Strain),
        () if is_guilty => SenderMeasure::Watch,
        () if may_keep_on || has(Finding::TooEarly) => SenderMeasure::Wait,
        () => SenderMeasure::Leave,
    }
}

/// The share of the visitors' requests that rules may match, from `healthy` up: better some challenged than all timed out.
pub fn budget(healthy: f64, distress: f64, tuning: &Tuning) -> f64 {
    healthy + distress * (tuning.rules.distressed_share - healthy)
}

/// When a scraper's rule holds. Once it holds always it stays so, since it may be what keeps the site healthy.
pub fn when(before: When, has_brought_a_surge_or_strain: bool, distress: f64) -> When {
    if has_brought_a_surge_or_strain || distress > 0.0 { When::Always } else { before }
}
