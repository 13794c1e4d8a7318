//! Runs the stages as the log's time goes by. This is the only part that changes the detector's state.

mod bans;
mod choose;
mod explain;
mod hold;
mod incidents;
mod look;

use super::surge::Load;
use super::traffic::record::Sender;
use super::traffic::samples::Text;
use super::traffic::{Event, SLOT_S, Sample};
use super::{Account, Detector, Request};
use crate::Client;

/// The window moves on in steps of this many seconds, since each step visits every client.
const SWEEP_S: u32 = 60;

/// A request whose time may still be in doubt.
pub struct Line {
    pub client: Client,
    pub event: Event,
    /// Its text, if it was drawn for the sample.
    pub text: Option<Box<Text>>,
}

impl Detector {
    pub(super) fn take_request(&mut self, request: &Request<'_>) {
        let host = self.traffic.hosts.number(request.host, self.next_decision);
        let event = self.traffic.names.event_of(request, host);
        let is_believed = self.clock.accept(event.time);
        if is_believed {
            self.keep_time();
        }
        let text = self.traffic.samples.draw(request, self.settings.seed);
        if is_believed {
            self.record(&request.client, event, text, request.agent);
        } else {
            self.clock.hold(event.time, Line { client: request.client.clone(), event, text });
            self.release_held(false);
        }
    }

    pub(super) fn release_held(&mut self, forced: bool) {
        while let Some((time, Line { client, event, text })) = self.clock.release(forced, self.load.filling.is_empty())
        {
            self.keep_time();
            self.record(&client, Event { time, ..event }, text, b"");
        }
    }

    #[inline(always)]
    fn record(&mut self, client: &Client, event: Event, text: Option<Box<Text>>, agent: &[u8]) {
        self.traffic.timeline.add(event.time, 1);
        self.load.count(event.host);
        if let Some(text) = text {
            let taint = self.incident.as_ref().map(|incident| incident.surge.taint());
            let sample = Sample { client: client.clone(), event, text: *text };
            self.traffic
                .samples
                .push(sample, |old| taint.as_ref().is_some_and(|taint| taint.covers(old.event.time, old.event.host)));
        }
        let is_late = self.clock.now().is_some_and(|now| event.time < now);
        let Sender { arrived, seen_before, botnet } = self.traffic.roster.add(client, event, is_late);
        self.alarm.count(event.time, arrived, seen_before);
        if let Some(case) = self.cases.iter_mut().find(|case| Some(case.id) == botnet) {
            case.add(event, agent, &mut self.traffic.names);
        }
    }

    /// Closes the present slot if the clock has left it.
    #[inline]
    pub(super) fn keep_time(&mut self) {
        if let Some(now) =
            self.clock.now().filter(|now| *now >= self.next_decision || now + SLOT_S < self.next_decision)
        {
            self.enter_slot(now);
        }
    }

    fn enter_slot(&mut self, now: u32) {
        match self.traffic.began {
            Some(_) => self.close_slot(self.next_decision, now.saturating_sub(self.next_decision) / SLOT_S + 1),
            None => self.load = Load::new(now),
        }
        self.traffic.began = Some(self.traffic.began.map_or(now, |began| began.min(now)));
        self.next_decision = now - now % SLOT_S + SLOT_S;
        let minute = now - now % SWEEP_S;
        if minute != self.last_sweep {
            self.last_sweep = minute;
            self.sweep(minute);
        }
    }

    /// Decides on the slot that ends at `end`. With the silent ones after it, `slots` have passed.
    fn close_slot(&mut self, end: u32, slots: u32) {
        let urge = self.alarm.close(slots, self.traffic.roster.len());
        if self.load.filling.is_empty() {
            return;
        }
        let taint = self.incident.as_ref().map(|incident| incident.surge.taint());
        let counts = self.load.close_slot(end, taint.as_ref());
        counts.iter().for_each(|(&host, &requests)| self.traffic.hosts.count(host, end - SLOT_S, requests));
        self.follow_load(&counts, end);
        let requests = counts.values().fold(0, |all: u32, &some| all.saturating_add(some));
        self.traffic.samples.begin_slot(requests, self.incident.is_some());
        self.look(urge, requests, end);
    }

    fn sweep(&mut self, now: u32) {
        self.end_cases(|case| case.is_over(now));
        self.end_incident_if_over(now);
        let taint = self.incident.as_ref().map(|incident: &Account| incident.surge.taint());
        self.traffic.sweep(now, taint.as_ref(), |botnet| self.cases.iter().any(|case| case.id == botnet));
        self.traffic.hosts.free_idle(now).iter().for_each(|host| _ = self.load.hosts.remove(host));
    }
}
