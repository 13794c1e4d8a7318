//! Random sequences of writes, rotations and kills, against a model: every line once.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use botbuster_logs::{Follower, Options, Position, Start};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Clone, Copy, Debug)]
enum Step {
    Write(u32),
    /// A line whose second half comes with the next step.
    WriteHalf,
    /// The server goes on writing to the renamed file until it is told to reopen.
    Rename,
    Reopen,
    CopyTruncate,
    Compress,
    Poll,
    Save,
    Kill,
}

struct World {
    folder: tempfile::TempDir,
    server: File,
    append: bool,
    written: u32,
    half: String,
    rotated: Vec<String>,
    follower: Follower,
    seen: Vec<u32>,
    saved: Saved,
}

#[derive(Default)]
struct Saved {
    positions: Vec<Position>,
    seen: usize,
}

fn line(number: u32) -> String {
    let time = jiff::Timestamp::from_second(1_772_452_800 + i64::from(number)).unwrap().strftime("%d/%b/%Y:%T +0000");
    format!("203.0.113.7 - - [{time}] \"GET /{number} HTTP/1.1\" 200 5\n")
}

fn drain(follower: &mut Follower) -> Vec<u32> {
    let mut numbers = Vec::new();
    for (batch, range) in std::iter::from_fn(|| Some(follower.poll()).filter(|parcel| !parcel.is_empty())).flatten() {
        numbers
            .extend(range.map(|index| str::from_utf8(&batch.get(index).target[1..]).unwrap().parse::<u32>().unwrap()));
    }
    numbers
}

impl World {
    fn new(append: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("access.log");
        let mut follower = Follower::new(vec![path.display().to_string()], Options::default(), Start::RecentPast);
        assert!(follower.poll().is_empty());
        let server = File::options().create(true).truncate(false).write(true).append(append).open(path).unwrap();
        let (half, rotated, seen, saved) = Default::default();
        Self { folder, server, append, written: 0, half, rotated, follower, seen, saved }
    }

    fn path(&self, suffix: &str) -> PathBuf {
        self.folder.path().join(format!("access.log{suffix}"))
    }

    fn write(&mut self, lines: u32) {
        let text: String = (self.written..self.written + lines).map(line).collect();
        self.written += lines;
        self.server.write_all((std::mem::take(&mut self.half) + &text).as_bytes()).unwrap();
    }

    /// Shifts the numbers as logrotate does, and returns the name that is left free.
    fn make_room(&mut self) -> PathBuf {
        self.write(0);
        for (index, ending) in self.rotated.iter().enumerate().rev() {
            let name = |number: usize| self.path(&format!(".{number}{ending}"));
            fs::rename(name(index + 1), name(index + 2)).unwrap();
        }
        self.rotated.insert(0, String::new());
        self.path(".1")
    }

    fn apply(&mut self, step: Step) {
        let named = self.path("").exists();
        match step {
            Step::Write(lines) => self.write(lines),
            Step::WriteHalf => {
                self.write(0);
                let mut text = line(self.written);
                (self.half, self.written) = (text.split_off(50), self.written + 1);
                self.server.write_all(text.as_bytes()).unwrap();
            }
            Step::Rename if named => fs::rename(self.path(""), self.make_room()).unwrap(),
            Step::Reopen if !named => {
                self.write(0);
                self.server =
                    File::options().create_new(true).write(true).append(self.append).open(self.path("")).unwrap();
            }
            Step::CopyTruncate if named => {
                fs::copy(self.path(""), self.make_room()).unwrap();
                self.server.set_len(0).unwrap();
            }
            Step::Compress if named && self.rotated.first().is_some_and(String::is_empty) => {
                let mut packed =
                    flate2::write::GzEncoder::new(File::create(self.path(".1.gz")).unwrap(), Default::default());
                packed.write_all(&fs::read(self.path(".1")).unwrap()).unwrap();
                packed.finish().unwrap();
                fs::remove_file(self.path(".1")).unwrap();
                self.rotated[0] = ".gz".into();
            }
            Step::Poll => self.seen.extend(drain(&mut self.follower)),
            Step::Save => self.saved = Saved { positions: self.follower.positions(), seen: self.seen.len() },
            Step::Kill => {
                let patterns = vec![self.path("").display().to_string()];
                self.follower = Follower::new(
                    patterns.clone(),
                    Options::default(),
                    Start::Resume(patterns, self.saved.positions.clone()),
                );
                self.seen.truncate(self.saved.seen);
            }
            _ => {}
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(400) })]

    #[test]
    fn no_line_is_lost_or_given_twice(append: bool, steps in prop::collection::vec(prop_oneof![
        (1..40_u32).prop_map(Step::Write),
        prop::sample::select(&[Step::WriteHalf, Step::Rename, Step::Reopen, Step::CopyTruncate, Step::Compress][..]),
        prop::sample::select(&[Step::Poll, Step::Poll, Step::Save, Step::Kill][..]),
    ], 1..50)) {
        let mut world = World::new(append);
        steps.into_iter().chain([Step::Write(1), Step::Poll]).for_each(|step| world.apply(step));
        world.seen.sort_unstable();
        prop_assert_eq!(world.seen, (0..world.written).collect::<Vec<_>>());
    }
}

fn follow(folder: &tempfile::TempDir, pattern: &str, start: Start) -> Follower {
    Follower::new(vec![folder.path().join(pattern).display().to_string()], Options::default(), start)
}

#[test]
fn a_link_that_moves_is_followed_and_its_old_target_finished() {
    let folder = tempfile::tempdir().unwrap();
    let [link, old, new] = ["current", "monday", "tuesday"].map(|name| folder.path().join(name));
    fs::write(&old, line(0)).unwrap();
    std::os::unix::fs::symlink(&old, &link).unwrap();
    let mut follower = follow(&folder, "current", Start::Beginning);
    assert_eq!(drain(&mut follower), [0]);
    let resume = Start::Resume(vec![link.display().to_string()], follower.positions());
    fs::write(&old, line(0) + &line(1)).unwrap();
    fs::write(&new, line(2)).unwrap();
    fs::remove_file(&link).and_then(|()| std::os::unix::fs::symlink(&new, &link)).unwrap();
    assert_eq!([drain(&mut follower), drain(&mut follow(&folder, "current", resume))], [[1, 2], [1, 2]]);
}

#[test]
fn a_glob_is_merged_by_time_and_can_be_left_in_the_middle_of_a_block() {
    let folder = tempfile::tempdir().unwrap();
    for (name, first) in [("a.log", 0), ("b.log", 1)] {
        fs::write(folder.path().join(name), (first..40_000).step_by(2).map(line).collect::<String>()).unwrap();
    }
    let mut follower = follow(&folder, "*.log", Start::Beginning);
    let given: usize = follower.poll().iter().map(|(_, range)| range.len()).sum();
    assert!(follower.backlog() > 0 && follower.waiting_since().is_some());
    let resume = Start::Resume(vec![folder.path().join("*.log").display().to_string()], follower.positions());
    assert_eq!(drain(&mut follow(&folder, "*.log", resume)), (given as u32..40_000).collect::<Vec<_>>());
}

#[test]
fn the_recent_past_is_read_at_first_and_no_more() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.log.1"), line(99_999)).unwrap();
    fs::write(folder.path().join("a.log"), (0..20_000).map(line).collect::<String>()).unwrap();
    let seen = drain(&mut follow(&folder, "a.log", Start::RecentPast));
    assert!((1800..6000).contains(&seen.len()) && seen.last() == Some(&19_999), "{}", seen.len());
}
