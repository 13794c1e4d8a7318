//! Bans, pardons and the allowlist.

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use botbuster_access::{BanCause, ExemptRanges, Exemptions, IPV6_PREFIX, banned_client, is_bannable, network};
use botbuster_core::Client;
use botbuster_core::detector::Conduct;
use botbuster_logs::Networks;
use ipnet::IpNet;
use rusqlite::{OptionalExtension, Params, Row};

use super::Store;
use super::treatments::{Treated, Treatment};
use crate::incident::Evidence;
use crate::text::{now, timestamp};

/// A client that was let go cannot be banned again for this long.
const PARDON_S: i64 = 86_400;
/// A client whose ban is over is remembered this long, in case it returns.
const MEMORY_S: i64 = 30 * 86_400;
/// A ban waits this long for a look-up.
const PENDING_S: i64 = 5;
/// What the reasons of a botnet's bans, and of a search engine's pardons, begin with.
pub const BOTNET_REASON: &str = "member of botnet";
pub const SEARCH_ENGINE_REASON: &str = "a search engine";
const COLUMNS: &str = "client, state, since, until, strikes, reason, evidence";

/// The reason of a ban for ignored challenges. The table has no column for a cause, so this text stands for it.
pub fn ignoring_reason() -> String {
    format!("ignored {} challenges", Conduct::IGNORED_CHALLENGES)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Pending = 0,
    Banned = 1,
    Pardoned = 2,
    Over = 3,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub client: Client,
    pub state: State,
    pub since: i64,
    pub until: i64,
    pub strikes: u32,
    pub reason: String,
    /// [`Evidence`] as JSON, which most readers never need.
    pub evidence: Option<String>,
}

impl Entry {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let states = [State::Pending, State::Banned, State::Pardoned];
        Ok(Self {
            client: banned_client(row.get_ref(0)?.as_str()?),
            state: states.get(usize::from(row.get::<_, u8>(1)?)).copied().unwrap_or(State::Over),
            since: row.get(2)?,
            until: row.get(3)?,
            strikes: row.get(4)?,
            reason: row.get(5)?,
            evidence: row.get(6)?,
        })
    }

    pub fn is_in_force(&self, now: i64) -> bool {
        self.state == State::Banned && self.until > now
    }

    pub fn cause(&self) -> BanCause {
        match self.evidence {
            _ if self.reason == ignoring_reason() => BanCause::IgnoredChallenges,
            Some(_) if self.reason.starts_with(BOTNET_REASON) => BanCause::Flood,
            _ => BanCause::Operator,
        }
    }

    pub fn evidence(&self) -> Option<Evidence> {
        serde_json::from_str(self.evidence.as_ref()?).ok()
    }

    /// As `bans` and the API give it.
    pub fn public(&self) -> serde_json::Value {
        let evidence = self.evidence();
        serde_json::json!({
            "client": self.client.to_string(),
            "since": timestamp(self.since),
            "until": timestamp(self.until),
            "reason": self.reason,
            "strikes": self.strikes,
            "group": evidence.as_ref().map(|evidence| evidence.group),
            "evidence": evidence.as_ref().map(|evidence| (f64::from(evidence.evidence) * 100.0).round() / 100.0),
        })
    }
}

impl Store {
    pub fn entry(&self, client: &Client) -> Result<Option<Entry>> {
        let mut query = self.sql.prepare_cached(&format!("SELECT {COLUMNS} FROM bans WHERE client = ?"))?;
        Ok(query.query_row([client.to_string()], Entry::read).optional()?)
    }

    pub fn put(&self, Entry { client, state, since, until, strikes, reason, evidence }: &Entry) -> Result<()> {
        let mut replace =
            self.sql.prepare_cached(&format!("REPLACE INTO bans ({COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)"))?;
        replace.execute((client.to_string(), *state as u8, since, until, strikes, reason, evidence))?;
        // A ban or a pardon settles a suspicion.
        if *state == State::Over { Ok(()) } else { self.drop_suspect(client) }
    }

