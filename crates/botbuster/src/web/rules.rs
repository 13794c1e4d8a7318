//! The API's routes for rules.
//!
//! `GET /api/v1/rules` and `GET /api/v2/rules` give only holds that lapse, since scripts hold by all that they list.

use std::sync::Arc;

use anyhow::Context;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use botbuster_access::Rule;
use botbuster_core::Trait;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Refusal, Shared, Site};
use crate::policy::rules::{Adoption, Draft, Preview, TraitTexts};
use crate::render::events::{PublicRule, names_ja4};
use crate::text::timestamp;

type Answer = Result<Json<Value>, Refusal>;

pub fn routes() -> Router<Arc<Site>> {
    Router::new()
        // GET: The rules that a `rule` event can give
        // POST: Adds a challenge: `{"path": "/search", "method": "GET", "agent": "Chrome/90", "budget": 20, "duration": "15m"}`. Only `path` is needed.
        .route("/api/v1/rules", get(plain_holds).post(add_hold))
        // DELETE: Lifts a rule
        .route("/api/v1/rules/{id}", delete(lift))
        // GET: The detector's rules and your simple, timed challenges, as `rule/2` events. Rules that name `ja4` are left out.
        // POST: Adds a rule, with the keys of the config and `duration`. With `?dry_run=true` it saves nothing.
        .route("/api/v2/rules", get(holds).post(add))
        // GET: Every rule in force
        .route("/api/v2/rules/all", get(all))
        // DELETE: Lifts a rule
        .route("/api/v2/rules/{id}", delete(lift))
        // POST: Makes a detector's rule your own. The body may give `action`, `when`, `budget` and `name`.
        .route("/api/v2/rules/{id}/adopt", post(adopt))
}

/// Scripts for version 1 know only a method, a target and an agent, and would hold too much by any other rule.
async fn plain_holds(State(site): Shared) -> Answer {
    let rules = site.with_store(|_, store| store.rules()).await?;
    Ok(Json(rules.iter().filter(|rule| rule.is_plain()).map(|rule| json!(PublicRule::from(rule))).collect()))
}

async fn holds(State(site): Shared) -> Answer {
    let rules = site.with_store(|_, store| store.rules()).await?;
    Ok(Json(rules.iter().filter(|rule| !names_ja4(rule)).map(|rule| json!(PublicRule::from(rule))).collect()))
}

async fn all(State(site): Shared) -> Answer {
    Ok(Json(site.with_store(|_, store| store.rules_in_force()).await?.iter().map(public).collect()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewHold {
    method: Option<String>,
    path: String,
    agent: Option<String>,
    budget: Option<u32>,
    duration: Option<String>,
}

async fn add_hold(State(site): Shared, Json(hold): Json<NewHold>) -> Answer {
    let NewHold { method, path, agent, budget, duration } = hold;
    let duration = duration.or(Some(Draft::BRIEFLY.into()));
    let texts = TraitTexts::new(|part| match part {
        Trait::Method => method.clone(),
        Trait::Target => Some(path.clone()),
        Trait::Agent => agent.clone(),
        _ => None,
    });
    let draft = Draft { texts, budget, duration, ..Draft::default() };
    let add = site.with_store(move |_, store| store.change(|| store.add_rule(&draft)));
    Ok(Json(json!(PublicRule::from(&add.await?.to_hold()))))
}

/// A misspelt `dry_run` must not save the rule.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    #[serde(default)]
    dry_run: bool,
}

async fn add(State(site): Shared, Query(options): Query<Options>, Json(draft): Json<Draft>) -> Answer {
    let add = site.with_store(move |_, store| {
        let preview = store.preview_rule(&draft)?;
        let saved = (!options.dry_run).then(|| store.change(|| store.add_rule(&draft))).transpose()?;
        Ok(outcome(&preview, saved))
    });
    Ok(Json(add.await?))
}

/// The body may be empty.
async fn adopt(State(site): Shared, Path(id): Path<u32>, Query(options): Query<Options>, body: Bytes) -> Answer {
    let adopt = site.with_store(move |_, store| {
        let body: &[u8] = if body.trim_ascii().is_empty() { b"{}" } else { &body };
        let adoption: Adoption = serde_json::from_slice(body).context("the body is not understood")?;
        let preview = store.preview_adoption(id, &adoption)?;
        let saved = (!options.dry_run).then(|| store.change(|| store.adopt_rule(id, &adoption))).transpose()?;
        Ok(outcome(&preview, saved))
    });
    Ok(Json(adopt.await?))
}

async fn lift(State(site): Shared, Path(id): Path<u32>) -> Answer {
    let lift = site.with_store(move |_, store| store.change(|| store.lift_rule(id)));
    let none = || Refusal(StatusCode::NOT_FOUND, "no such rule is in force".into());
    lift.await?.then(|| Json(json!({ "lifted": 1 }))).ok_or_else(none)
}

fn public(rule: &Rule) -> Value {
    let mut public = json!({
        "id": (rule.id != 0).then_some(rule.id),
        "name": rule.name,
        "origin": rule.origin,
        "action": rule.action,
        "when": rule.when,
        "budget": rule.budget,
        "until": rule.until.map(timestamp),
        "match": rule.selector,
    });
    if !rule.conditions.is_empty() {
        public["conditions"] = json!(rule.conditions);
    }
    public
}

fn outcome(preview: &Preview, saved: Option<Rule>) -> Value {
    let (from, to) = preview.traffic.period.map(|(first, last)| (timestamp(first), timestamp(last))).unzip();
    json!({
        "saved": saved.is_some(),
        "rule": public(saved.as_ref().unwrap_or(&preview.rule)),
        "preview": {
            "from": from,
            "to": to,
            "requests": preview.traffic.requests,
            "sampled": preview.traffic.tried,
            "matched": preview.matched,
            "clients": preview.clients,
            "unheld_clients": preview.unheld,
            "earlier_visitors": preview.earlier_visitors,
            "examples": preview.examples,
            "missing_traits": Value::from_iter(preview.missing.iter().map(|part| part.name())),
        },
    })
}
