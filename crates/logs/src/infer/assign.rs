//! Gives columns their roles: as the user says, then by their names, then by their values.

use super::columns::{
    Column, is_agent, is_epoch, is_host, is_method, is_path, is_request, is_status, is_url, is_usual_status,
};
use super::{Guess, Lack, Outcome, clients, is_time, timers};
use crate::addresses::peer;
use crate::fields::{is_protocol, present};
use crate::options::Options;
use crate::roles::{ByRole, Role};
use crate::time_shape::{is_clock, is_date, time_length};

/// What a client sends fits its role in at least this share of the lines, and what the server writes in this.
const SOME: f32 = 0.3;
const NEARLY_ALL: f32 = 0.9;

/// `build` makes the layout for some roles.
pub fn assign(columns: &[Column], options: &Options, build: impl Fn(&ByRole<usize>) -> Option<Guess>) -> Outcome {
    let mut roles = Roles { columns, options, chosen: ByRole::new() };
    let names: Vec<&str> = columns.iter().map(|column| column.name.as_str()).collect();
    let unknown = options.fields.choose(&names, &mut roles.chosen);
    roles.by_names();
    roles.by_values();
    let lack = |chosen: &ByRole<usize>| {
        let found = chosen.iter().map(|(role, place)| (role, columns[place].example())).collect();
        Outcome::Lack(Lack { found, unknown: unknown.clone(), has_names: names.iter().all(|name| !name.is_empty()) })
    };
    let guess = |chosen: &ByRole<usize>| {
        (unknown.is_none() && chosen.lack().is_none())
            .then(|| build(&timers::added(columns, chosen, options)))
            .flatten()
    };
    match &clients::choose(columns, &roles.chosen, options)[..] {
        [chosen] => guess(chosen).map_or_else(|| lack(chosen), Outcome::Sure),
        readings => {
            let described = |chosen: &ByRole<usize>| Some((columns[chosen.get(Role::Peer)?].example(), guess(chosen)?));
            readings.iter().map(described).collect::<Option<_>>().map_or_else(|| lack(&readings[0]), Outcome::Doubt)
        }
    }
}

struct Roles<'a> {
    columns: &'a [Column],
    options: &'a Options,
    chosen: ByRole<usize>,
}

impl Roles<'_> {
    fn is_open(&self, role: Role) -> bool {
        self.chosen.get(role).is_none() && self.options.fields.get(role).is_none()
    }

    /// Gives `role` to the free column with the highest `score`, and among equals to the first.
    fn pick<S: PartialOrd>(&mut self, role: Role, score: impl Fn(usize, &Column) -> Option<S>) {
        if !self.is_open(role) {
            return;
        }
        let free =
            self.columns.iter().enumerate().filter(|(place, _)| self.chosen.iter().all(|(_, own)| own != *place));
        let scored = free.filter_map(|(place, column)| Some((score(place, column)?, place)));
        let best = scored.reduce(|best, next| if next.0 > best.0 { next } else { best });
        self.chosen.set(role, best.map(|(_, place)| place));
    }

    /// A name counts only if the values bear it out: `time` may be a duration, and `host` a client.
    fn by_names(&mut self) {
        for (role, _) in Role::WORDS.into_iter().filter(|(role, _)| !matches!(role, Role::ForwardedFor | Role::Wrapped))
        {
            let is_borne_out = |column: &Column| match role {
                Role::Time => column.share(|text| is_time(text) || is_clock(text)) >= NEARLY_ALL,
                Role::Date => {
                    column.share(|text| is_time(text) || is_time(&[text, b" 00:00:00"].concat())) >= NEARLY_ALL
                }
                Role::Peer => {
                    column.share(|text| present(text).is_empty() || peer(text).is_some()) >= NEARLY_ALL
                        && (column.share(clients::is_address) > 0.0
                            || column.share(|text| present(text).is_empty()) == 1.0)
                }
                Role::Request => column.share(|text| is_request(text) || is_path(text)) > 0.0,
                Role::Target => column.share(|text| is_path(text) || is_url(text)) > 0.0,
                Role::Method => column.share(is_method) > 0.0,
                Role::Status => column.share(is_status) >= SOME,
                Role::Host => column.share(clients::is_address) < 1.0,
                Role::Protocol => column.share(is_protocol) > 0.0,
                _ => true,
            };
            self.pick(role, |_, column| {
                let (_, rank) = column.role().filter(|(own, _)| *own == role && is_borne_out(column))?;
                Some(std::cmp::Reverse(rank))
            });
        }
    }

    fn by_values(&mut self) {
        let at_least = |least: f32, test: fn(&[u8]) -> bool| {
            move |_, column: &Column| Some(column.share(test)).filter(|&share| share >= least)
        };
        if self.chosen.get(Role::Date).is_none() {
            // Of a line inside another, the inner time is the request's.
            let is_whole_time = |text: &[u8]| time_length(text) == Some(text.len());
            self.pick(Role::Time, |place, column| {
                let share = column.share(is_whole_time);
                (share >= NEARLY_ALL && !column.is_header())
                    .then_some((share, if column.name.is_empty() { place } else { 0 }))
            });
        }
        if self.chosen.get(Role::Time).is_none_or(|place| self.columns[place].share(is_clock) >= NEARLY_ALL) {
            self.pick(Role::Time, at_least(NEARLY_ALL, is_clock));
            if self.chosen.get(Role::Time).is_some() {
                self.pick(Role::Date, at_least(NEARLY_ALL, is_date));
                if self.chosen.get(Role::Date).is_none() && self.options.fields.get(Role::Time).is_none() {
                    self.chosen.set(Role::Time, None);
                }
            }
        }
        if self.chosen.get(Role::Date).is_none() {
            self.pick(Role::Time, at_least(NEARLY_ALL, is_epoch));
        }
        if self.chosen.get(Role::Target).is_none() || self.chosen.get(Role::Method).is_none() {
            self.pick(Role::Request, at_least(SOME, is_request));
        }
        if self.chosen.get(Role::Request).is_none_or(|place| self.columns[place].share(is_request) == 0.0) {
            self.pick(Role::Method, at_least(SOME, is_method));
        }
        if self.chosen.get(Role::Request).is_none() {
            // A referer is a URL too, but often missing, and less varied. So is the script that served a path.
            let after_method = self.chosen.get(Role::Method).map(|place| place + 1);
            self.pick(Role::Target, |place, column| {
                let (paths, all) = (column.share(is_path), column.share(|text| is_path(text) || is_url(text)));
                (all >= SOME)
                    .then(|| (paths >= SOME, all >= NEARLY_ALL, column.distinct(), Some(place) == after_method))
            });
        }
        let target = self.chosen.get(Role::Request).or(self.chosen.get(Role::Target));
        self.pick(Role::Status, |place, column| {
            let usual = column.share(is_usual_status);
            (column.share(is_status) >= NEARLY_ALL && usual >= SOME).then_some((usual, Some(place) > target))
        });
        self.pick(Role::Agent, at_least(SOME, is_agent));
        self.pick(Role::Host, |_, column| {
            Some(column.share(is_host)).filter(|&share| share >= SOME && !column.is_of_a_server())
        });
        self.pick(Role::Protocol, at_least(NEARLY_ALL, is_protocol));
        self.pick(Role::Referer, |_, column| {
            let is_url_or_missing = column.share(|text| present(text).is_empty() || is_url(text)) >= NEARLY_ALL;
            Some(column.share(is_url)).filter(|&share| share > 0.0 && is_url_or_missing && column.name.is_empty())
        });
    }
}
