//! One `proxy_pass` of nginx, and the lines that send it through the proxy with no other change for the site.

use anyhow::{Result, bail, ensure};

use super::directive::Directive;
use super::plan::Setting;

pub struct Pass<'a> {
    pub directive: &'a Directive,
    /// Those around it, the innermost first.
    blocks: Vec<&'a Directive>,
}

impl<'a> Pass<'a> {
    pub fn all_in(block: &'a Directive) -> Vec<Self> {
        let own = block.named("proxy_pass").map(|directive| Self { directive, blocks: Vec::new() });
        let mut all: Vec<Self> = own.chain(block.inner().iter().flat_map(Self::all_in)).collect();
        all.iter_mut().for_each(|pass| pass.blocks.push(block));
        all
    }

    /// The directives of `name` that hold for it. A block with one of its own inherits none.
    fn in_force(&self, name: &'a str) -> Vec<&'a Directive> {
        let mut of_each = self.blocks.iter().map(|block| block.named(name).collect::<Vec<_>>());
        of_each.find(|found| !found.is_empty()).unwrap_or_default()
    }

    /// `host` and `path` are those of its URL.
    pub fn through_the_proxy(&self, host: &str, path: &str, setting: &Setting<'_>) -> Result<Vec<String>> {
        let block = self.blocks[0];
        ensure!(block.is("location"), "nginx takes no more settings within `{}` ({})", block.word(0), block.location());
        let pass = vec![format!("proxy_pass http://botbuster_proxy{path};")];
        Ok([pass, self.headers(host, setting)?, self.redirect(host, path)?, self.retries()?, self.caching()].concat())
    }

    /// The directive by which nginx's own cache keeps a response that says `no-store`, as all of botbuster's do.
    pub fn heedless_cache(&self) -> Option<&'a Directive> {
        let has_cache = self.in_force("proxy_cache").iter().any(|cache| cache.word(1) != "off");
        let ignores = |one: &&Directive| one.words.iter().any(|word| word.eq_ignore_ascii_case("Cache-Control"));
        self.in_force("proxy_ignore_headers").into_iter().find(ignores).filter(|_| has_cache)
    }

    fn caching(&self) -> Vec<String> {
        if self.heedless_cache().is_none() {
            return Vec::new();
        }
        let would_be_lost = self.blocks[0].named("proxy_no_cache").next().is_none();
        let others = self.in_force("proxy_no_cache").into_iter().filter(|_| would_be_lost).map(|it| it.text().into());
        others.chain(["proxy_no_cache $upstream_http_x_botbuster_answer;".into()]).collect()
    }

    fn headers(&self, host: &str, setting: &Setting<'_>) -> Result<Vec<String>> {
        let headers = self.in_force("proxy_set_header");
        let header = |name: &str| headers.iter().find(|header| header.word(1).eq_ignore_ascii_case(name));
        ensure!(!headers.iter().any(|it| it.word(2).contains("$proxy_host")), "a header is set to $proxy_host");
        let mut added = Vec::new();
        // By default nginx sends the name in proxy_pass, which is about to change.
        added.extend(header("Host").is_none().then(|| format!("proxy_set_header Host {host};")));
        match header("X-Forwarded-For").map(|header| (header.word(2), header)) {
            None => added.push("proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;".into()),
            Some(("$proxy_add_x_forwarded_for", _)) => {}
            Some(("$remote_addr", _)) if !setting.is_proxied => {}
            Some((_, other)) => bail!("`{}` may not name the real client ({})", other.text(), other.location()),
        }
        // Told nothing, the proxy would say `http`.
        let has_tls =
            self.in_force("listen").iter().any(|it| it.words.iter().any(|word| word == "ssl" || word == "quic"));
        if has_tls && header("X-Forwarded-Proto").is_none() {
            added.push("proxy_set_header X-Forwarded-Proto $scheme;".into());
        }
        let would_be_lost = !added.is_empty() && self.blocks[0].named("proxy_set_header").next().is_none();
        Ok(headers.iter().filter(|_| would_be_lost).map(|header| header.text().into()).chain(added).collect())
    }

    /// By default nginx takes the URL of `proxy_pass` out of the application's redirects, which go on naming the old one.
    fn redirect(&self, host: &str, path: &str) -> Result<Vec<String>> {
        let (redirects, location) = (self.in_force("proxy_redirect"), self.blocks[0]);
        if !redirects.is_empty() && !redirects.iter().any(|redirect| redirect.word(1) == "default") {
            return Ok(Vec::new());
        }
        let (from, to) = if path.is_empty() { ("/", "/") } else { (path, location.word(location.words.len() - 1)) };
        let to = to.trim_start_matches(['=', '^', '~']);
        let is_plain = |text: &str| text.chars().all(|it| it.is_alphanumeric() || "/._-~%@+".contains(it));
        ensure!(is_plain(from) && is_plain(to), "the redirects of `{}` cannot be kept ({})", to, location.location());
        Ok(vec![format!("proxy_redirect http://{host}{from} {to};")])
    }

    /// nginx may try the application itself only when botbuster is gone. After a time-out or a refusal, that would pass
    /// the governor by just when it is needed.
    fn retries(&self) -> Result<Vec<String>> {
        match self.blocks[0].named("proxy_next_upstream").next() {
            None => Ok(vec!["proxy_next_upstream error;".into()]),
            Some(own) if own.words[1..].iter().all(|word| word == "error" || word == "off") => Ok(Vec::new()),
            Some(own) => bail!("`{}` would undo botbuster's responses ({})", own.text(), own.location()),
        }
    }
}
