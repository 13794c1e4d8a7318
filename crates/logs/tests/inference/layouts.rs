//! Writes requests in random layouts, as servers that nobody has heard of might.

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub const NOON: i64 = 1_772_452_800;
/// What an attacker would like to see banned.
const VICTIM: &str = "192.0.2.9";

#[derive(Clone, Debug)]
pub struct Request {
    pub time: i64,
    pub client: String,
    pub method: &'static str,
    pub target: String,
    pub status: u16,
    pub is_hostile: bool,
    user: String,
    referer: String,
    agent: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    Time,
    Client,
    RequestLine,
    Method,
    Target,
    Status,
    Size,
    Duration,
    Host,
    User,
    Referer,
    Agent,
    Upstream,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Syntax {
    /// Values as they are, with separators and all.
    Bare,
    /// A client's text in quotes, escaped as nginx does.
    Quoted,
    /// The same, escaped as Apache does.
    Backslashed,
    Csv,
    Pairs,
    Json,
}

#[derive(Debug)]
pub struct Layout {
    parts: Vec<(Part, String)>,
    syntax: Syntax,
    separator: &'static str,
    time: &'static str,
    wrapper: &'static str,
}

pub fn scene(seed: u64) -> (Layout, Vec<Request>) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let layout = Layout::new(&mut rng);
    // The attacker may have written most of the sample, and in just one way.
    let (hostile_share, is_repeated) = (*[0.0, 0.1, 0.5, 0.9].choose(&mut rng).unwrap(), rng.random_bool(0.5));
    let mut texts = [(); 4].map(|()| layout.hostile(&mut rng));
    let request = |number: i64| {
        let mut request = Request::honest(number, &mut rng);
        if number % 20 != 7 && rng.random_bool(hostile_share) {
            texts = if is_repeated { texts.clone() } else { [(); 4].map(|()| layout.hostile(&mut rng)) };
            let [target, user, referer, agent] = texts.clone();
            request = Request { target: format!("/{target}"), user, referer, agent, is_hostile: true, ..request };
        }
        request
    };
    let requests = (0..60).map(request).collect();
    (layout, requests)
}

impl Request {
    fn honest(number: i64, rng: &mut impl Rng) -> Self {
        let agents = [
            "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
            "Mozilla/5.0 (Windows NT 10.0) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
            "curl/8.5.0",
        ];
        let host = rng.random_range(1..250);
        Self {
            time: NOON + number,
            client: if rng.random_bool(0.2) { format!("2001:db8::{host}") } else { format!("203.0.113.{host}") },
            method: ["GET", "GET", "POST"].choose(rng).unwrap(),
            target: ["/", "/a.css?v=3", "/item/7", "/search?q=a&page=2"].choose(rng).unwrap().to_string(),
            status: *[200, 200, 304, 404].choose(rng).unwrap(),
            is_hostile: false,
            user: "-".into(),
            referer: ["-", "https://shop.example/"].choose(rng).unwrap().to_string(),
            agent: agents.choose(rng).unwrap().to_string(),
        }
    }
}

impl Layout {
    fn new(rng: &mut impl Rng) -> Self {
        use {Part::*, Syntax::*};
        let syntax = *[Bare, Quoted, Backslashed, Csv, Pairs, Json].choose(rng).unwrap();
        let mut parts =
            if rng.random_bool(0.5) { vec![Time, Client, RequestLine] } else { vec![Time, Client, Method, Target] };
        parts.extend(
            [Status, Size, Duration, Host, User, Referer, Agent, Upstream].into_iter().filter(|_| rng.random_bool(0.6)),
        );
        parts.shuffle(rng);
        let separators: &[&str] = match syntax {
            Csv => &[",", ";", "\t"],
            Pairs => &[" ", "\t"],
            _ => &[" ", " ", "\t", "|", " | ", ";", ",", "^", "~~"],
        };
        let times =
            ["%d/%b/%Y:%T %z", "%FT%T%:z", "%FT%T%.3fZ", "%F %T", "%s", "%s.000", "%s000", "%a, %d %b %Y %T GMT"];
        let wrappers = ["", "", "", "Mar  2 12:00:00 web1 app[7]: ", "2026-03-02T12:00:00.1Z stdout F ", "web-1  | "];
        let key = |(place, part)| (part, format!("{}{place}", ["k", "x_", "key"].choose(rng).unwrap()));
        Self {
            parts: parts.into_iter().enumerate().map(key).collect(),
            syntax,
            separator: separators.choose(rng).unwrap(),
            time: times.choose(rng).unwrap(),
            wrapper: if syntax == Csv { "" } else { wrappers.choose(rng).unwrap() },
        }
    }

