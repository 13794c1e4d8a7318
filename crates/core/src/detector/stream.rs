//! Keeps the log's time, and feeds a site its requests and the ends of its slots.

use serde::{Deserialize, Serialize};

use super::Settings;
use super::site::{SWEEP_S, Site};
use super::surge::Load;
use super::traffic::clock::Clock;
use super::traffic::samples::Text;
use super::traffic::{Event, Message, SLOT_S};
use crate::{Client, Request, Trait};

/// A request whose time is still in doubt.
#[derive(Serialize, Deserialize)]
pub struct Line {
    pub client: Client,
    pub event: Event,
    /// Its text, if it was drawn for the sample.
    pub text: Option<Box<Text>>,
}

#[derive(Serialize, Deserialize)]
pub struct Stream {
    pub clock: Clock<Line>,
    /// The end of the present slot.
    pub next_decision: u32,
    pub last_sweep: u32,
    pub site: Site,
}

impl Stream {
    pub fn new(settings: Settings) -> Self {
        Self { clock: Clock::new(None), next_decision: 0, last_sweep: 0, site: Site::new(settings) }
    }

    pub fn take(&mut self, request: &Request<'_>, message: Message) {
        let site_name = if request.host.is_empty() { request.log } else { request.host };
        let host = self.site.traffic.hosts.number(site_name, self.next_decision);
        let (event, is_new) = self.site.traffic.names.event_of(request, message, host);
        let is_believed = self.clock.accept(event.time);
        if is_believed {
            self.keep_time(false);
        }
        let text = self.site.traffic.samples.draw(request, is_new, self.site.settings.seed);
        if is_believed {
            self.site.record(request, event, text, is_new, self.is_late(event.time));
        } else {
            self.clock.hold(event.time, Line { client: request.client.clone(), event, text });
            self.release_held(false);
        }
    }

    pub fn advance(&mut self, time: u32) {
        if self.clock.is_unconfirmed_jump() {
            self.clock.advance(time);
        }
        self.release_held(!self.clock.is_unconfirmed_jump());
        self.clock.advance(time);
        self.keep_time(false);
    }

    pub fn finish(&mut self) {
        self.release_held(true);
        self.clock.advance(self.next_decision);
        self.keep_time(true);
    }

    fn is_late(&self, time: u32) -> bool {
        self.clock.now().is_some_and(|now| time < now)
    }

    fn release_held(&mut self, forced: bool) {
        while let Some((time, line)) = self.clock.release(forced, self.site.load.filling.is_empty()) {
            self.keep_time(false);
            // Only a sampled line still has its text.
            let mut request = Request::new(time.into(), line.client, b"", b"");
            let text = line.text.clone();
            if let Some(text) = &line.text {
                request = Request {
                    agent: text.get(Trait::Agent),
                    target: text.get(Trait::Target),
                    status: text.status,
                    outcome: text.outcome,
                    ..request
                };
            }
            let is_new = text.as_ref().is_some_and(|text| text.is_new);
            self.site.record(&request, Event { time, ..line.event }, text, is_new, self.is_late(time));
        }
    }

    /// Closes the present slot if the clock has left it.
    #[inline]
    fn keep_time(&mut self, is_last: bool) {
        let has_left = |now: &u32| *now >= self.next_decision || now + SLOT_S < self.next_decision;
        if let Some(now) = self.clock.now().filter(has_left) {
            self.enter_slot(now, is_last);
        }
    }

    fn enter_slot(&mut self, now: u32, is_last: bool) {
        let (site, slots) = (&mut self.site, now.saturating_sub(self.next_decision) / SLOT_S + 1);
        match site.traffic.began {
            Some(_) => site.close_slot(self.next_decision, slots, is_last),
            None => site.load = Load::new(now),
        }
        site.traffic.began = Some(site.traffic.began.map_or(now, |began| began.min(now)));
        self.next_decision = now - now % SLOT_S + SLOT_S;
        let minute = now - now % SWEEP_S;
        if minute != self.last_sweep {
            self.last_sweep = minute;
            site.sweep(minute);
        }
    }
}
