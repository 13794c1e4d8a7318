//! Divides some requests among a few senders, each with traits that the visitors do not have.

use ahash::AHashSet;

use crate::detector::evidence::{self, Leaning};
use crate::detector::policy;
use crate::detector::report::Sender;
use crate::detector::rules::{self, Choice, Owners, RuleSamples, Weighted, agents};
use crate::detector::terms::Behaviour;
use crate::detector::traffic::Sample;
use crate::detector::tuning::Tuning;
use crate::{Client, Trait};

/// The site's browsers fetch assets if this many clients are seen to.
const MIN_BROWSERS: usize = 5;
/// A search engine crawls from at most this many IPv4 /16 or IPv6 /32 networks.
const ENGINE_NETWORKS: usize = 8;

/// Those whom senders are compared with.
pub struct Visitors<'a> {
    /// The requests of the clients that fetch assets. On a site that serves no assets there are none.
    pub browsers: Vec<&'a Sample>,
    /// What a rule must spare: the same, or else the requests that are part of a visit.
    pub spared: Vec<&'a Sample>,
    /// What a rule for browsers must spare: the requests of those that go from one known page to another.
    readers: Vec<&'a Sample>,
}

impl<'a> Visitors<'a> {
    pub fn among(samples: impl Iterator<Item = &'a Sample> + Clone) -> Self {
        let browsers: Vec<&Sample> = samples.clone().filter(|sample| sample.is_a_browsers()).collect();
        let readers = browsers.iter().copied().filter(|sample| sample.is_a_readers()).collect();
        if browsers.iter().map(|sample| &sample.client).collect::<AHashSet<_>>().len() >= MIN_BROWSERS {
            return Self { spared: browsers.clone(), browsers, readers };
        }
        let is_in_a_visit = |sample: &&Sample| {
            sample.context.is_some_and(|context| context.follows && !context.stays && !context.is_crawler)
        };
        Self { browsers: Vec::new(), spared: samples.filter(is_in_a_visit).collect(), readers }
    }
}

pub struct Search<'a> {
    /// The requests to divide.
    pub samples: Vec<&'a Sample>,
    /// The cost that a share is of.
    pub total: f64,
    pub visitors: &'a Visitors<'a>,
    /// The share of the visitors' requests that the senders' rules may match.
    pub budget: f64,
    pub owners: Option<&'a Owners>,
    pub tuning: &'static Tuning,
}

impl Search<'_> {
    /// The rules for at most `most` senders, each with at least the share `least`. Crawlers that name themselves go first.
    pub fn rules(&self, most: usize, least: f64) -> Vec<Choice> {
        let named = self.samples.iter().filter_map(|sample| Some((crawler_of(sample)?, sample.cost())));
        let mut left: Vec<Weighted<'_>> = self.samples.iter().map(|&sample| (sample, sample.cost())).collect();
        let mut chosen = Vec::new();
        for name in rules::heaviest(named, most) {
            let choice = rules::for_crawler(name, &left, self.total, least, &self.visitors.spared);
            if let Some(choice) = choice.filter(|choice| choice.spared_share <= self.budget) {
                left.retain(|(sample, _)| !rules::matches(&choice.matcher, sample));
                chosen.push(choice);
            }
        }
        left.retain(|(sample, _)| !sample.is_a_browsers());
        if left.iter().map(|(_, cost)| cost).sum::<f64>() >= least * self.total {
            let material = self.material(left, &self.visitors.spared);
            chosen.extend(rules::choose(&material, most - chosen.len(), least, &self.tuning.rules));
        }
        chosen
    }

    /// The rule for browsers that are driven by a program, if those among `left` that stray take much of the time.
    pub fn rule_for_browsers(&self, left: &[&Sample]) -> Option<Choice> {
        let least = self.tuning.senders.rival_share;
        let pages = || left.iter().copied().filter(|sample| sample.is_a_browsers() && !sample.event.is_asset());
        if pages().filter(|page| page.is_a_stray_browsers()).map(Sample::cost).sum::<f64>() < least * self.total {
            return None;
        }
        // Now and then such a program comes upon a page that another of its browsers has had.
        let wanted = pages().filter(|page| !page.is_a_readers()).map(|page| (page, page.cost())).collect();
        rules::choose(&self.material(wanted, &self.visitors.readers), 1, least, &self.tuning.rules).pop()
    }

    fn material<'b>(&'b self, wanted: Vec<Weighted<'b>>, spared: &[&'b Sample]) -> RuleSamples<'b> {
        let (total, budget, owners, fewest_spared) =
            (self.total, self.budget, self.owners, self.tuning.senders.fewest_spared);
        RuleSamples { wanted, total, spared: spared.to_vec(), fewest_spared, budget, may_name_networks: true, owners }
    }

    /// What a visitor's page costs among these requests.
    pub fn page_cost(&self) -> Option<f64> {
        let is_a_visitors = |sample: &Sample| sample.is_a_browsers() && !sample.is_a_stray_browsers();
        let pages = || self.samples.iter().filter(|sample| is_a_visitors(sample) && !sample.event.is_asset());
        let requests: f64 = pages().map(|sample| f64::from(sample.text.weight)).sum();
        (requests > 0.0).then(|| pages().map(|sample| sample.cost()).sum::<f64>() / requests)
    }

    /// The sender of `samples`, judged by `evidence`, which may be more of its requests.
    pub fn describe(&self, words: String, samples: &[&Sample], evidence: &[&Sample]) -> Sender {
        let own: AHashSet<*const Sample> = evidence.iter().map(|&sample| std::ptr::from_ref(sample)).collect();
        let others: Vec<&Sample> =
            self.samples.iter().copied().filter(|&sample| !own.contains(&std::ptr::from_ref(sample))).collect();
        let mut findings = evidence::sender::gather(evidence, &others, &self.visitors.browsers, self.tuning);
        let behaviour = policy::senders::behaviour(&findings);
        // A crawler's run of requests is no visit.
        findings.retain(|finding| behaviour != Behaviour::Bots || finding.leaning() != Leaning::People);
        let commonest = rules::heaviest(samples.iter().filter_map(|sample| Some((crawler_of(sample)?, 1.0))), 1).pop();
        let crawler =
            commonest.filter(|&name| rules::share(samples, |_, sample| crawler_of(sample) == Some(name)) > 0.5);
        Sender {
            words,
            share: samples.iter().fold(0.0, |sum, sample| sum + sample.cost()) / self.total,
            requests: samples.iter().map(|sample| u64::from(sample.text.weight)).sum(),
            behaviour,
            findings,
            crawler: crawler.map(String::from),
        }
    }
}

fn crawler_of(sample: &Sample) -> Option<&str> {
    sample.context.filter(|context| context.is_crawler).and_then(|_| agents::crawler(sample.text.get(Trait::Agent)))
}

/// Only the caller can verify one. But an impostor who comes from everywhere is none.
pub fn may_be_search_engine(sender: &Sender, samples: &[&Sample]) -> bool {
    let wide = |sample: &&Sample| {
        sample.client.network().map(|(address, _)| Client::range(address, if address.is_ipv4() { 16 } else { 32 }))
    };
    sender.crawler.as_deref().is_some_and(agents::is_search_engine)
        && samples.iter().map(wide).collect::<AHashSet<_>>().len() <= ENGINE_NETWORKS
}
