//! Whole and followed files give their requests in one order: that of a plain model.

use std::convert::Infallible;
use std::path::PathBuf;

use botbuster_logs::{Follower, Options, Request, Start, in_chunks, read};
use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, RngSeed, TestRng};

const NOON: i64 = 1_772_452_800;

#[derive(Clone, Copy, Debug)]
struct Line {
    /// How far the log's clock moves. It often stands still, so that logs tie.
    step: i64,
    /// How wrong this line's time is.
    error: i64,
    /// The length of a comment after it. A long one ends a block, in other places for each way of reading.
    comment: usize,
}

fn line() -> impl Strategy<Value = Line> {
    let error = prop_oneof![30 => Just(0), 8 => -3..3_i64, 1 => Just(1_000_000), 1 => Just(-1_000_000)];
    let comment = prop_oneof![15 => Just(0), 1 => 60_000..700_000_usize];
    (0..2_i64, error, comment).prop_map(|(step, error, comment)| Line { step, error, comment })
}

struct Log {
    text: String,
    times: Vec<i64>,
}

fn log(file: usize, lines: &[Line]) -> Log {
    let (mut text, mut times, mut clock) = (String::new(), Vec::new(), NOON);
    for (number, line) in lines.iter().enumerate() {
        // A whole file that begins by going back in time is sorted, which a growing one cannot be.
        let (step, error) = if number < 3 { (1, 0) } else { (line.step, line.error) };
        clock += step;
        times.push(clock + error);
        let time = jiff::Timestamp::from_second(clock + error).unwrap().strftime("%d/%b/%Y:%T +0000");
        text += &format!("203.0.113.7 - - [{time}] \"GET /{file}/{number} HTTP/1.1\" 200 5\n");
        text += &format!("{}\n", "#".repeat(line.comment));
    }
    Log { text, times }
}

/// One request at a time, from the first of the logs whose next five lines hold the earliest time.
fn model(logs: &[Log]) -> Vec<String> {
    let (mut given, mut targets) = (vec![0; logs.len()], Vec::new());
    loop {
        let turn = |file: usize| Some((logs[file].times[given[file]..].iter().take(5).min()?, file));
        let Some((_, file)) = (0..logs.len()).filter_map(turn).min() else { return targets };
        targets.push(format!("/{file}/{}", given[file]));
        given[file] += 1;
    }
}

fn note(targets: &mut Vec<String>, requests: &[Request<'_>]) -> Result<(), Infallible> {
    targets.extend(requests.iter().map(|request| String::from_utf8_lossy(request.target).into()));
    Ok(())
}

fn whole(paths: &[PathBuf]) -> Vec<String> {
    let mut targets = Vec::new();
    let Ok(outcomes) = read(paths, &Options::default(), &Default::default(), |requests| note(&mut targets, requests));
    assert_eq!(outcomes.len(), paths.len());
    targets
}

/// With `restart`, a new follower resumes after each parcel.
fn followed(paths: &[PathBuf], restart: bool) -> Vec<String> {
    let patterns: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
    let follow = |start| Follower::new(patterns.clone(), Options::default(), start);
    let (mut follower, mut targets) = (follow(Start::Beginning), Vec::new());
    loop {
        let parcel = follower.poll();
        if parcel.is_empty() {
            return targets;
        }
        let Ok(()) = in_chunks(&parcel, |requests| note(&mut targets, requests));
        if restart {
            follower = follow(Start::Resume(patterns.clone(), follower.positions()));
        }
    }
}

fn check(files: &[Vec<Line>]) -> Result<(), TestCaseError> {
    let folder = tempfile::tempdir().unwrap();
    let logs: Vec<Log> = files.iter().enumerate().map(|(file, lines)| log(file, lines)).collect();
    let mut paths: Vec<PathBuf> = (0..logs.len()).map(|file| folder.path().join(format!("{file:02}.log"))).collect();
    paths.iter().zip(&logs).for_each(|(path, log)| std::fs::write(path, &log.text).unwrap());
    // The order in which files are named must make no difference.
    paths.reverse();
    let expected = model(&logs);
    prop_assert!(whole(&paths) == expected, "whole");
    prop_assert!(followed(&paths, false) == expected, "followed");
    prop_assert!(followed(&paths, true) == expected, "followed with restarts");
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 100, ..ProptestConfig::with_cases(40) })]

    /// More than 16 files are not all kept open.
    #[test]
    fn whole_and_followed_files_give_one_order(files in prop::collection::vec(prop::collection::vec(line(), 0..40), 1..20)) {
        check(&files)?;
    }
}

