//! Reads the config files of nginx, Caddy and Apache, as far as it takes to find their directives.

use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};

use super::directive::{Directive, Source, Syntax, line_at};

pub const NGINX: Syntax = Syntax {
    parse: nginx,
    included: |directive, folder| directive.is("include").then(|| folder.join(directive.word(1))),
};
pub const CADDY: Syntax = Syntax {
    parse: caddy,
    included: |directive, _| {
        Some(directive.source.path.parent()?.join(directive.word(1))).filter(|_| directive.is("import"))
    },
};
pub const APACHE: Syntax = Syntax {
    parse: apache,
    included: |directive, folder| {
        // Red Hat keeps the main file one folder below the server's root.
        let root = folder.parent().filter(|_| folder.ends_with("conf")).unwrap_or(folder);
        (directive.is("Include") || directive.is("IncludeOptional")).then(|| root.join(directive.word(1)))
    },
};

struct Token {
    text: String,
    place: Range<usize>,
    is_quoted: bool,
}

impl Token {
    fn is(&self, mark: &str) -> bool {
        !self.is_quoted && self.text == mark
    }
}

/// Words, quoted texts, and each of `marks` by itself. Comments are left out.
fn tokens(text: &str, marks: &[char]) -> Vec<Token> {
    let (mut tokens, mut rest) = (Vec::new(), text.char_indices().peekable());
    while let Some((start, first)) = rest.next() {
        let (mut word, is_quoted) = (String::new(), matches!(first, '"' | '\'' | '`'));
        if marks.contains(&first) {
            word.push(first);
        } else if first == '#' {
            while rest.next_if(|&(_, next)| next != '\n').is_some() {}
            continue;
        } else if first == '\\' && rest.next_if(|&(_, next)| next == '\n').is_some() || first.is_whitespace() {
            continue;
        } else if is_quoted {
            while let Some((_, next)) = rest.next().filter(|&(_, next)| next != first) {
                let escaped = rest.next_if(|&(_, after)| next == '\\' && (after == first || after == '\\'));
                word.push(escaped.map_or(next, |(_, after)| after));
            }
        } else {
            word.push(first);
            // A closing brace ends no word, and nor does the opening one of ${name}.
            let goes_on = |next: char, word: &str| {
                !next.is_whitespace() && (!marks.contains(&next) || next == '}' || next == '{' && word.ends_with('$'))
            };
            while let Some((_, next)) = rest.next_if(|&(_, next)| goes_on(next, &word)) {
                word.push(next);
            }
        }
        let end = rest.peek().map_or(text.len(), |&(end, _)| end);
        tokens.push(Token { text: word, place: start..end, is_quoted });
    }
    tokens
}

/// Builds the tree, a directive at a time.
struct Tree<'a> {
    source: &'a Rc<Source>,
    done: Vec<Directive>,
    /// The blocks that are open, the outermost first.
    open: Vec<Directive>,
}

impl<'a> Tree<'a> {
    fn new(source: &'a Rc<Source>) -> Self {
        Self { source, done: Vec::new(), open: Vec::new() }
    }

    fn directive(&self, words: &[Token], place: Range<usize>) -> Directive {
        let words = words.iter().map(|word| word.text.clone()).collect();
        Directive { words, source: self.source.clone(), place, block: None }
    }

    fn push(&mut self, directive: Directive) {
        self.open.last_mut().map_or(&mut self.done, |open| open.block.get_or_insert_default()).push(directive);
    }

    fn add(&mut self, words: &[Token], place: Range<usize>) {
        self.push(self.directive(words, place));
    }

    fn open(&mut self, words: &[Token], place: Range<usize>) {
        self.open.push(Directive { block: Some(Vec::new()), ..self.directive(words, place) });
    }

    fn close(&mut self, place: usize) -> Result<()> {
        let Some(block) = self.open.pop() else {
            bail!("{}:{}: this closes no block", self.source.path.display(), line_at(&self.source.text, place))
        };
        self.push(block);
        Ok(())
    }

    fn finish(self) -> Result<Vec<Directive>> {
        ensure!(self.open.is_empty(), "{}: this block is never closed", self.open[0].location());
        Ok(self.done)
    }
}

fn nginx(source: &Rc<Source>) -> Result<Vec<Directive>> {
    let mut tree = Tree::new(source);
    let all = tokens(&source.text, &[';', '{', '}']);
    for statement in all.split_inclusive(|token| token.is(";") || token.is("{") || token.is("}")) {
        let [words @ .., end] = statement else { continue };
        let place = statement[0].place.start..end.place.end;
        match &end.text[..] {
            "{" => tree.open(words, place),
            "}" => tree.close(end.place.start)?,
            _ => tree.add(words, place),
        }
    }
    tree.finish()
}

fn caddy(source: &Rc<Source>) -> Result<Vec<Directive>> {
    let mut tree = Tree::new(source);
    for line in tokens(&source.text, &['\n']).split(|token| token.is("\n")) {
        let [words @ .., end] = line else { continue };
        let place = line[0].place.start..end.place.end;
        match line {
            _ if end.is("{") => tree.open(words, place),
            [only] if only.is("}") => tree.close(place.start)?,
            _ => tree.add(line, place),
        }
    }
    tree.finish()
}

fn apache(source: &Rc<Source>) -> Result<Vec<Directive>> {
    let mut tree = Tree::new(source);
    for line in tokens(&source.text, &['\n']).split_mut(|token| token.is("\n")) {
        let [.., end] = &*line else { continue };
        let place = line[0].place.start..end.place.end;
        if line[0].text.starts_with("</") {
            tree.close(place.start)?;
        } else if line[0].text.starts_with('<') {
            line.iter_mut().for_each(|word| word.text = word.text.trim_matches(['<', '>']).into());
            tree.open(line, place);
        } else {
            tree.add(line, place);
        }
    }
    tree.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(syntax: &Syntax, text: &str) -> Result<String> {
        fn told(one: &Directive) -> String {
            let block =
                one.block.as_ref().map(|block| format!("({})", Vec::from_iter(block.iter().map(told)).join(" ")));
            one.words.join("|") + &block.unwrap_or_default()
        }
        let source = Rc::new(Source { path: "conf".into(), text: text.into() });
        Ok(Vec::from_iter((syntax.parse)(&source)?.iter().map(told)).join(" "))
    }

    #[test]
    fn comments_quotes_and_variables_open_no_block() {
        let nginx = "http{ # it's {\r\n server { a \"{;\\\"\" 'é';b ${c}d#e; location ~ \"x{2}\" {} } }";
        assert_eq!(outline(&NGINX, nginx).unwrap(), "http(server(a|{;\"|é b|${c}d#e location|~|x{2}()))");
        let caddy = "{\r\n}\r\na.test, b.test { # {\n header X {host}\n respond \"{\"\n}\n";
        assert_eq!(outline(&CADDY, caddy).unwrap(), "() a.test,|b.test(header|X|{host} respond|{)");
        let apache = "# <If>\n<VirtualHost *:80>\n LogFormat \"%h \\\"%r\\\"\" \\\n short\n</virtualhost>\n";
        assert_eq!(outline(&APACHE, apache).unwrap(), "VirtualHost|*:80(LogFormat|%h \"%r\"|short)");
    }

    #[test]
    fn an_unbalanced_file_is_refused_with_its_line() {
        assert_eq!(outline(&NGINX, "a;\nb {\n").unwrap_err().to_string(), "conf:2: this block is never closed");
        assert_eq!(outline(&NGINX, "a;\n\n}").unwrap_err().to_string(), "conf:3: this closes no block");
    }
}
