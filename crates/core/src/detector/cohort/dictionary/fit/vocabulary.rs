//! Numbers the messages of one fit, and turns a client's requests into the steps that are scored.

use ahash::AHashMap;

use crate::detector::traffic::WINDOW_S;
use crate::detector::traffic::event::{Event, FOLDERS};
use crate::detector::traffic::record::TRAIL;

/// Stands before a visit's first message.
pub const START: u32 = 0;
/// A message or pair that no client of the fit has sent.
pub const UNSEEN: u32 = 1;
/// Classes of the wait before a request. The last one means that a visit begins.
pub const GAPS: usize = 5;
/// The longest waits of the first three classes, in seconds: an asset, a quick click, and a short read.
const PROMPT_S: u32 = 1;
const CLICK_S: u32 = 5;
const READ_S: u32 = 20;
/// Numbers that no message has: [`START`] and [`UNSEEN`].
const RESERVED: usize = 2;
/// Values of [`Event::kind`].
pub const KINDS: usize = 1 << u8::BITS;
/// Even the smallest site is taken to have this many messages that nobody has sent yet.
const MIN_UNSEEN: usize = 500;

/// A request in the context of its client's other requests.
#[derive(Clone, Copy, Default)]
pub struct Step {
    pub message: u32,
    pub previous: u32,
    /// The number of (`previous`, `message`).
    pub pair: u32,
    /// The class of the wait before the previous request, times [`GAPS`], plus this one's.
    pub rhythm: u8,
    /// How often the whole trail has this message, this previous message and this pair.
    pub own_message: u8,
    pub own_previous: u8,
    pub own_pair: u8,
    /// The chance of this message if the client repeats a request that it has repeated before.
    pub again: f32,
    /// The chance of it if the client stays in a folder, or with a kind of file, that it used before.
    pub nearby: f32,
    /// Its query was dropped, since nobody ever repeated it.
    pub folded: bool,
}

pub struct Vocabulary {
    messages: AHashMap<u32, u32>,
    pairs: AHashMap<(u32, u32), u32>,
    /// The previous message of each pair.
    pub pair_previous: Vec<u32>,
    /// Requests for each message.
    pub asked: Vec<u32>,
    folder_sizes: Vec<u32>,
    kind_sizes: [u32; KINDS],
}

impl Vocabulary {
    /// Numbers everything in `trails`, and gives each trail's steps without their context.
    pub fn new(trails: &[&[Event]]) -> (Self, Vec<Vec<Step>>) {
        let mut asked: AHashMap<u32, u32> = AHashMap::new();
        for event in trails.iter().copied().flatten().filter(|event| event.target != event.path) {
            *asked.entry(event.target).or_default() += 1;
        }
        let mut this = Self {
            messages: AHashMap::with_capacity(4096),
            pairs: AHashMap::with_capacity(trails.iter().map(|trail| trail.len()).sum()),
            pair_previous: vec![UNSEEN; RESERVED],
            asked: vec![0; RESERVED],
            folder_sizes: vec![0; FOLDERS],
            kind_sizes: [0; KINDS],
        };
        let mut number = |event: Event, previous| {
            // A target that is asked for only once falls back to its path, which defeats cache busting.
            let repeated = event.target == event.path || asked[&event.target] > 1;
            let message = this.number_message(if repeated { event.target } else { event.path }, event);
            (message, this.number_pair(previous, message), !repeated)
        };
        let steps = trails.iter().map(|trail| chain(trail, &mut number)).collect();
        (this, steps)
    }

    pub fn len(&self) -> usize {
        self.messages.len() + RESERVED
    }

    /// The chance of a message about which nothing is known, if as many are unseen as seen.
    pub fn unseen_chance(&self) -> f32 {
        1.0 / (2 * self.len() + MIN_UNSEEN) as f32
    }