/// The first parcel is 8,192 requests, and so ends among lines that have a block each.
#[test]
fn a_restart_keeps_the_order_while_the_lookahead_spans_blocks() {
    let line = |number| Line { step: 1, error: 0, comment: if (4092..4100).contains(&number) { 1_048_500 } else { 0 } };
    let lines: Vec<Line> = (0..4200).map(line).collect();
    check(&[lines.clone(), lines]).unwrap();
}

/// Request `number` is sent at that many seconds after noon, and is the only one for its target.
fn text(numbers: &[i64]) -> String {
    let line = |number: &i64| {
        let time = jiff::Timestamp::from_second(NOON + number).unwrap().strftime("%d/%b/%Y:%T +0000");
        format!("203.0.113.7 - - [{time}] \"GET /{number} HTTP/1.1\" 200 5\n")
    };
    numbers.iter().map(line).collect()
}

fn written(folder: &tempfile::TempDir, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    path
}

const REQUESTS: i64 = 20_000;

fn in_order() -> Vec<String> {
    (0..REQUESTS).map(|number| format!("/{number}")).collect()
}

fn ordered_by(mut key: impl FnMut(i64, i64) -> i64) -> String {
    let (mut numbers, mut rng): (Vec<i64>, _) =
        ((0..REQUESTS).collect(), TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    numbers.sort_by_cached_key(|&number| key(number, rng.next_u32().into()));
    text(&numbers)
}

#[test]
fn slow_requests_and_joined_logs_are_put_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let slow = |longest| ordered_by(|number, luck| number + if luck % 7 == 0 { luck % longest } else { 0 });
    for log in [slow(30), slow(60), slow(600), ordered_by(|_, luck| luck % 2)] {
        let packed = zstd::encode_all(log.as_bytes(), 1).unwrap();
        assert!(whole(&[written(&folder, "plain", log)]) == in_order());
        assert!(whole(&[written(&folder, "packed", packed)]) == in_order());
    }
}

/// Many files leave each so little room that it slides, and that only a probe finds the joint.
#[test]
fn order_is_restored_in_files_that_are_larger_than_their_room() {
    let folder = tempfile::tempdir().unwrap();
    let mut paths: Vec<_> = (0..99).map(|number| written(&folder, &number.to_string(), "")).collect();
    paths.push(folder.path().join("log"));
    for log in [ordered_by(|number, luck| number + luck % 60), ordered_by(|_, luck| luck % 2)] {
        written(&folder, "log", log);
        assert!(whole(&paths) == in_order());
    }
}

#[test]
fn a_followed_file_that_begins_out_of_order_is_sorted_across_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let others: Vec<i64> = (REQUESTS / 2..2 * REQUESTS).collect();
    let mut both: Vec<i64> = (0..REQUESTS).chain(others.iter().copied()).collect();
    both.sort_unstable();
    let expected: Vec<String> = both.iter().map(|number| format!("/{number}")).collect();
    for log in [ordered_by(|_, luck| luck), ordered_by(|number, _| -number), ordered_by(|_, luck| luck % 2)] {
        let paths = [written(&folder, "a", log), written(&folder, "b", text(&others).replace(".7 ", ".8 "))];
        assert!(followed(&paths, false) == expected && followed(&paths, true) == expected);
    }
}

#[test]
fn a_request_in_the_logs_of_both_a_proxy_and_its_server_is_read_once() {
    let folder = tempfile::tempdir().unwrap();
    let passed_on: Vec<i64> = (0..REQUESTS).step_by(3).collect();
    let paths =
        [written(&folder, "proxy", ordered_by(|number, _| number)), written(&folder, "server", text(&passed_on))];
    let (mut targets, expected) = (whole(&paths), in_order());
    assert!(targets.len() < expected.len() + 50 && targets.ends_with(&expected[200..]));
    targets.dedup();
    assert!(targets == expected);

    let patterns = paths.iter().map(|path| path.display().to_string()).collect();
    let mut follower = Follower::new(patterns, Options::default(), Start::Beginning);
    follower.poll();
    assert!(matches!(&follower.troubles[..], [(path, why)] if path.ends_with("server") && why.contains("twice")));
}

#[test]
fn a_flood_of_one_page_on_two_servers_is_no_copy() {
    let folder = tempfile::tempdir().unwrap();
    let log = text(&(0..1000).collect::<Vec<_>>());
    let log: String =
        log.lines().map(|line| format!("{}GET / HTTP/1.1\" 200 5\n", line.split("GET").next().unwrap())).collect();
    assert_eq!(whole(&[written(&folder, "a", &log), written(&folder, "b", &log)]).len(), 2000);
}
