//! Finds out how a file is laid out, from its first lines: what carries them, and their format.

mod built_in;
mod left_out;
mod refusal;
mod tables;

use std::sync::Arc;

use crate::blocks::lines;
use crate::carrier::{Carrier, Lost, Unwrapper};
use crate::document::Document;
use crate::fields::Reason;
use crate::formats::{Choice, Format};
use crate::infer::{self, Fit, Guess, Outcome, fit, has_address};
use crate::options::Options;
use crate::roles::Role;

const SAMPLE_LINES: usize = 400;
/// A spreadsheet or an export may have a title and notes on top.
const TITLE_LINES: usize = 30;
const MAX_CARRIERS: usize = 4;
/// A format is the file's if it reads this share of the lines that hold an address.
const NEARLY_ALL: f32 = 0.9;
/// An inferred one must read this share.
const MOST: f32 = 0.5;

pub struct Layout {
    /// Outermost first.
    pub carriers: Vec<Carrier>,
    pub format: Format,
    /// Lines of the first block that are titles and headers.
    pub heading: usize,
    /// What the user should check.
    pub note: Option<String>,
    /// What it seems to misread.
    pub warning: Option<String>,
}

pub struct Refusal {
    pub reason: Reason,
    /// The line, what was found, what was missing, and the flag to try.
    pub message: Option<String>,
}

/// A sample, as it is once some carriers have been taken off.
#[derive(Clone)]
struct Level {
    carriers: Vec<Carrier>,
    heading: usize,
    sample: Vec<Vec<u8>>,
}

impl Level {
    /// The lines of `block` after its `heading`, out of `carriers`.
    fn new(block: &[u8], heading: usize, carriers: Vec<Carrier>) -> Self {
        let body = block.splitn(heading + 1, |&byte| byte == b'\n').nth(heading).unwrap_or_default();
        let body = carriers.iter().fold(body.to_vec(), |text, carrier| {
            let mut unwrapper = Unwrapper::new(carrier.clone());
            [unwrapper.unwrap(&text), unwrapper.rest()].concat()
        });
        let all: Vec<&[u8]> = lines(&body).filter(|line| !line.is_empty() && Lost::of(line).is_none()).collect();
        let sample = all.iter().step_by(all.len().div_ceil(SAMPLE_LINES).max(1)).map(|line| line.to_vec()).collect();
        Self { carriers, heading, sample }
    }

    fn opened(&self, carrier: Carrier) -> Self {
        let inner = self.sample.iter().filter_map(|line| Some(carrier.open(line)?.0.trim_ascii_end().to_vec()));
        Self { sample: inner.collect(), carriers: [&self.carriers[..], &[carrier]].concat(), heading: self.heading }
    }

    /// This level, and each that lies inside it.
    fn with_inner(self) -> Vec<Self> {
        let mut levels = vec![self];
        while let Some(last) = levels.last().filter(|_| levels.len() <= MAX_CARRIERS) {
            let carried = |carrier: &Carrier| last.sample.iter().filter(|line| carrier.open(line).is_some()).count();
            let is_common = |carrier: &Carrier| 2 * carried(carrier) >= last.requests().max(1);
            let Some(carrier) = Carrier::WRAPPERS.into_iter().find(is_common).or_else(|| last.colour()) else { break };
            levels.push(last.opened(carrier));
        }
        levels
    }

    /// The kind of colour codes that any line has. Some servers colour only their errors.
    fn colour(&self) -> Option<Carrier> {
        let is_rsyslogs = self.carriers.contains(&Carrier::Syslog) && !self.carriers.contains(&Carrier::EscapedColour);
        let mut kinds = [Carrier::Colour].into_iter().chain(is_rsyslogs.then_some(Carrier::EscapedColour));
        kinds.find(|kind| self.sample.iter().any(|line| kind.finds_colour(line)))
    }

    /// About how many of the lines are requests.
    fn requests(&self) -> usize {
        Some(self.sample.iter().filter(|line| has_address(line)).count())
            .filter(|&count| count > 0)
            .unwrap_or(self.sample.len())
    }

    /// Whether what was taken for a prefix may be the line's own first field.
    fn is_doubtful(&self) -> bool {
        self.carriers.iter().any(|carrier| match carrier {
            Carrier::Compose => 2 * self.sample.iter().filter(|line| line.contains(&b'|')).count() > self.requests(),
            other => matches!(other, Carrier::Label | Carrier::Timestamp | Carrier::Loki),
        })
    }

    fn suits(&self, format: &Format) -> bool {
        self.carriers.iter().all(|carrier| carrier.suits(format))
    }

    fn reads(&self, format: &Format, share: f32, options: &Options) -> bool {
        let lines = fit(format, &self.sample, options).lines;
        self.suits(format) && lines > 0 && lines as f32 >= share * self.requests() as f32
    }

    fn layout(&self, format: Format, note: Option<String>) -> Layout {
        let warning = left_out::warning(&format, &self.sample);
        Layout { carriers: self.carriers.clone(), format, heading: self.heading, note, warning }
    }

    fn inferred(&self, Guess { format, flags }: Guess) -> Layout {
        self.layout(format, Some(format!("its layout was inferred. To correct it, or to keep it so, give {flags}")))
    }
}