    /// The steps, with context, of a trail that was not part of the fit.
    pub fn look_up(&self, trail: &[Event]) -> Vec<Step> {
        let mut steps = chain(trail, |event, previous| {
            let known = self.messages.get(&event.target);
            let repeated = || trail.iter().filter(|other| other.target == event.target).count() > 1;
            let folded = known.is_none() && !repeated();
            let message = *(if folded { self.messages.get(&event.path) } else { known }).unwrap_or(&UNSEEN);
            (message, *self.pairs.get(&(previous, message)).unwrap_or(&UNSEEN), folded)
        });
        self.add_context(trail, &mut steps);
        steps
    }

    pub fn add_context(&self, trail: &[Event], steps: &mut [Step]) {
        match steps.len() {
            ..=8 => self.add_context_within::<8>(trail, steps),
            9..=20 => self.add_context_within::<20>(trail, steps),
            _ => self.add_context_within::<TRAIL>(trail, steps),
        }
    }

    /// Columns of a fixed length, so that the counting is vectorised.
    fn add_context_within<const LENGTH: usize>(&self, trail: &[Event], steps: &mut [Step]) {
        let count =
            |column: &[u32; LENGTH], wanted| column.iter().map(|&value| u32::from(value == wanted)).sum::<u32>();
        let [mut messages, mut previouses, mut pairs, mut folders, mut kinds] = [[u32::MAX; LENGTH]; 5];
        // While the columns fill, they hold only what came before.
        for (i, (step, event)) in steps.iter_mut().zip(trail).enumerate() {
            let (folder, kind) = (event.folder() as u32, u32::from(event.kind));
            if i > 0 {
                let share = |column, wanted| count(column, wanted) as f32 / i as f32;
                let in_folder = share(&folders, folder) / (self.folder_sizes[folder as usize] + 1) as f32;
                let of_kind = share(&kinds, kind) / (self.kind_sizes[kind as usize] + 1) as f32;
                // A first repeat must cost nothing, or groups would be chosen for repeating too little.
                step.again = count(&messages, step.message).saturating_sub(1) as f32 / i as f32;
                step.nearby = (in_folder + of_kind) / 2.0;
            }
            (messages[i], previouses[i], pairs[i]) = (step.message, step.previous, step.pair);
            (folders[i], kinds[i]) = (folder, kind);
        }
        for step in steps {
            step.own_message = count(&messages, step.message) as u8;
            step.own_previous = count(&previouses, step.previous) as u8;
            step.own_pair = count(&pairs, step.pair) as u8;
        }
    }

    fn number_message(&mut self, print: u32, event: Event) -> u32 {
        let next = self.len() as u32;
        let message = *self.messages.entry(print).or_insert_with(|| {
            self.asked.push(0);
            self.folder_sizes[event.folder()] += 1;
            self.kind_sizes[usize::from(event.kind)] += 1;
            next
        });
        self.asked[message as usize] += 1;
        message
    }

    fn number_pair(&mut self, previous: u32, message: u32) -> u32 {
        *self.pairs.entry((previous, message)).or_insert_with(|| {
            self.pair_previous.push(previous);
            self.pair_previous.len() as u32 - 1
        })
    }
}

/// Links each request to the one before. `number` gives its message and pair, and whether it folded.
fn chain(trail: &[Event], mut number: impl FnMut(Event, u32) -> (u32, u32, bool)) -> Vec<Step> {
    const BEGINS: u8 = GAPS as u8 - 1;
    let (mut previous, mut previous_gap, mut previous_time) = (START, BEGINS, None);
    let step = |&event: &Event| {
        let gap = match previous_time.map(|time| event.time.abs_diff(time)) {
            Some(wait) if wait <= PROMPT_S => 0,
            Some(wait) if wait <= CLICK_S => 1,
            Some(wait) if wait <= READ_S => 2,
            Some(wait) if wait <= WINDOW_S => 3,
            _ => BEGINS,
        };
        if gap == BEGINS {
            previous = START;
        }
        let (message, pair, folded) = number(event, previous);
        let (rhythm, folded) = (previous_gap * GAPS as u8 + gap, folded && event.has_query());
        let step = Step { message, previous, pair, rhythm, folded, ..Step::default() };
        (previous, previous_gap, previous_time) = (message, gap, Some(event.time));
        step
    };
    trail.iter().map(step).collect()
}
