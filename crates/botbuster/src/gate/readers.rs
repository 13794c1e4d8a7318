//! Who was reading the site before a rule came, so that the rule takes no pictures or API calls from them.

use botbuster_core::Client;

use super::budget::Budget;
use super::passes::ONE_PERSON;
use super::recent::Recent;

/// Clients that are remembered, at least and at most twice as many.
const CAP: usize = 50_000;

struct Reader {
    /// When it first opened a page, if it has.
    first_page: Option<i64>,
    budget: Budget,
}

pub struct Readers(Recent<Client, Reader>);

impl Readers {
    pub fn new() -> Self {
        Self(Recent::new(CAP))
    }

    fn reader(&mut self, client: &Client) -> &mut Reader {
        self.0.entry(client.clone(), || Reader { first_page: None, budget: Budget::default() })
    }

    pub fn note_page(&mut self, client: &Client, now: i64) {
        self.reader(client).first_page.get_or_insert(now);
    }

    pub fn came_by(&self, client: &Client, time: i64) -> bool {
        self.0.get(client).and_then(|reader| reader.first_page).is_some_and(|first| first <= time)
    }

    /// Spends one request of one person's fair share.
    pub fn spend(&mut self, client: &Client, now: f64) -> bool {
        self.reader(client).budget.spend(1.0, ONE_PERSON, now)
    }
}
