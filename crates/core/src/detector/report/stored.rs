//! The JSON of those fields of an incident or a botnet that are not written as their types would write themselves.
//!
//! Released versions have stored these shapes and send them to each other, so they must not change.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Client;
use crate::detector::traffic::Timeline;

/// A [`Timeline`] with its buckets as a list. It is made coarse, since an incident is stored again with all its news.
pub mod coarse_timeline {
    use super::*;

    #[derive(Serialize, Deserialize)]
    struct Listed<Time> {
        width: u32,
        buckets: Vec<(Time, u64)>,
    }

    pub fn serialize<S: Serializer>(timeline: &Timeline, serializer: S) -> Result<S::Ok, S::Error> {
        let coarse = timeline.coarse();
        Listed { width: coarse.width(), buckets: coarse.buckets().collect() }.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Timeline, D::Error> {
        let Listed { width, buckets } = Listed::deserialize(deserializer)?;
        Ok(Timeline::from_buckets(width, buckets.into_iter()))
    }
}

/// Clients as people write them, such as `192.0.2.1`.
pub mod clients_as_text {
    use super::*;

    pub fn serialize<S: Serializer>(clients: &[Client], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(clients.iter().map(Client::to_string))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Client>, D::Error> {
        let texts = Vec::<String>::deserialize(deserializer)?;
        Ok(texts.iter().map(|text| Client::from(text.as_str())).collect())
    }
}
