//! One module for each family of formats.

mod balancers;
pub mod combined;
mod directive;
pub mod json;
pub mod table;
mod template;

use std::str::FromStr;
use std::sync::Arc;

use crate::fields::{Fields, Reason};
use combined::Front;
use table::Table;
use template::Template;

#[derive(Clone, Debug)]
pub enum Format {
    Combined(Front),
    Json,
    Haproxy,
    Envoy,
    Aws,
    Table(Arc<Table>),
    Template(Arc<Template>),
}

impl Format {
    /// The formats that a line can show by itself, apart from the Combined ones.
    pub const EVIDENT: [Self; 4] = [Self::Json, Self::Haproxy, Self::Envoy, Self::Aws];

    pub fn parse<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, Reason> {
        match self {
            Self::Combined(front) => combined::parse(line, *front),
            Self::Json => json::parse(line),
            Self::Haproxy => balancers::haproxy(line),
            Self::Envoy => balancers::envoy(line),
            Self::Aws => balancers::aws(line),
            Self::Table(table) => table.parse(line),
            Self::Template(template) => template.parse(line),
        }
    }

    /// Whether a line that is not in this format may be tried as another. It may not where a
    /// client can write the start of a line, and so make it look like any format.
    pub fn may_be_mixed(&self) -> bool {
        !matches!(self, Self::Combined(Front::ForwardedFor) | Self::Table(_) | Self::Template(_))
    }
}

/// The value of `--log-format`.
#[derive(Clone, Debug, Default)]
pub struct LogFormat {
    pub(crate) choice: Choice,
}

#[derive(Clone, Debug, Default)]
pub enum Choice {
    #[default]
    Detect,
    Csv,
    W3c,
    /// A server's name stands for its text format and its JSON one.
    Among(Vec<Format>),
}

const NAMES: &str = "auto, common, combined, vhost, nginx, ingress-nginx, apache, haproxy, envoy, traefik, caddy, \
    cloudflare, json, w3c, iis, cloudfront, alb, elb, csv or tsv";

impl FromStr for LogFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        use Format::{Aws, Combined, Envoy, Haproxy, Json};
        let choice = match text.to_ascii_lowercase().replace('_', "-").as_str() {
            "auto" => Choice::Detect,
            "csv" | "tsv" => Choice::Csv,
            "w3c" | "iis" | "cloudfront" => Choice::W3c,
            "common" | "combined" | "clf" => Choice::Among(vec![Combined(Front::Client)]),
            "vhost" | "vhost-combined" => Choice::Among(vec![Combined(Front::VirtualHost)]),
            "nginx" | "ingress-nginx" | "apache" | "traefik" => Choice::Detect,
            "json" | "jsonl" | "caddy" | "cloudflare" => Choice::Among(vec![Json]),
            "haproxy" => Choice::Among(vec![Haproxy]),
            "envoy" => Choice::Among(vec![Envoy, Json]),
            "alb" | "elb" | "aws" | "aws-alb" => Choice::Among(vec![Aws]),
            _ if text.contains("%ci") => {
                return Err("HAProxy's log-format strings are not read: use `option httplog`, or log JSON".into());
            }
            _ if text.contains(['$', '%']) => Choice::Among(vec![Format::Template(Arc::new(Template::new(text)?))]),
            _ => {
                return Err(format!(
                    "give an nginx log_format or Apache LogFormat in single quotes, or one of {NAMES}"
                ));
            }
        };
        Ok(Self { choice })
    }
}
