//! The result of a scan, for a worried person: the verdict, the load, who sends it, why, and what to do.

use std::io::{self, Write};

use botbuster_core::detector::Verdict;

use super::answers::{self, Answer};
use super::findings::Findings;
use super::rerun::Rerun;
use crate::incident::Incident;
use crate::render::words::{self, Story, Takers};
use crate::text::{counted, moment, percent};

const INCIDENTS_TOLD: usize = 2;
const INCIDENTS_LISTED: usize = 5;
const BOTNETS_SHOWN: usize = 4;
const LINE_WIDTH: usize = 110;

pub fn write(findings: &Findings, answers: &[Answer], rerun: &Rerun, out: &mut impl Write) -> io::Result<()> {
    let opening = findings.opening();
    writeln!(out, "{}", opening.headline)?;
    opening.details.iter().try_for_each(|detail| paragraph("", detail, out))?;
    if let Some(set) = &findings.largest_set {
        let (clients, end) = (counted(set.clients, "client"), moment(set.at));
        writeln!(out, "Its largest set has {clients}, in the window that ends {end}.")?;
        writeln!(out, "Per second: {}.", words::indicators(set.indicators))?;
    }
    let takers = findings.takers();
    takers.iter().try_for_each(|takers| account(takers, out))?;
    let (told, rest) = findings.told_and_rest(INCIDENTS_TOLD);
    told.iter().try_for_each(|incident| tell(incident, findings, out))?;
    list(&rest, out)?;
    advise(findings, answers, rerun, out)?;
    if !findings.incidents.is_empty() || takers.is_some() {
        writeln!(out)?;
    }
    findings.notes_for_people().iter().try_for_each(|note| paragraph("Note: ", note, out))?;
    writeln!(out, "{}", findings.what_was_read())
}

fn account(takers: &Takers, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\nWho takes the server's time")?;
    for sender in &takers.senders {
        paragraph(&format!("  {:>8}  {:11}  ", percent(sender.share), sender.behaviour), &sender.who, out)?;
    }
    takers.visitors.iter().chain(&takers.robots.search_engines).try_for_each(|line| paragraph("  ", line, out))?;
    if let Some((advice, lines)) = &takers.robots.others {
        paragraph("  ", advice, out)?;
        lines.iter().try_for_each(|line| writeln!(out, "     {line}"))?;
    }
    if let Some(advice) = takers.no_times {
        paragraph("  ", advice, out)?;
        words::TIMED_FORMATS.iter().try_for_each(|(server, line)| writeln!(out, "  {server:8} {line}"))?;
    }
    Ok(())
}

fn tell(incident: &Incident, findings: &Findings, out: &mut impl Write) -> io::Result<()> {
    let story = Story::from(incident);
    writeln!(out, "\n{}", story.title)?;
    row("Load", &story.load, out)?;
    for senders in &story.senders {
        row("Who", &senders.who, out)?;
        for (label, commonest) in [("Ask for", &senders.targets), ("Agent", &senders.agents)] {
            for (place, one) in commonest.iter().enumerate() {
                writeln!(out, "  {:8} {:11} {}", if place == 0 { label } else { "" }, one.share, one.name)?;
            }
        }
        for (place, evidence) in senders.evidence.iter().enumerate() {
            row(if place == 0 { "Why" } else { "" }, &evidence.to_string(), out)?;
        }
    }
    for botnet in findings.botnets.iter().filter(|botnet| incident.botnets.contains(&botnet.id)).take(BOTNETS_SHOWN) {
        row("Found", &format!("{}. {}", findings.botnet_title(botnet), words::botnet_found(botnet)), out)?;
    }
    story.caveats.iter().try_for_each(|caveat| row("Note", caveat, out))
}

/// Crowds are only counted: a long log may have dozens.
fn list(rest: &[&Incident], out: &mut impl Write) -> io::Result<()> {
    if rest.is_empty() {
        return Ok(());
    }
    writeln!(out, "\nAlso in the log")?;
    let (crowds, floods): (Vec<&Incident>, Vec<&Incident>) = rest.iter().partition(|one| one.verdict == Verdict::Crowd);
    floods.iter().take(INCIDENTS_LISTED).try_for_each(|flood| paragraph("  ", &words::one_line(flood), out))?;
    if let unlisted @ 1.. = floods.len().saturating_sub(INCIDENTS_LISTED) {
        writeln!(out, "  {}, which --output events lists.", counted(unlisted as u64, "lesser incident"))?;
    }
    if !crowds.is_empty() {
        writeln!(out, "  {} of people. Nobody is held for a crowd.", counted(crowds.len() as u64, "crowd"))?;
    }
    Ok(())
}

fn advise(findings: &Findings, answers: &[Answer], rerun: &Rerun, out: &mut impl Write) -> io::Result<()> {
    if answers.is_empty() {
        let Some(advice) = answers::without_answer(findings) else { return Ok(()) };
        writeln!(out, "\nWhat to do")?;
        return paragraph("  ", advice, out);
    }
    let is_over = findings.incidents.iter().all(|incident| incident.ended || incident.verdict == Verdict::Crowd);
    writeln!(out, "\nWhat to do{}", if is_over { ", if you expect it back" } else { "" })?;
    for (number, answer) in (1..).zip(answers) {
        writeln!(out, "{number}. {}:\n\n     {}\n", answer.title, answer.command)?;
        for item in &answer.items {
            if item.pattern.is_empty() {
                row(&item.name, &item.effect, out)?;
            } else {
                item.words.iter().try_for_each(|words| row(&item.name, words, out))?;
                writeln!(out, "  {:8} {}", if item.words.is_some() { "Where" } else { &item.name }, item.pattern)?;
                row("", &item.effect, out)?;
            }
        }
        row("Cost", &answer.costs.join(" "), out)?;
        writeln!(out, "  {:8} {}", "Undo", answer.undo)?;
        row("Or", &answer.otherwise, out)?;
        writeln!(out)?;
    }
    writeln!(out, "To see why one address is or is not held: {}", rerun.with("explain ADDRESS"))
}

fn row(label: &str, text: &str, out: &mut impl Write) -> io::Result<()> {
    paragraph(&format!("  {label:8} "), text, out)
}

/// Lines break only at spaces, so that a flag or a range can be copied.
fn paragraph(start: &str, text: &str, out: &mut impl Write) -> io::Result<()> {
    let indent = " ".repeat(start.len());
    let options = textwrap::Options::new(LINE_WIDTH)
        .initial_indent(start)
        .subsequent_indent(&indent)
        .break_words(false)
        .word_splitter(textwrap::WordSplitter::NoHyphenation);
    writeln!(out, "{}", textwrap::fill(text, options))
}
