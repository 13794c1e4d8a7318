//! What the operator has told the cache, and what the cache says of itself. Its copies are only in the proxy's memory.

use anyhow::{Result, ensure};
use botbuster_edge::cache::Listed;
use serde::{Deserialize, Serialize};

use super::Store;
use crate::text::{now, shortened};

const ORDERS: &str = "cache_orders/1";
const VIEW: &str = "cache_view/1";
/// Of purges the latest so many are kept, for a node of a fleet that has yet to hear of them. So many paths can be public.
const MAX_ORDERS: usize = 256;
const MAX_PREFIX_BYTES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CacheAction {
    Purge,
    Public,
    /// It takes an earlier `Public` back.
    Private,
}

/// This is stored as JSON, and sent to a fleet: add fields only with defaults.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CacheOrder {
    pub action: CacheAction,
    pub prefix: String,
    /// Microseconds since 1970. Of two orders on one subject, the later wins.
    pub at: i64,
}

impl CacheOrder {
    pub fn subject(&self) -> (bool, &str) {
        (self.action == CacheAction::Purge, &self.prefix)
    }
}

/// What a running proxy writes down for `botbuster cache`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct CacheView {
    /// When it was written, in seconds since 1970.
    pub at: i64,
    /// The times of the orders that have been carried out.
    pub done: Vec<i64>,
    pub pages: usize,
    pub bytes: usize,
    pub public: Vec<String>,
    pub advice: Vec<String>,
    /// The most wanted first.
    pub listed: Vec<Listed>,
}

impl CacheView {
    /// A proxy writes it at least this often, in seconds.
    pub const HEARTBEAT_S: i64 = 10;
}

pub fn check_prefix(prefix: &str) -> Result<()> {
    let is_path = prefix.starts_with('/') && prefix.len() <= MAX_PREFIX_BYTES && !prefix.contains(char::is_control);
    ensure!(is_path, "{} is not the start of a path, such as /wiki/", shortened(prefix, 80));
    ensure!(!prefix.contains('*'), "{prefix} has a star, and a prefix needs none: /wiki/ stands for all below it");
    Ok(())
}

impl Store {
    pub fn cache_orders(&self) -> Result<Vec<CacheOrder>> {
        Ok(self.recall(ORDERS)?.unwrap_or_default())
    }

    /// Call it inside [`Store::change`]. Returns the order, and a sentence on what it does.
    pub fn order_cache(&self, action: CacheAction, prefix: &str) -> Result<(CacheOrder, String)> {
        check_prefix(prefix)?;
        let known = self.cache_orders()?;
        let public = || known.iter().filter(|order| order.action == CacheAction::Public);
        let sentence = match action {
            CacheAction::Purge if prefix == "/" => "Purged the whole cache.".into(),
            CacheAction::Purge => format!("Purged the cache's copies under {prefix}."),
            CacheAction::Public => {
                ensure!(public().count() < MAX_ORDERS, "{MAX_ORDERS} paths are public, which is the most");
                format!("Anonymous visitors may get copies of the pages under {prefix}, whatever their headers say.")
            }
            CacheAction::Private => {
                let hint = "If the config has it, remove it there and reload";
                ensure!(public().any(|order| order.prefix == prefix), "you have not made {prefix} public here. {hint}");
                format!("The pages under {prefix} are copied only if their headers allow it.")
            }
        };
        // Another node's clock may be ahead of ours.
        let at = known
            .iter()
            .map(|order| order.at.saturating_add(1))
            .fold(jiff::Timestamp::now().as_microsecond(), i64::max);
        let order = CacheOrder { action, prefix: prefix.into(), at };
        self.put_cache_order(order.clone())?;
        self.note_change(&sentence)?;
        Ok((order, sentence))
    }

    pub fn put_cache_order(&self, order: CacheOrder) -> Result<()> {
        let mut orders = self.cache_orders()?;
        if orders.iter().any(|known| known.subject() == order.subject() && known.at >= order.at) {
            return Ok(());
        }
        orders.retain(|known| known.subject() != order.subject());
        orders.push(order);
        orders.sort_by_key(|order| std::cmp::Reverse(order.at));
        let mut others = 0;
        orders.retain(|order| {
            others += usize::from(order.action != CacheAction::Public);
            order.action == CacheAction::Public || others <= MAX_ORDERS
        });
        self.remember(ORDERS, &orders)
    }

    /// `None` unless a proxy with a cache runs on this state.
    pub fn cache_view(&self) -> Result<Option<CacheView>> {
        let is_current = |view: &CacheView| view.at.abs_diff(now()) <= 3 * CacheView::HEARTBEAT_S.unsigned_abs();
        Ok(self.recall(VIEW)?.filter(is_current))
    }

    pub fn set_cache_view(&self, view: &CacheView) -> Result<()> {
        self.remember(VIEW, view)
    }
}

#[test]
fn the_orders_and_the_view_of_version_1_open_and_an_older_order_changes_nothing() {
    let (folder, mut lines) =
        (tempfile::tempdir().unwrap(), include_str!("../../../tests/fixtures/cache-1.jsonl").lines());
    let store = Store::create(folder.path()).unwrap();
    ["cache_orders/1", "cache_view/1"]
        .iter()
        .for_each(|key| store.set_bytes(key, lines.next().unwrap().as_bytes()).unwrap());
    assert_eq!(store.recall::<CacheView>(VIEW).unwrap().unwrap().listed[0].target, "/wiki/Tea");
    store.put_cache_order(CacheOrder { action: CacheAction::Private, prefix: "/wiki/".into(), at: 1 }).unwrap();
    let orders = store.cache_orders().unwrap();
    let orders = Vec::from_iter(orders.iter().map(|order| (order.action, &order.prefix[..])));
    assert_eq!(orders, [(CacheAction::Purge, "/about"), (CacheAction::Public, "/wiki/")]);
}
