//! A web server's config as a tree of directives, with its included files in their places.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};

/// Deeper includes than this go round in a circle.
const MAX_DEPTH: usize = 16;

pub struct Source {
    /// With links followed, so that a change goes to the file itself.
    pub path: PathBuf,
    pub text: String,
}

#[derive(Clone)]
pub struct Directive {
    /// Its name, and then its arguments, without their quotes.
    pub words: Vec<String>,
    pub source: Rc<Source>,
    /// The bytes of its text. For a block, those of its opening.
    pub place: Range<usize>,
    pub block: Option<Vec<Directive>>,
}

impl Directive {
    pub fn is(&self, name: &str) -> bool {
        self.word(0).eq_ignore_ascii_case(name)
    }

    /// Empty if there is none.
    pub fn word(&self, place: usize) -> &str {
        self.words.get(place).map_or("", String::as_str)
    }

    pub fn text(&self) -> &str {
        &self.source.text[self.place.clone()]
    }

    /// As `/etc/nginx/nginx.conf:12`.
    pub fn location(&self) -> String {
        format!("{}:{}", self.source.path.display(), line_at(&self.source.text, self.place.start))
    }

    pub fn inner(&self) -> &[Self] {
        self.block.as_deref().unwrap_or_default()
    }

    /// Those of `name` in its own block.
    pub fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> + Clone {
        self.inner().iter().filter(move |one| one.is(name))
    }

    /// Itself, and all within it at any depth.
    pub fn all(&self) -> Vec<&Self> {
        [self].into_iter().chain(self.inner().iter().flat_map(Self::all)).collect()
    }

    pub fn all_named(&self, name: &str) -> Vec<&Self> {
        self.all().into_iter().filter(|one| one.is(name)).collect()
    }
}

pub fn line_at(text: &str, place: usize) -> usize {
    text[..place].matches('\n').count() + 1
}

/// How one server's config is written.
pub struct Syntax {
    pub parse: fn(&Rc<Source>) -> Result<Vec<Directive>>,
    /// The pattern of the files that a directive includes, if it does. The folder is the main file's.
    pub included: fn(&Directive, &Path) -> Option<PathBuf>,
}

impl Syntax {
    /// The whole config, as one block with no name.
    pub fn read(&self, main: &Path) -> Result<Directive> {
        let source = source(main)?;
        let block = self.expand((self.parse)(&source)?, main.parent().unwrap_or(Path::new("/")), 0)?;
        Ok(Directive { words: Vec::new(), source, place: 0..0, block: Some(block) })
    }

    fn expand(&self, directives: Vec<Directive>, folder: &Path, depth: usize) -> Result<Vec<Directive>> {
        let mut expanded = Vec::new();
        for mut directive in directives {
            let pattern = (self.included)(&directive, folder);
            let pattern = pattern.map(|pattern| if pattern.is_dir() { pattern.join("*") } else { pattern });
            let files = pattern.iter().flat_map(|it| glob::glob(&it.to_string_lossy())).flatten().flatten();
            let files: Vec<PathBuf> = files.filter(|file| file.is_file()).collect();
            ensure!(files.is_empty() || depth < MAX_DEPTH, "{}: this file includes itself", directive.location());
            directive.block = directive.block.map(|block| self.expand(block, folder, depth)).transpose()?;
            expanded.push(directive);
            for file in files {
                expanded.extend(self.expand((self.parse)(&source(&file)?)?, folder, depth + 1)?);
            }
        }
        Ok(expanded)
    }
}

fn source(path: &Path) -> Result<Rc<Source>> {
    let read = || Ok::<_, std::io::Error>(Source { path: path.canonicalize()?, text: std::fs::read_to_string(path)? });
    read().map(Rc::new).with_context(|| format!("cannot read {}", path.display()))
}
