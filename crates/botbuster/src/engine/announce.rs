//! Stores incidents and botnets, and says what is news: on standard error, and to the webhook.

use anyhow::Result;
use serde_json::{Value, json};
use tracing::info;

use crate::incident::{Botnet, Incident, IncidentExt};
use crate::render::{json, words};
use crate::state::{Service, Store, site_status};

pub struct Announcer<'a> {
    pub store: &'a Store,
    pub service: &'a Service,
    pub has_webhook: bool,
}

impl Announcer<'_> {
    /// A crowd, or what may yet be one, wakes nobody. It is news only if it takes back an alarm.
    pub fn incident(&self, incident: &Incident) -> Result<()> {
        let known = self.store.known_incident(incident.id)?;
        // The lines that are read again after a crash must not reopen it.
        if known.ended {
            return Ok(());
        }
        let announced = (incident.is_alarming() || known.announced.is_some()).then_some(incident.verdict);
        // Scrapers that are no emergency are told of once, and under a name that need wake nobody.
        let is_new_scraper = incident.is_no_emergency()
            && self.store.incident(incident.id)?.is_none_or(|stored| stored.scrapers.is_empty());
        self.store.put_incident(incident, announced)?;
        let event = match announced {
            Some(_) if incident.ended => "verdict_ended",
            Some(_) if announced != known.announced => "verdict_changed",
            None if is_new_scraper => "scraper_found",
            _ => return Ok(()),
        };
        let recorded = self.store.recorded(incident.clone())?;
        self.say(event, words::announcement(&recorded.incident), recorded.public())
    }

    /// These events were named when every incident was one botnet.
    pub fn botnet(&self, botnet: &Botnet) -> Result<()> {
        let had_ended = self.store.put_botnet(botnet)?;
        if had_ended.is_none() {
            self.say("incident_began", words::botnet_began(botnet), json::botnet(botnet))?;
        }
        if botnet.ended && had_ended != Some(true) {
            self.say("incident_ended", words::botnet_ended(botnet), json::botnet(botnet))?;
        }
        Ok(())
    }

    fn say(&self, event: &str, text: String, incident: Value) -> Result<()> {
        info!(label = "incident", "{text}");
        if self.has_webhook {
            let site = site_status::public(&self.service.status());
            self.store.queue_call(&json!({ "event": event, "text": text, "incident": incident, "site": site }))?;
        }
        Ok(())
    }
}