pub fn detect(block: &[u8], options: &Options) -> Result<Layout, Refusal> {
    // A user who describes the lines has chosen what to leave out.
    let is_described = matches!(options.format.choice, Choice::Pasted(_)) || !options.fields.is_empty();
    let layout = find(block, options)?;
    let of_zone = || left_out::zone_warning(block).filter(|_| layout.note.is_some() && options.time_zone.is_none());
    Ok(Layout { warning: layout.warning.clone().or_else(of_zone).filter(|_| !is_described), ..layout })
}

fn find(block: &[u8], options: &Options) -> Result<Layout, Refusal> {
    let document = Document::at_start(block);
    let outer = match document.is_none().then(|| tables::find(block, options)).flatten() {
        Some(tables::Found::Table(layout)) => return layout,
        Some(tables::Found::Lines(level)) => level,
        None => Level::new(block, 0, document.map(Carrier::Document).into_iter().collect()),
    };
    let mut found = among_levels(&outer.clone().with_inner(), options);
    // A client could write a line into any key, so this comes last.
    let is_lost = found.as_ref().is_err_and(|refusal| refusal.reason != refusal::TWO_CLIENTS);
    if (is_lost || options.fields.get(Role::Wrapped).is_some())
        && let Some((keyed, flag)) = infer::wrapping_key(&outer.sample, options)
        && let Ok(layout) = among_levels(&outer.opened(Carrier::Key(Arc::new(keyed))).with_inner(), options)
    {
        let note = layout.note.map_or(format!("each line is wrapped in JSON. To name the key, give {flag}"), |note| {
            format!("{note} {flag}")
        });
        found = Ok(Layout { note: Some(note), ..layout });
    }
    match found {
        // The first object may go on in the next block.
        Err(_) if document.is_some() && outer.sample.is_empty() => Ok(outer.layout(Format::Json, None)),
        found if !outer.carriers.is_empty() => found,
        Err(refusal) if refusal.reason == refusal::TWO_CLIENTS => Err(refusal),
        Err(refusal) => tables::without_header(block, options).unwrap_or(Err(refusal)),
        Ok(layout) if layout.note.is_none() => Ok(layout),
        Ok(layout) => {
            // Cells that are quoted only where they need it fit no one template.
            let fit =
                |one: &Layout| fit(&one.format, &Level::new(block, one.heading, one.carriers.clone()).sample, options);
            let table =
                tables::without_header(block, options).and_then(Result::ok).filter(|table| fit(table) > fit(&layout));
            Ok(table.unwrap_or_else(|| Layout { heading: title(block, &layout), ..layout }))
        }
    }
}

/// How many lines on top hold neither an address nor anything that `layout` reads.
fn title(block: &[u8], layout: &Layout) -> usize {
    let is_title = |line: &&[u8]| !has_address(line) && layout.format.parse(line).is_err() && !line.starts_with(b"{");
    let count = lines(block).take_while(is_title).count();
    if count <= TITLE_LINES && count < lines(block).count() { count } else { 0 }
}

fn among_levels(levels: &[Level], options: &Options) -> Result<Layout, Refusal> {
    let known = built_in::best(levels, options);
    let may_infer = match &options.format.choice {
        Choice::Detect => true,
        Choice::Among(formats) => matches!(formats[..], [Format::Json]),
        _ => false,
    };
    if let Some((level, format)) =
        known.as_ref().filter(|(level, format)| !may_infer || level.reads(format, NEARLY_ALL, options))
    {
        return Ok(if may_infer {
            built_in::improved(level, format, options)
        } else {
            built_in::plain(level, format, options)
        });
    }
    // A doubtful prefix goes only if that helps.
    let is_doubtful = |level: &&Level| level.is_doubtful();
    let order = levels.iter().rev().filter(|level| !is_doubtful(level)).chain(levels.iter().filter(is_doubtful));
    let least = if known.is_some() { NEARLY_ALL } else { MOST };
    let (mut lacks, mut best) = (Vec::new(), None::<(Fit, Layout)>);
    for level in order.filter(|level| may_infer && !level.sample.is_empty()) {
        if best.is_some() && !is_doubtful(&level) {
            continue;
        }
        match infer::infer(&level.sample, options) {
            Outcome::Sure(guess) if level.reads(&guess.format, least, options) => {
                let fit = fit(&guess.format, &level.sample, options);
                if best.as_ref().is_none_or(|(best, _)| fit > *best) {
                    best = Some((fit, level.inferred(guess)));
                }
            }
            Outcome::Doubt(guesses) if guesses.iter().any(|(_, guess)| level.reads(&guess.format, least, options)) => {
                return Err(refusal::two_clients(&level.sample, &guesses));
            }
            Outcome::Lack(lack) => lacks.push(lack),
            _ => {}
        }
    }
    match known {
        _ if let Some((_, layout)) = best => Ok(layout),
        Some((level, format)) => Ok(built_in::plain(level, &format, options)),
        None if may_infer => {
            Err(refusal::lacking(&levels[0].sample, lacks.into_iter().max_by_key(|lack| lack.found.len())))
        }
        None => Err(refusal::mismatch(levels, options)),
    }
}
