//! One module for each family of formats.

pub mod azure;
pub mod balancers;
pub mod combined;
pub mod json;
pub mod keyed;
pub mod pairs;
mod services;
pub mod table;
mod tail;
pub mod template;
pub mod usual;

use std::str::FromStr;
use std::sync::Arc;

use crate::fields::{Fields, Reason};
use balancers::Captures;
use combined::Front;
use keyed::Keyed;
use table::Table;
use template::Template;

#[derive(Clone, Debug)]
pub enum Format {
    Combined(Front),
    Json,
    Haproxy(Captures),
    Envoy,
    Aws,
    ProxyManager,
    Heroku,
    S3,
    Bunny,
    Squid,
    Gin,
    Keyed(Arc<Keyed>),
    Table(Arc<Table>),
    Template(Arc<Template>),
}

impl Format {
    /// The formats that a line can show by itself, apart from the Combined ones.
    pub const EVIDENT: [Self; 10] = [
        Self::Json,
        Self::Haproxy(Captures::NONE),
        Self::Envoy,
        Self::Aws,
        Self::ProxyManager,
        Self::Heroku,
        Self::S3,
        Self::Bunny,
        Self::Squid,
        Self::Gin,
    ];

    pub fn parse<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, Reason> {
        match self {
            Self::Combined(front) => combined::parse(line, *front),
            Self::Json => json::parse(line),
            Self::Haproxy(captures) => balancers::haproxy(line, *captures),
            Self::ProxyManager => services::proxy_manager(line),
            Self::Heroku => services::heroku(line),
            Self::S3 => services::s3(line),
            Self::Bunny => services::bunny(line),
            Self::Squid => services::squid(line),
            Self::Gin => services::gin(line),
            Self::Keyed(keyed) => keyed.parse(line),
            Self::Envoy => balancers::envoy(line),
            Self::Aws => balancers::aws(line),
            Self::Table(table) => table.parse(line),
            Self::Template(template) => template.parse(line),
        }
    }

    /// Whether a line that is not in this format may be tried as another. It may not where a
    /// client can write the start of a line, and so make it look like any format.
    pub fn may_be_mixed(&self) -> bool {
        !matches!(
            self,
            Self::Combined(Front::ForwardedFor)
                | Self::Heroku
                | Self::Gin
                | Self::Keyed(_)
                | Self::Table(_)
                | Self::Template(_)
        )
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
    Pasted(Arc<Template>),
}

const NAMES: &str = "auto, common, combined, vhost, nginx, ingress-nginx, apache, haproxy, envoy, traefik, caddy, \
    cloudflare, json, w3c, iis, cloudfront, alb, elb, nginx-proxy-manager, openlitespeed, plesk, cpanel, heroku, s3, bunny, \
    squid, gin, akamai, azure, loki, csv or tsv";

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
            "nginx" | "ingress-nginx" | "apache" | "traefik" | "openlitespeed" | "plesk" | "cpanel" | "loki" => {
                Choice::Detect
            }
            "json" | "jsonl" | "caddy" | "cloudflare" | "akamai" | "azure" => Choice::Among(vec![Json]),
            "haproxy" => Choice::Among(vec![Haproxy(Captures::NONE)]),
            "nginx-proxy-manager" | "npm" => Choice::Among(vec![Format::ProxyManager]),
            "heroku" => Choice::Among(vec![Format::Heroku]),
            "s3" => Choice::Among(vec![Format::S3]),
            "bunny" => Choice::Among(vec![Format::Bunny]),
            "squid" => Choice::Among(vec![Format::Squid]),
            "gin" => Choice::Among(vec![Format::Gin]),
            "envoy" => Choice::Among(vec![Envoy, Json]),
            "alb" | "elb" | "aws" | "aws-alb" => Choice::Among(vec![Aws]),
            _ if text.contains(['$', '%']) => Choice::Pasted(Arc::new(Template::new(text)?)),
            _ => {
                return Err(format!(
                    "give the format from the config of nginx, Apache, Tomcat or HAProxy in single quotes, or one of {NAMES}"
                ));
            }
        };
        Ok(Self { choice })
    }
}
