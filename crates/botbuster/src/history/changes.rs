//! Tells the timeline, the log and the webhook when visitors begin to come to harm, and when that ends.

use anyhow::Result;
use serde_json::json;
use tracing::info;

use crate::incident::{Condition, Outcomes};
use crate::render::words::outcomes;
use crate::state::site_status::{self, SiteState, SiteStatus};
use crate::state::{Status, Store};
use crate::text::duration;

/// A state is told once it has held for this many seconds, and its end after this many, so that the news does not flicker.
const BEGUN_S: i64 = 2;
const ENDED_S: i64 = 5;

#[derive(Default)]
pub struct Changes {
    /// The harm that has been told of, when it began, and the totals then.
    told: Option<(SiteState, i64, Outcomes)>,
    /// The harm that there is now, if any, since when, and the totals then.
    seen: (Option<SiteState>, i64, Outcomes),
    /// The webhook has been told of the harm, and so is owed its end.
    has_woken: bool,
}

impl Changes {
    pub fn follow(&mut self, status: &Status, now: i64, store: &Store, has_webhook: bool) -> Result<()> {
        let site = SiteStatus::of(status);
        let harm = Some(site.state).filter(|state| state.harms_visitors());
        if harm != self.seen.0 {
            self.seen = (harm, now, status.present.totals);
        }
        let (_, since, totals) = self.seen;
        let wait_s = if harm > self.told.map(|(state, ..)| state) { BEGUN_S } else { ENDED_S };
        if harm == self.told.map(|(state, ..)| state) || now.abs_diff(since) < wait_s as u64 {
            return Ok(());
        }
        let text = match (harm, self.told) {
            (None, Some((_, began, before))) => {
                let meanwhile = outcomes::sentence(totals.since(before), "meanwhile");
                format!("Visitors are served again, after {}. {meanwhile}", duration((since - began).max(1)))
            }
            _ => format!("{} {}", site.headline, site.visitors.lines.last().map_or("", String::as_str)),
        };
        let began = self.told.map_or((since, totals), |(_, began, before)| (began, before));
        self.told = harm.map(|state| (state, began.0, began.1));
        info!(label = "status", "{text}");
        store.note(None, &text)?;
        // The governor has woken someone for these already.
        let is_the_applications = status.applications.iter().any(|one| {
            one.condition == Condition::Failing || (one.is_observed && one.condition == Condition::Strained)
        });
        let wakes = if harm.is_some() { !is_the_applications } else { self.has_woken };
        self.has_woken = harm.is_some() && (wakes || self.has_woken);
        if has_webhook && wakes {
            store.queue_call(&json!({ "event": "site_changed", "text": text, "incident": null, "site": site_status::public(status) }))?;
        }
        Ok(())
    }
}