    fn each(&self, condition: &str, values: impl Params, mut visit: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        let mut query = self.sql.prepare_cached(&format!("SELECT {COLUMNS} FROM bans WHERE {condition}"))?;
        query.query_map(values, Entry::read)?.try_for_each(|entry| visit(entry?))
    }

    fn select<T>(&self, condition: &str, values: impl Params, pick: impl Fn(Entry) -> Option<T>) -> Result<Vec<T>> {
        let mut picked = Vec::new();
        self.each(condition, values, |entry| {
            picked.extend(pick(entry));
            Ok(())
        })?;
        Ok(picked)
    }

    fn all(&self, condition: &str, values: impl Params) -> Result<Vec<Entry>> {
        self.select(condition, values, Some)
    }

    /// Visits the bans that are in force, oldest first.
    pub fn each_in_force(&self, visit: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        self.each("+state = 1 AND until > ? ORDER BY serial", [now()], visit)
    }

    pub fn clients_in_force(&self) -> Result<Vec<Client>> {
        let mut query =
            self.sql.prepare_cached("SELECT client FROM bans WHERE +state = 1 AND until > ? ORDER BY serial")?;
        Ok(query.query_map([now()], |row| Ok(banned_client(row.get_ref(0)?.as_str()?)))?.collect::<Result<_, _>>()?)
    }

    /// The bans in force, newest first.
    pub fn page(&self, skip: u32, most: u32) -> Result<Vec<Entry>> {
        self.all("+state = 1 AND until > ? ORDER BY serial DESC LIMIT ? OFFSET ?", (now(), most, skip))
    }

    pub fn count_in_force(&self) -> Result<u64> {
        let count = self.sql.query_row("SELECT count(*) FROM bans WHERE state = 1 AND until > ?", [now()], |row| {
            row.get::<_, i64>(0)
        })?;
        Ok(count as u64)
    }

    pub fn last_serial(&self) -> Result<i64> {
        Ok(self.sql.query_row("SELECT coalesce(max(serial), 0) FROM bans", [], |row| row.get(0))?)
    }

    /// What changed in the `most` serials after `cursor`, which is moved past them.
    pub fn changes(&self, cursor: &mut i64, most: i64) -> Result<Vec<Entry>> {
        let next: Option<i64> =
            self.sql.query_row("SELECT min(serial) FROM bans WHERE serial > ?", [*cursor], |row| row.get(0))?;
        let Some(first) = next else { return Ok(Vec::new()) };
        *cursor = self.last_serial()?.min(first.saturating_add(most - 1));
        self.all("serial BETWEEN ? AND ? ORDER BY serial", [first, *cursor])
    }

    /// Moves on the entries whose time has come. Returns the bans and pardons that have ended, as they were.
    pub fn age(&self) -> Result<Vec<Entry>> {
        for entry in self.all("state = 0 AND since + ? <= ?", [PENDING_S, now()])? {
            self.put(&Entry { state: State::Banned, ..entry })?;
        }
        self.sql.execute("DELETE FROM bans WHERE state = 3 AND until < ?", [now() - MEMORY_S])?;
        let due = self.all("state IN (1, 2) AND until <= ? LIMIT 50000", [now()])?;
        due.into_iter().map(|entry| self.put(&Entry { state: State::Over, ..entry.clone() }).map(|()| entry)).collect()
    }

    /// The clients whose ban or pardon is over.
    pub fn released(&self) -> Result<Vec<Client>> {
        self.select("state = 3", [], |entry| Some(entry.client))
    }

    /// The client that `text` names: an IPv6 address stands for its network, as in `watch`.
    pub fn resolve(&self, text: &str) -> Result<Client> {
        let client = self.resolve_any(text)?;
        match client.network() {
            Some((_, prefix)) if !is_bannable(&client) => bail!("a /{prefix} is too wide to ban"),
            _ => Ok(client),
        }
    }

