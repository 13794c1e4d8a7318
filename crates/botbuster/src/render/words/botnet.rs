//! A botnet in a sentence. Nothing here holds the clients' text, since chat programs render it.

use crate::incident::Botnet;
use crate::text::{about_percent, counted, duration, grouped, moment, percent, roughly};

pub fn botnet_began(botnet: &Botnet) -> String {
    let (id, addresses) = (botnet.id, counted(botnet.clients, "address"));
    let (onset, share) = (moment(botnet.onset), percent(botnet.share));
    format!("Botnet {id} has been attacking since {onset}: {addresses} so far, {share} of the load.")
}

pub fn botnet_ended(botnet: &Botnet) -> String {
    let (id, addresses) = (botnet.id, counted(botnet.clients, "address"));
    format!("Botnet {id} has been silent since {}: {addresses} in all.", moment(botnet.last_seen))
}

/// `banned` leaves out the members that are exempt, or that an earlier botnet had.
pub fn botnet_title(botnet: &Botnet, banned: u64) -> String {
    let id = botnet.id;
    match botnet.clients.saturating_sub(banned) {
        0 => format!("Botnet {id}: {} to ban", counted(banned, "address")),
        _ if banned == 0 => format!("Botnet {id}: {}, spared or already listed", counted(botnet.clients, "address")),
        rest => format!(
            "Botnet {id}: {} to ban, and {} spared or already listed",
            counted(banned, "address"),
            grouped(rest)
        ),
    }
}

pub fn botnet_found(botnet: &Botnet) -> String {
    let (delay, share) = (duration(botnet.first_ban - botnet.onset), about_percent(botnet.share));
    format!("It was found after {delay}, and sent {share} of all requests.")
}

pub fn effect_of_bans(botnets: &[Botnet]) -> Option<String> {
    let stopped: u64 = botnets.iter().map(|botnet| botnet.after_ban.total()).sum();
    let sent: u64 = botnets.iter().map(|botnet| botnet.counts.requests).sum();
    (sent > 0).then(|| {
        format!(
            "Their members sent about {} requests. Banning each as soon as it was found would have stopped {} of those.",
            roughly(sent),
            about_percent(stopped as f64 / sent as f64)
        )
    })
}
