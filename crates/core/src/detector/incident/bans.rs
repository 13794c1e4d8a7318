//! Carries out an incident's bans, and keeps each botnet until it falls silent.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::botnet::OpenBotnet;
use super::ledger::{Ledger, MAX_ENDED};
use super::{Context, weighed};
use crate::Client;
use crate::detector::cohort::dictionary::{Group, Score, Search};
use crate::detector::report::{Ban, Decision, Weighed};
use crate::detector::surge::Surge;
use crate::detector::terms::Sign;
use crate::detector::traffic::roster::MAX_PINNED;
use crate::detector::traffic::{Roster, Traffic};

/// Groups whose dictionaries are this alike, from 0 to 1, are parts of one botnet.
const SAME_BOTNET: f64 = 0.25;
/// Members of one group that are pinned in one decision.
const NEWLY_PINNED: usize = 128;
/// Bans wait in memory until they are taken. Beyond this many, the rest are left to the next look.
const MAX_BANS_AT_ONCE: usize = 750_000;

/// In the roster, a banned client is set aside under its botnet's number.
#[derive(Default, Serialize, Deserialize)]
pub struct Bans {
    pub incident: u32,
    pub botnets: Vec<OpenBotnet>,
    /// The numbers of all of the incident's botnets, ended or not.
    pub numbers: Vec<u32>,
    pub count: u64,
    /// The members whose requests are kept, so that a botnet stays known when it is shut out. The oldest come first.
    pub pinned: VecDeque<(Client, u32)>,
}

/// Why one client is banned.
struct Reason {
    /// The place of its botnet.
    botnet: usize,
    evidence: f32,
    threshold: f32,
    weighed: Vec<Weighed>,
    should_pin: bool,
}

impl Bans {
    pub fn botnet(&self, id: Option<u32>) -> Option<&OpenBotnet> {
        self.botnets.iter().find(|botnet| Some(botnet.id) == id)
    }

    /// The number of the open botnet whose members were banned as mere suspects.
    pub fn of_suspects(&self) -> Option<u32> {
        self.botnets.iter().find(|botnet| botnet.sign == Sign::Suspected).map(|botnet| botnet.id)
    }

    /// Bans the `members` of the `groups` of `search`. Clients are given by their place in the roster.
    pub fn ban_scripted(
        &mut self,
        search: &Search,
        groups: &[usize],
        members: &[(usize, Score)],
        site: &mut Context<'_>,
    ) {
        let is_everyone = members.len() <= MAX_BANS_AT_ONCE;
        let members = &members[..members.len().min(MAX_BANS_AT_ONCE)];
        let botnets = self.assign_botnets(search, groups, site);
        let mut pinned = vec![0; search.groups.len()];
        let mut evidence: Vec<f32> = members.iter().map(|(_, score)| score.evidence).collect();
        let detailed_below = match site.settings.detailed_bans {
            count if count < evidence.len() => *evidence.select_nth_unstable_by(count, f32::total_cmp).1,
            _ => f32::INFINITY,
        };
        site.ledger.decisions.reserve(members.len());
        for &(index, Score { dictionary, evidence }) in members {
            let Some(botnet) = botnets[dictionary] else { continue };
            let detailed = (evidence < detailed_below).then(|| site.traffic.roster.at(index)).flatten();
            let weigh = |events| weighed(search.weights(dictionary, index, events), events, &site.traffic.names);
            let weighed = detailed.as_ref().map_or(Vec::new(), |(_, record)| weigh(record.window()));
            let should_pin = pinned[dictionary] < NEWLY_PINNED && search.place(index).is_some();
            pinned[dictionary] += usize::from(should_pin);
            self.ban(
                index,
                Reason { botnet, evidence, threshold: search.threshold(dictionary), weighed, should_pin },
                site,
            );
        }
        // Another incident may have yet to judge what is new.
        if is_everyone && !groups.is_empty() && search.among(groups).count() == search.botnets().count() {
            site.traffic.roster.clear_news();
        }
    }

    /// Bans `members`, each with its evidence, as the one botnet that has `sign`.
    pub fn ban_by_sign(
        &mut self,
        sign: Sign,
        threshold: f32,
        members: &[(usize, f32)],
        surge: &Surge,
        site: &mut Context<'_>,
    ) {
        for (place, &(index, evidence)) in members.iter().enumerate() {
            let botnet = self.botnets.iter().position(|botnet| botnet.sign == sign).unwrap_or_else(|| {
                let botnet = OpenBotnet::new(sign, surge.onset, surge.calm_until(), site.now);
                self.open(OpenBotnet { threshold, ..botnet }, site.ledger)
            });
            let (evidence, should_pin) = (evidence.max(threshold), place < NEWLY_PINNED);
            self.ban(index, Reason { botnet, evidence, threshold, weighed: Vec::new(), should_pin }, site);
        }
    }

