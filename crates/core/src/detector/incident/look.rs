//! One look at an incident: its cohorts, their evidence, the policy's ruling, and then carrying that out.

use ahash::AHashMap;

use super::orders::{OrderContext, Orders};
use super::{Context, OpenIncident};
use crate::Client;
use crate::detector::cohort::dictionary::Search;
use crate::detector::cohort::{self, Addresses, Cohort, FIRST_SHARE, Member, Population, addresses};
use crate::detector::evidence::{self, Background, Finding};
use crate::detector::policy::{self, Action, BanCause, CohortFindings, Findings, Measure, Ruling};
use crate::detector::terms::{CohortKind, Sign, Verdict};

impl OpenIncident {
    /// Runs stages 2 to 5, with the `groups` of `search` that are its own.
    /// Returns `false` if the incident `is_presumed`, and nothing shows that there is one.
    pub fn look(
        &mut self,
        search: Option<&Search>,
        groups: &[usize],
        is_presumed: bool,
        site: &mut Context<'_>,
    ) -> bool {
        let (period, traffic, tuning, now) = (self.episode.period(), &*site.traffic, site.tuning, site.now);
        let Population { sorter, everyone, cohorts: sorted } =
            cohort::sort(traffic, &self.calm, &period, self.bans.of_suspects(), tuning);
        let mut cohorts =
            search.map_or(Vec::new(), |search| search.cohorts(groups, &traffic.roster, &self.calm, &period));
        // If the load has stayed as usual, there is no excess for the others to send.
        cohorts.extend(sorted.into_iter().filter(|_| self.episode.has_surged || self.episode.surge.usual.is_none()));

        // What was seen stands: with a calm past that proxies carried it, and without one a visitor.
        let addresses = match (self.belief.addresses, self.calm.is_empty()) {
            (seen @ Addresses::OfProxies, false) | (seen @ Addresses::OfClients, true) => seen,
            _ => addresses::find(&everyone, &self.calm, traffic, &period, &tuning.addresses),
        };
        let (calm, complete_since) = (&self.calm, traffic.complete_since);
        let background = Background {
            calm,
            sorter: &sorter,
            everyone: &everyone,
            period: &period,
            addresses,
            complete_since,
            now,
            tuning,
        };
        let findings = Findings {
            cohorts: cohorts.iter().map(|cohort| examine(cohort, &cohorts, background)).collect(),
            addresses,
            is_partial: false,
            is_presumed,
            rate: cohort::rate(&everyone),
            scripts_are_active: search.is_some_and(|search| search.is_sending(groups)),
            ..self.state(site)
        };
        let Some(ruling) = policy::decide(&findings, &self.belief, tuning) else { return false };

        let is_news = self.episode.looked == 0 || ruling.belief.verdict != self.belief.verdict;
        self.belief = ruling.belief.clone();
        self.episode.surge.onset = ruling.onset.unwrap_or(self.episode.surge.onset);
        if ruling.goes_on {
            self.episode.note_high(site.load, now);
            // Where the load shows it, that dates its end better.
            if !self.episode.has_surged {
                self.episode.note_busy(traffic, now);
            }
        }
        self.senders.note_carriers(if addresses == Addresses::OfProxies { &everyone } else { &[] });
        self.senders.cohorts.retain(|kind, _| self.belief.cohorts.contains_key(kind));
        for one in ruling.judged.iter().filter(|one| self.belief.cohorts.contains_key(&one.reported_as)) {
            let known = self.senders.cohorts.entry(one.reported_as).or_default();
            if ruling.is_revised {
                known.describe(&members_of(one.reported_as, &ruling, &cohorts), &traffic.names);
            }
            if one.judgement.verdict == Verdict::Doubt && one.judgement.action >= Action::Rule {
                let (cohort, spared) = (&cohorts[one.place], &mut site.ledger.spared);
                match findings.cohorts[one.place].has(Finding::ComeOnce) {
                    true => spared.note_swarm(&cohort.members, &self.episode, &self.calm, &traffic.names),
                    false => spared.note_doubt(cohort, known, self.episode.surge.onset, tuning),
                }
            }
        }

        let scene = OrderContext {
            incident: self,
            traffic,
            search,
            cohorts: &cohorts,
            sorter: &sorter,
            distress: site.load.distress.level,
            owners: site.owners,
            now,
        };
        let (orders, samples) = scene.orders(&ruling.measures);
        self.senders.note_agents(&samples);
        self.senders.share_load(&samples, &traffic.timeline, period.usual);
        if is_presumed {
            self.open(site);
        }
        if is_news {
            self.announce(now, false, site.ledger);
        }
        (self.episode.looked, self.episode.unlooked) = (now, 0);
        self.carry_out(&ruling.measures, orders, search, site);
        true
    }