    /// The same, for a range of any width.
    pub fn resolve_any(&self, text: &str) -> Result<Client> {
        // Logs and browsers write an address with its port, or in brackets.
        let bare = text.parse::<SocketAddr>().map(|socket| socket.ip().to_string());
        let text =
            bare.as_deref().unwrap_or(text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text));
        let exact = banned_client(text);
        match exact.network() {
            None if self.entry(&exact)?.is_some() => Ok(exact),
            Some((address, _)) if !text.contains('/') && self.entry(&exact)?.is_none() => {
                Ok(Client::address(address, self.recall("ipv6_prefix")?.unwrap_or(IPV6_PREFIX)))
            }
            Some(_) => Ok(exact),
            None => bail!("{text:.80} is no address or CIDR range"),
        }
    }

    pub fn configured_exemptions(&self) -> Result<ExemptRanges> {
        Ok(self.recall("exempt")?.unwrap_or_default())
    }

    /// Everyone who is never banned, by the settings of `watch` and by the allowlist.
    pub fn exemptions(&self) -> Result<Exemptions> {
        let mut exempt = self.configured_exemptions()?;
        exempt.allowed.extend(self.allowlist()?);
        Ok(Exemptions::new(&exempt))
    }

    /// Whether `client` is a range that is wider than one visitor's.
    pub fn is_many_clients(&self, client: &Client) -> Result<bool> {
        let ipv6_prefix = self.recall("ipv6_prefix")?.unwrap_or(IPV6_PREFIX);
        let of_one = |range: IpNet| if range.addr().is_ipv4() { range.max_prefix_len() } else { ipv6_prefix };
        Ok(network(client).is_some_and(|range| range.prefix_len() < of_one(range)))
    }

    /// Fails if `client` is never banned.
    pub fn check_ban(&self, client: &Client) -> Result<()> {
        if let Some(exemption) = self.exemptions()?.exemption(client) {
            let is_range = network(client).is_some_and(|range| range.prefix_len() < range.max_prefix_len());
            bail!("{client} is never banned: {} is {}", if is_range { "some of it" } else { "it" }, exemption.reason());
        }
        Ok(())
    }

    pub fn ban(&self, client: &Client, seconds: i64, reason: &str) -> Result<()> {
        self.check_ban(client)?;
        ensure!(reason.len() <= 500, "a reason has at most 500 bytes");
        let strikes = self.entry(client)?.map_or(0, |entry| entry.strikes) + 1;
        let (since, until) = (now(), now() + seconds);
        self.put(&Entry {
            client: client.clone(),
            state: State::Banned,
            since,
            until,
            strikes,
            reason: reason.into(),
            evidence: None,
        })
    }

    /// Lifts a ban, and keeps it from coming straight back. Returns whether there was one.
    pub fn pardon(&self, client: &Client, reason: &str) -> Result<bool> {
        let held = |entry: &Entry| entry.state == State::Pending || entry.is_in_force(now());
        let is_held = self.entry(client)?.as_ref().is_some_and(held);
        if is_held {
            self.spare(client, reason)?;
        }
        Ok(is_held)
    }

    /// Keeps a client from being banned or held for a while, whether or not it is now.
    pub fn spare(&self, client: &Client, reason: &str) -> Result<()> {
        let before = self.entry(client)?;
        if let Some(Entry { since, reason, .. }) = before.clone().filter(|entry| entry.is_in_force(now())) {
            let ban =
                Treatment { kind: Treated::Banned, since, until: now(), requests: 0, incident: None, why: reason };
            self.add_treatment(client, ban)?;
        }
        let (since, until, evidence) = (now(), now() + PARDON_S, before.and_then(|entry| entry.evidence));
        let (client, reason) = (client.clone(), reason.into());
        self.put(&Entry { client, state: State::Pardoned, since, until, strikes: 0, reason, evidence })
    }

    /// Lifts the bans and suspicions of clients that are exempt. Returns how many bans.
    pub fn pardon_exempt(&self) -> Result<u64> {
        let exemptions = self.exemptions()?;
        self.drop_exempt_suspects(&exemptions)?;
        let exempt = self.select("state IN (0, 1)", [], |entry| {
            exemptions.exemption(&entry.client).map(|why| (entry.client, why))
        })?;
        exempt.iter().map(|(client, why)| self.pardon(client, why.reason()).map(u64::from)).sum()
    }

    pub fn allowlist(&self) -> Result<Vec<String>> {
        let mut query = self.sql.prepare_cached("SELECT network FROM allowlist ORDER BY network")?;
        Ok(query.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    /// Returns how many bans that lifts.
    pub fn allow(&self, range: &str) -> Result<u64> {
        let range = self::range(range)?.to_string();
        if self.sql.execute("INSERT OR IGNORE INTO allowlist VALUES (?, ?)", (&range, now()))? > 0 {
            self.note_change(&format!("Allowed {range}."))?;
        }
        self.pardon_exempt()
    }

    /// Returns whether it was on the list.
    pub fn disallow(&self, range: &str) -> Result<bool> {
        let range = self::range(range)?.to_string();
        let was_listed = self.sql.execute("DELETE FROM allowlist WHERE network = ?", [&range])? > 0;
        if was_listed {
            self.note_change(&format!("Took {range} off the allowlist."))?;
        }
        Ok(was_listed)
    }

    /// When the ban in force of just this client began.
    pub fn banned_since(&self, client: &Client) -> Result<Option<i64>> {
        let mut query =
            self.sql.prepare_cached("SELECT since FROM bans WHERE client = ? AND +state = 1 AND +until > ?")?;
        Ok(query.query_row((client.to_string(), now()), |row| row.get(0)).optional()?)
    }

    /// Who is banned as a member of a botnet of incident `id`, or for ignoring challenges during it, or else of the
    /// botnet `id`.
    pub fn banned_in(&self, id: u32) -> Result<Vec<Client>> {
        let botnets = match self.incident(id)? {
            Some(incident) => [incident.botnets, vec![id]].concat(),
            None => vec![self.botnet(id)?.with_context(|| format!("there is no incident {id}"))?.id],
        };
        let with_ignorers = self.record(id)?.filter(|record| record.ignorers > 0);
        let during = with_ignorers.map(|record| record.since..=record.until.unwrap_or(i64::MAX));
        self.select("state IN (0, 1)", [], |entry| {
            let has_ignored = |during: &RangeInclusive<i64>| {
                entry.cause() == BanCause::IgnoredChallenges && during.contains(&entry.since)
            };
            let is_member = entry.evidence().is_some_and(|evidence| botnets.contains(&evidence.group));
            (is_member || during.as_ref().is_some_and(has_ignored)).then_some(entry.client)
        })
    }

    /// The bans in force that hold any address of `wanted`.
    pub fn overlapping(&self, wanted: IpNet) -> Result<Vec<Entry>> {
        if wanted.prefix_len() < wanted.max_prefix_len() {
            let overlaps = |own: IpNet| own.contains(&wanted) || wanted.contains(&own);
            return self.select("state = 1 AND until > ?", [now()], |entry| {
                network(&entry.client).is_some_and(overlaps).then_some(entry)
            });
        }
        let clients: Vec<Client> =
            (0..=wanted.prefix_len()).map(|prefix| Client::range(wanted.addr(), prefix)).filter(is_bannable).collect();
        let entries = clients.iter().map(|client| self.entry(client)).collect::<Result<Vec<_>>>()?;
        Ok(entries.into_iter().flatten().filter(|entry| entry.is_in_force(now())).collect())
    }
}

pub fn range(text: &str) -> Result<IpNet> {
    Networks::parse_one(text).with_context(|| format!("{text:.80} is no address or CIDR range"))
}