    /// Text made of what could pass for other fields of this layout, or for a whole line of it.
    fn hostile(&self, rng: &mut impl Rng) -> String {
        let forged = Request { client: VICTIM.into(), ..Request::honest(0, rng) };
        let line = self.line(&forged);
        let cells: Vec<String> = self.parts.iter().map(|(part, key)| self.cell(*part, key, &forged)).collect();
        let mut pieces = vec![VICTIM, VICTIM, self.separator, self.separator, " ", "\"", "\\", "-", "x", "]", &line];
        pieces.extend(cells.iter().map(String::as_str));
        (0..rng.random_range(1..7)).map(|_| *pieces.choose(rng).unwrap()).collect()
    }

    pub fn line(&self, request: &Request) -> String {
        let cells: Vec<String> = self.parts.iter().map(|(part, key)| self.cell(*part, key, request)).collect();
        match self.syntax {
            Syntax::Json => {
                let (outer, inner) = cells.split_at(cells.len() / 2);
                format!("{}{{{},\"more\":{{{}}}}}", self.wrapper, outer.join(","), inner.join(","))
            }
            _ => format!("{}{}", self.wrapper, cells.join(self.separator)),
        }
    }

    fn cell(&self, part: Part, key: &str, request: &Request) -> String {
        let text = match part {
            Part::Time => jiff::Timestamp::from_second(request.time).unwrap().strftime(self.time).to_string(),
            Part::Client => request.client.clone(),
            Part::RequestLine => format!("{} {} HTTP/1.1", request.method, request.target),
            Part::Method => request.method.into(),
            Part::Target => request.target.clone(),
            Part::Status => request.status.to_string(),
            Part::Size => (request.time * 7919 % 3000).to_string(),
            Part::Duration => "0.004".into(),
            Part::Host => "shop.example".into(),
            Part::User => request.user.clone(),
            Part::Referer => request.referer.clone(),
            Part::Agent => request.agent.clone(),
            Part::Upstream => "10.0.0.4:8080".into(),
        };
        let is_clients = matches!(part, Part::RequestLine | Part::Target | Part::Referer | Part::Agent);
        let backslashed = || text.replace('\\', "\\\\").replace('"', "\\\"");
        let hex = || text.replace('\\', "\\x5C").replace('"', "\\x22");
        match self.syntax {
            Syntax::Json => format!("\"{key}\":{}", serde_json::Value::from(text)),
            Syntax::Csv if text.contains(self.separator) || text.contains('"') => {
                format!("\"{}\"", text.replace('"', "\"\""))
            }
            Syntax::Pairs if text.contains([' ', '\t', '"', '=']) => format!("{key}=\"{}\"", backslashed()),
            Syntax::Pairs => format!("{key}={text}"),
            Syntax::Csv | Syntax::Bare => text,
            _ if part == Part::Time => format!("[{text}]"),
            Syntax::Quoted if is_clients => format!("\"{}\"", hex()),
            Syntax::Quoted => hex(),
            Syntax::Backslashed if is_clients => format!("\"{}\"", backslashed()),
            Syntax::Backslashed => backslashed(),
        }
    }
}
