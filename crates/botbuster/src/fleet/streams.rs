//! The fleet's stream and buckets in NATS. The first node to come makes them, each with a limit in bytes.

use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use async_nats::jetstream::context::{CreateStreamErrorKind, GetStreamErrorKind};
use async_nats::jetstream::stream::{Config, Stream};
use async_nats::jetstream::{Context, ErrorCode, kv};
use futures_util::{StreamExt, TryStreamExt};

use super::Fleet;
use super::connection::PATIENCE;
use crate::text::{moment, now};

const MEGABYTE: i64 = 1 << 20;
const HOUR_S: u64 = 3600;
const DAY_S: u64 = 24 * HOUR_S;
/// Copies on a cluster, unless the user says otherwise.
const CLUSTER_REPLICAS: usize = 3;
/// NATS sets a limit's room aside. Where it has too little, each try asks for so many times less.
const SHRINKING: i64 = 4;
const LEAST_BYTES: i64 = 1 << 18;
/// A fleet's streams are all made within this many seconds.
const MAKING_S: i64 = 10;
/// A lost stream stays a problem for this long, so that an alert fires.
const LOSS_S: i64 = 600;

pub struct Bucket {
    kind: &'static str,
    /// 0 is for ever.
    max_age_s: u64,
    megabytes: i64,
}

pub const LEASES: Bucket = Bucket { kind: "leases", max_age_s: DAY_S, megabytes: 4 };
pub const ALLOWLIST: Bucket = Bucket { kind: "allowlist", max_age_s: 0, megabytes: 16 };
/// It must outlast a rule of the operator's own.
pub const NEWS: Bucket = Bucket { kind: "news", max_age_s: 400 * DAY_S, megabytes: 64 };
pub const SUSPECTS: Bucket = Bucket { kind: "suspects", max_age_s: HOUR_S, megabytes: 128 };
/// A node that joins later than this after a ban was made does not hear of it.
pub const BANS: Bucket = Bucket { kind: "bans", max_age_s: 31 * DAY_S, megabytes: 1024 };
/// Each node keeps what it has heard, so this is only for one that was away or is new.
pub const VISITORS: Bucket = Bucket { kind: "visitors", max_age_s: 7 * DAY_S, megabytes: 64 };
/// Only a fleet that orders certificates has this.
pub const CERTIFICATES: Bucket = Bucket { kind: "certificates", max_age_s: 0, megabytes: 4 };
const BUCKETS: [Bucket; 6] = [LEASES, ALLOWLIST, NEWS, VISITORS, SUSPECTS, BANS];

impl Bucket {
    /// A bucket is this stream. The library's own way to make one fails on NATS 2.9, which Debian 12 has.
    fn config(&self, fleet: &Fleet, num_replicas: usize) -> Config {
        Config {
            name: format!("KV_{}-{}", fleet.name, self.kind),
            subjects: vec![format!("$KV.{}-{}.>", fleet.name, self.kind)],
            max_messages_per_subject: 1,
            max_age: Duration::from_secs(self.max_age_s),
            max_bytes: self.megabytes * MEGABYTE,
            num_replicas,
            allow_rollup: true,
            deny_delete: true,
            ..Default::default()
        }
    }
}

