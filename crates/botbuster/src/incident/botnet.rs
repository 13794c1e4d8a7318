//! One botnet, described by its banned members.

use botbuster_core::detector::{self, Portrait, Sign};
use botbuster_core::paper::{Counts, Indicators};
use serde::{Deserialize, Serialize};

use super::Series;

/// [`detector::Botnet`] describes the fields.
#[derive(Clone, Serialize, Deserialize)]
pub struct Botnet {
    pub id: u32,
    pub sign: Sign,
    pub onset: i64,
    pub first_ban: i64,
    pub last_seen: i64,
    pub ended: bool,
    pub clients: u64,
    pub requests: u64,
    pub distinct: u64,
    pub share: f64,
    pub dictionary_size: f64,
    pub threshold: f32,
    pub calm_banned: u32,
    pub calm_clients: u32,
    pub targets: Vec<(String, u64)>,
    pub agents: Vec<(String, u64)>,
    pub networks: Vec<(String, u64)>,
    pub before_ban: Series,
    pub after_ban: Series,
    pub portrait: Portrait,
}

impl From<&detector::Botnet> for Botnet {
    fn from(botnet: &detector::Botnet) -> Self {
        let &detector::Botnet {
            id,
            onset,
            first_ban,
            last_seen,
            ended,
            clients,
            share,
            dictionary_size,
            threshold,
            ..
        } = botnet;
        Self {
            id,
            sign: botnet.sign,
            onset,
            first_ban,
            last_seen,
            ended,
            clients,
            requests: botnet.counts.requests,
            distinct: botnet.counts.distinct,
            share,
            dictionary_size,
            threshold,
            calm_banned: botnet.collateral.banned,
            calm_clients: botnet.collateral.clients,
            targets: botnet.targets.clone(),
            agents: botnet.agents.clone(),
            networks: botnet.networks.clone(),
            before_ban: Series::brief(&botnet.before_ban),
            after_ban: Series::brief(&botnet.after_ban),
            portrait: botnet.portrait.clone(),
        }
    }
}

impl Botnet {
    pub fn indicators(&self) -> Indicators {
        Counts { requests: self.requests, distinct: self.distinct }
            .indicators((self.last_seen - self.onset + 1).max(1) as f64)
    }
}