    fn ban(&mut self, index: usize, reason: Reason, site: &mut Context<'_>) {
        let (Traffic { roster, past, .. }, botnet) = (&mut *site.traffic, &mut self.botnets[reason.botnet]);
        let Some((client, record)) = roster.at(index).filter(|(_, record)| record.group.is_none()) else { return };
        botnet.add_member(&record);
        past.forget(client);
        self.count += u64::from(botnet.admit(client));
        let ban = Ban {
            client: client.clone(),
            at: site.now.into(),
            botnet: botnet.id,
            incident: self.incident,
            evidence: reason.evidence,
            threshold: reason.threshold,
            requests: if botnet.sign == Sign::Pace { record.requests } else { record.window().len() as u32 },
            first_seen: record.arrived.into(),
            weighed: reason.weighed,
        };
        if roster.set_aside(index, botnet.id, reason.should_pin) {
            self.pinned.push_back((ban.client.clone(), botnet.id));
        }
        site.ledger.decisions.push(Decision::Ban(ban));
    }

    /// For each of the `wanted` groups, the place of its botnet, which is opened if need be.
    fn assign_botnets(&mut self, search: &Search, wanted: &[usize], site: &mut Context<'_>) -> Vec<Option<usize>> {
        let mut places = vec![None; search.groups.len()];
        let mut groups: Vec<_> = search.among(wanted).collect();
        groups.sort_by_key(|(_, group)| (group.botnet.is_none(), std::cmp::Reverse(group.members.len())));
        for &(dictionary, group) in &groups {
            let place_of = |group: &Group| self.botnets.iter().position(|botnet| Some(botnet.id) == group.botnet);
            let others = search.groups.iter().enumerate().filter_map(|(place, other)| Some((place, other.as_ref()?)));
            let mut alike = others.filter(|(_, other)| other.similarity_to(group) >= SAME_BOTNET);
            let known = place_of(group).or_else(|| alike.find_map(|(place, other)| places[place].or(place_of(other))));
            let new = OpenBotnet::new(group.sign, group.onset, group.earliest_arrival, site.now);
            let place = known.unwrap_or_else(|| self.open(new, site.ledger));
            if !places.contains(&Some(place)) {
                self.botnets[place].update(
                    search,
                    (dictionary, group),
                    &site.traffic.roster,
                    &site.traffic.past,
                    site.now,
                );
            }
            places[dictionary] = Some(place);
        }
        places
    }

    /// Numbers `botnet`, and returns its place. The first takes the incident's number.
    fn open(&mut self, botnet: OpenBotnet, ledger: &mut Ledger) -> usize {
        let id = if self.numbers.is_empty() { self.incident } else { ledger.next_number() };
        self.numbers.drain(..self.numbers.len().saturating_sub(MAX_ENDED));
        self.numbers.push(id);
        self.botnets.push(OpenBotnet { id, ..botnet });
        self.botnets.len() - 1
    }

    /// Unpins the oldest members of the botnet that has most, until few enough are pinned.
    pub fn limit_pinned(&mut self, roster: &mut Roster) {
        let count = |botnet: &OpenBotnet| (self.pinned.iter().filter(|(_, id)| *id == botnet.id).count(), botnet.id);
        let mut counts: Vec<(usize, u32)> = self.botnets.iter().map(count).collect();
        while self.pinned.len() > MAX_PINNED {
            let Some((count, fullest)) = counts.iter_mut().max() else { return };
            *count = count.saturating_sub(1);
            let oldest = self.pinned.iter().position(|(_, id)| id == fullest).unwrap_or(0);
            if let Some(index) = self.pinned.remove(oldest).and_then(|(client, _)| roster.records.get_index_of(&client))
            {
                roster.unpin(index);
            }
        }
    }

    pub fn forget(&mut self, client: &Client, roster: &Roster) {
        let Some(record) = roster.get(client) else { return };
        if record.is_pinned {
            self.pinned.retain(|(pinned, _)| pinned != client);
        }
        self.botnets.iter_mut().filter(|one| Some(one.id) == record.group).for_each(|botnet| botnet.release(client));
    }

    pub fn end_botnets(&mut self, is_over: impl Fn(&OpenBotnet) -> bool, traffic: &Traffic, ledger: &mut Ledger) {
        for botnet in self.botnets.extract_if(.., |botnet| is_over(botnet)) {
            self.pinned.retain(|(_, id)| *id != botnet.id);
            ledger.add_botnet(botnet.report(&traffic.names, &traffic.timeline, true));
        }
    }
}