/// The stream of requests and then the buckets', made if need be. Small ones go first, in case room is short.
pub async fn open_all(fleet: &Fleet, nats: &Context) -> Result<Vec<Stream>> {
    let description = Some(format!("{} partitions", fleet.partitions));
    let name = format!("{}-requests", fleet.name);
    let older = find(nats, &name).await?.map(|stream| stream.cached_info().config.num_replicas);
    let usual = if nats.client().server_info().cluster.is_some() { CLUSTER_REPLICAS } else { 1 };
    let num_replicas = fleet.replicas.or(older).unwrap_or(usual);
    let mut streams = Vec::new();
    for bucket in BUCKETS {
        streams.push(open(fleet, nats, bucket.config(fleet, num_replicas)).await?);
    }
    let config = Config {
        name,
        description: description.clone(),
        subjects: vec![fleet.subject("*")],
        // A fleet whose workers are all away for longer than this misses requests.
        max_age: Duration::from_secs(HOUR_S),
        max_bytes: i64::from(fleet.max_megabytes) * MEGABYTE,
        num_replicas,
        ..Default::default()
    };
    streams.insert(0, open(fleet, nats, config).await?);
    let theirs = streams[0].cached_info().config.description.clone();
    ensure!(
        theirs == description,
        "the fleet has {}, and fleet.partitions is {}",
        theirs.unwrap_or_default(),
        fleet.partitions
    );
    Ok(streams)
}

pub async fn requests(fleet: &Fleet, nats: &Context) -> Result<Stream> {
    Ok(open_all(fleet, nats).await?.swap_remove(0))
}

/// Call it after [`open_all`] or [`requests`].
pub async fn bucket(fleet: &Fleet, nats: &Context, bucket: &Bucket) -> Result<kv::Store> {
    Ok(nats.get_key_value(format!("{}-{}", fleet.name, bucket.kind)).await?)
}

/// One that [`open_all`] does not make.
pub async fn optional_bucket(fleet: &Fleet, nats: &Context, wanted: &Bucket) -> Result<kv::Store> {
    let num_replicas = requests(fleet, nats).await?.cached_info().config.num_replicas;
    open(fleet, nats, wanted.config(fleet, num_replicas)).await?;
    bucket(fleet, nats, wanted).await
}

async fn find(nats: &Context, name: &str) -> Result<Option<Stream>> {
    match nats.get_stream(name).await {
        Ok(stream) => Ok(Some(stream)),
        Err(error) => match error.kind() {
            GetStreamErrorKind::JetStream(why) if why.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
            _ => Err(error).context("cannot open the stream (is JetStream on?)"),
        },
    }
}

/// An existing stream gets the limit if it has none or a smaller one that now fits, and the replicas that were asked for.
async fn open(fleet: &Fleet, nats: &Context, wanted: Config) -> Result<Stream> {
    let existing = find(nats, &wanted.name).await?;
    let present = existing.as_ref().map(|stream| stream.cached_info().config.clone());
    let mut config = match present.clone() {
        Some(present) => {
            let num_replicas = present.num_replicas.max(fleet.replicas.unwrap_or(1));
            Config { max_bytes: wanted.max_bytes, discard: wanted.discard, num_replicas, ..present }
        }
        None => wanted,
    };
    let mut has_shrunk = false;
    loop {
        let is_good = |present: &Config| {
            present.num_replicas == config.num_replicas
                && (present.max_bytes == config.max_bytes || has_shrunk && present.max_bytes > 0)
        };
        let tried = match &existing {
            Some(stream) if present.as_ref().is_some_and(is_good) => return Ok(stream.clone()),
            Some(_) => nats.update_stream(&config).await.map(drop),
            None => nats.create_stream(&config).await.map(drop),
        };
        let Err(error) = tried else { return Ok(nats.get_stream(&config.name).await?) };
        let is_short_of_room = matches!(error.kind(), CreateStreamErrorKind::JetStream(why) if why.to_string().contains("insufficient") && why.to_string().contains("resources"));
        if is_short_of_room && config.max_bytes > LEAST_BYTES {
            (config.max_bytes, has_shrunk) = (config.max_bytes / SHRINKING, true);
        } else if let Some(stream) = find(nats, &config.name).await? {
            // Another node was first, or this one may use the stream but not change it.
            return Ok(stream);
        } else {
            bail!("cannot make {} with {} replicas (see fleet.replicas): {error}", config.name, config.num_replicas);
        }
    }
}

