//! One botnet's attack, as it is stored and shown.

use botbuster_core::detector::{Botnet, Portrait, Sign, Timeline};
use botbuster_core::paper::{Counts, Indicators};
use serde::{Deserialize, Serialize};

const MAX_BUCKETS: usize = 720;

/// This is stored by `watch` as JSON: add fields only with defaults. Times are the log's.
#[derive(Clone, Serialize, Deserialize)]
pub struct Incident {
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

/// Requests in buckets of `width` seconds, by their start.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Series {
    pub width: i64,
    pub buckets: Vec<(i64, u64)>,
}

impl Series {
    /// The part of `timeline` from `start`, in at most `most` buckets.
    pub fn new(timeline: &Timeline, start: i64, most: usize) -> Self {
        let mut buckets: Vec<_> = timeline.buckets().rev().take_while(|&(time, _)| time >= start).collect();
        buckets.reverse();
        let mut series = Self { width: timeline.width().into(), buckets };
        while series.buckets.len() > most {
            series.width *= 2;
            let start = |bucket: &(i64, u64)| bucket.0 - bucket.0 % series.width;
            let merged = series.buckets.chunk_by(|a, b| start(a) == start(b));
            series.buckets = merged.map(|parts| (start(&parts[0]), parts.iter().map(|part| part.1).sum())).collect();
        }
        series
    }
}

impl From<&Botnet> for Incident {
    fn from(botnet: &Botnet) -> Self {
        let &Botnet { id, onset, first_ban, last_seen, ended, clients, share, dictionary_size, threshold, .. } = botnet;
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
            before_ban: Series::new(&botnet.before_ban, 0, MAX_BUCKETS),
            after_ban: Series::new(&botnet.after_ban, 0, MAX_BUCKETS),
            portrait: botnet.portrait.clone(),
        }
    }
}

impl Incident {
    pub fn indicators(&self) -> Indicators {
        Counts { requests: self.requests, distinct: self.distinct }
            .indicators((self.last_seen - self.onset + 1).max(1) as f64)
    }

    /// What gave it away.
    pub fn sign(&self) -> String {
        let size = crate::text::counted(self.dictionary_size.round() as u64, "target");
        match self.sign {
            Sign::PrivateDictionaries => format!("each member keeps repeating its own few of about {size}, at random"),
            Sign::Walk => {
                format!("its members walk one list of about {size} in order, as slowly through images as through pages")
            }
            Sign::Replay => "its members play the same recorded visits, to the second, one after another".into(),
            Sign::Refused => {
                format!("its members come back on a timer for the same {size}, though the site refuses them")
            }
            _ => format!("its members pick at random from one shared list of about {size}"),
        }
    }

    /// As the API and the webhook give it.
    pub fn public(&self) -> serde_json::Value {
        use crate::text::timestamp;
        let targets =
            self.targets.iter().map(|(target, requests)| serde_json::json!({ "target": target, "requests": requests }));
        serde_json::json!({
            "id": self.id,
            "onset": timestamp(self.onset),
            "first_ban": timestamp(self.first_ban),
            "last_seen": timestamp(self.last_seen),
            "ended": self.ended,
            "clients": self.clients,
            "requests": self.requests,
            "share": self.share,
            "targets": targets.collect::<Vec<_>>(),
        })
    }
}