    /// A cheaper look, at only those `groups`, which are all proved already.
    pub fn follow_botnets(&mut self, search: &Search, groups: &[usize], site: &mut Context<'_>) {
        let scripts = search.among(groups).map(|(place, group)| Some(group.script(place)));
        let cohorts = scripts.map(|script| CohortFindings::new(CohortKind::Scripted, script)).collect();
        let Some(ruling) = policy::decide(&Findings { cohorts, ..self.state(site) }, &self.belief, site.tuning) else {
            return;
        };
        let orders = Orders::for_scripts(&ruling.measures, Some(search), site.traffic);
        self.bans.ban_scripted(search, &orders.groups, &orders.scripted, site);
        self.bans.limit_pinned(&mut site.traffic.roster);
    }

    /// What is known before any cohort is looked at.
    fn state(&self, site: &Context<'_>) -> Findings {
        Findings {
            now: site.now,
            cohorts: Vec::new(),
            addresses: self.belief.addresses,
            is_partial: true,
            is_presumed: false,
            has_usual_load: self.episode.surge.usual.is_some(),
            rate: self.episode.rate,
            last_high: self.episode.last_high,
            requests: self.episode.requests,
            scripts_are_active: false,
            has_held: self.holds.suspected + self.bans.count > 0
                || !self.holds.rules.is_empty()
                || !self.scrapers.is_empty(),
            first_ban: self.bans.botnets.iter().map(|botnet| botnet.first_ban).min(),
            bans_suspects: site.settings.ban_suspects,
            is_distressed: site.load.distress.level > 0.0,
            has_calm: !self.calm.is_empty(),
            may_have_scraper: site.may_have_scraper,
        }
    }

    fn carry_out(&mut self, measures: &[Measure], orders: Orders, search: Option<&Search>, site: &mut Context<'_>) {
        let (surge, tuning) = (&self.episode.surge, site.tuning);
        if measures.contains(&Measure::Release) {
            self.holds = Default::default();
        }
        if let Some(search) = search {
            self.bans.ban_scripted(search, &orders.groups, &orders.scripted, site);
        }
        self.bans.ban_by_sign(Sign::Pace, tuning.script.min_threshold, &orders.too_fast, surge, site);
        if measures.contains(&Measure::Ban(BanCause::Suspected)) {
            self.bans.ban_by_sign(Sign::Suspected, tuning.suspects.log_odds, &orders.suspects, surge, site);
        } else {
            orders.suspects.iter().for_each(|&(index, _)| self.holds.suspect(index, self.id, site));
        }
        self.bans.limit_pinned(&mut site.traffic.roster);
        self.senders.calm_suspected = orders.calm_suspected.unwrap_or(self.senders.calm_suspected);
        self.holds.renew_rules(&orders.needed_rules, site);
        orders.rules.into_iter().for_each(|choice| self.holds.add_rule(choice, self.id, site));
    }
}

fn examine(cohort: &Cohort<'_>, all: &[Cohort<'_>], background: Background<'_>) -> CohortFindings {
    // A script's sample may be the smaller one, so a shared member counts for what it stands for there.
    let mut scripted = AHashMap::<&Client, (Vec<usize>, f32)>::new();
    for other in all.iter().filter(|_| cohort.kind == CohortKind::Unusual) {
        let Some(script) = other.script else { continue };
        for member in &other.members {
            scripted.entry(member.client).or_insert((Vec::new(), member.rate)).0.push(script.group);
        }
    }
    CohortFindings {
        kind: cohort.kind,
        script: cohort.script,
        found: evidence::gather(cohort, background),
        clients: cohort.members.iter().map(|member| member.stands_for).sum(),
        sampled: cohort.members.len(),
        rate: cohort.rate(),
        arrival: cohort.arrival(FIRST_SHARE),
        also_scripted: cohort.members.iter().filter_map(|member| scripted.remove(member.client)).collect(),
    }
}

/// The members of the judged cohorts of one `kind`.
fn members_of<'a>(kind: CohortKind, ruling: &Ruling, cohorts: &'a [Cohort<'a>]) -> Vec<&'a Member<'a>> {
    let judged = ruling.judged.iter().filter(|one| one.reported_as == kind).map(|one| &cohorts[one.place]);
    judged.filter(|cohort| cohort.kind == kind).flat_map(|cohort| &cohort.members).collect()
}