/// Tells a stream from an earlier one of the same name, whose sequence numbers mean nothing now.
pub fn birth(stream: &Stream) -> i64 {
    stream.cached_info().created.unix_timestamp()
}

/// Tells of a stream that NATS has lost lately. NATS 2.9 does not load one whose limit no longer fits, and says so
/// only in its own log. We then make it anew, so it is younger than the others.
pub fn loss(streams: &[Stream]) -> Option<String> {
    let first = streams.iter().map(birth).min()?;
    // A release may have added any of the other buckets.
    let is_as_old_as_the_fleet = |stream: &&Stream| {
        ["-requests", "-bans"].iter().any(|ending| stream.cached_info().config.name.ends_with(ending))
    };
    let is_made_anew = |stream: &&Stream| birth(stream) > first + MAKING_S && now() < birth(stream) + LOSS_S;
    let lost = streams.iter().filter(is_as_old_as_the_fleet).find(is_made_anew)?;
    Some(format!(
        "NATS lost {} with all that was in it, and it was made anew at {}. If NATS's disk is short of room, free some, \
         or lower fleet.max_megabytes",
        lost.cached_info().config.name,
        moment(birth(lost))
    ))
}

/// A message of a stream: for a bucket, the subject ends with the key.
pub struct Message {
    pub subject: String,
    pub payload: Vec<u8>,
    pub sequence: u64,
    /// By NATS's clock, in seconds since 1970.
    pub published: f64,
}

/// Reads a stream in order, and fails rather than miss a message or wait on a node that has died.
///
/// The library's ordered consumers and watches recover by themselves, but slowly and with no word.
pub struct Reader {
    consumer: async_nats::jetstream::consumer::PullConsumer,
    delivered: u64,
    /// Whether more messages waited behind the last.
    pub is_behind: bool,
    was_unanswered: bool,
}

impl Reader {
    /// NATS forgets a reader that has not asked for this long.
    const IDLE: Duration = Duration::from_secs(120);

    pub async fn new(stream: &Stream, start_sequence: u64) -> Result<Self> {
        use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, pull};
        let config = pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: start_sequence.max(1) },
            ack_policy: AckPolicy::None,
            inactive_threshold: Self::IDLE,
            memory_storage: true,
            num_replicas: 1,
            ..Default::default()
        };
        Ok(Self {
            consumer: stream.create_consumer(config).await?,
            delivered: 0,
            is_behind: true,
            was_unanswered: false,
        })
    }

    /// Up to `most` messages, or what has come within `wait`.
    pub async fn next(&mut self, most: usize, wait: Duration) -> Result<Vec<Message>> {
        let mut batch =
            self.consumer.batch().max_messages(most).expires(wait).messages().await?.map_err(anyhow::Error::from_boxed);
        let (mut messages, mut pending) = (Vec::new(), 0);
        let was_unanswered = std::mem::take(&mut self.was_unanswered);
        loop {
            let message = match tokio::time::timeout(PATIENCE, batch.next()).await {
                Ok(Some(message)) => message,
                Ok(None) => break,
                // NATS 2.9 now and then lets a pull expire with no word.
                Err(_) if !was_unanswered => {
                    self.was_unanswered = true;
                    break;
                }
                Err(_) => bail!("the stream does not answer"),
            };
            let message = message?;
            let info = message.info().map_err(anyhow::Error::from_boxed)?;
            self.delivered += 1;
            ensure!(info.consumer_sequence == self.delivered, "a message was lost on its way");
            let (sequence, published) = (info.stream_sequence, info.published.unix_timestamp_nanos() as f64 / 1e9);
            pending = info.pending;
            messages.push(Message {
                subject: message.subject.to_string(),
                payload: message.payload.to_vec(),
                sequence,
                published,
            });
        }
        // With no answer, nothing shows that it has caught up.
        self.is_behind = (self.was_unanswered && self.is_behind) || (pending > 0 && messages.len() == most);
        Ok(messages)
    }
}
