//! Block lists, in the forms that firewalls and servers load.

use std::io::{self, Write};

use botbuster_core::Client;

/// The ports that the firewall lists close, so that nobody loses SSH.
pub const WEB_PORTS: [u16; 2] = [80, 443];
/// It hooks in before routing, so that it also covers a server in a container.
pub const BLOCK_CHAIN: &str = "type filter hook prerouting priority -150; policy accept;";

/// The start of an nftables rule for TCP and UDP to `ports`.
pub fn port_match(ports: &[u16]) -> String {
    let ports: Vec<String> = ports.iter().map(u16::to_string).collect();
    format!("meta l4proto {{ tcp, udp }} th dport {{ {} }}", ports.join(", "))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ListFormat {
    List,
    Nftables,
    Ipset,
    Nginx,
    Haproxy,
    /// Lines for an nginx `geo` block.
    #[serde(rename = "nginx-geo")]
    NginxGeo,
}

impl ListFormat {
    /// Writes one entry for each client that is an address. A host name is left out: loading it
    /// would ban whatever its owner makes it resolve to.
    pub fn write<'a>(self, clients: impl IntoIterator<Item = &'a Client>, out: &mut impl Write) -> io::Result<()> {
        let addresses = clients.into_iter().filter_map(|client| Some((client, client.network()?.0.is_ipv4())));
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        addresses.for_each(|(client, is_v4)| if is_v4 { v4.push(client) } else { v6.push(client) });
        let mut all = v4.iter().chain(&v6);
        match self {
            Self::List | Self::Haproxy => all.try_for_each(|client| writeln!(out, "{client}")),
            Self::Nginx => all.try_for_each(|client| writeln!(out, "deny {client};")),
            Self::NginxGeo => all.try_for_each(|client| writeln!(out, "{client} 1;")),
            Self::Nftables => nftables(&v4, &v6, out),
            Self::Ipset => ipset("botbuster4", "hash:ip family inet", &v4, out)
                .and_then(|()| ipset("botbuster6", "hash:net family inet6", &v6, out)),
        }
    }
}

/// Replaces the table `inet botbuster` in one transaction.
fn nftables(v4: &[&Client], v6: &[&Client], out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "table inet botbuster\ndelete table inet botbuster\ntable inet botbuster {{")?;
    for (name, kind, clients) in [("banned4", "type ipv4_addr", v4), ("banned6", "type ipv6_addr; flags interval", v6)]
    {
        writeln!(out, "  set {name} {{\n    {kind}")?;
        if !clients.is_empty() {
            writeln!(out, "    elements = {{")?;
            clients.iter().try_for_each(|client| writeln!(out, "      {client},"))?;
            writeln!(out, "    }}")?;
        }
        writeln!(out, "  }}")?;
    }
    writeln!(out, "  chain block {{\n    {BLOCK_CHAIN}")?;
    for (family, set) in [("ip", "banned4"), ("ip6", "banned6")] {
        writeln!(out, "    {} {family} saddr @{set} drop", port_match(&WEB_PORTS))?;
    }
    writeln!(out, "  }}\n}}")
}

/// Fills a spare set and swaps it in, so that loading again replaces the list with no gap.
fn ipset(name: &str, kind: &str, clients: &[&Client], out: &mut impl Write) -> io::Result<()> {
    for set in [name, &format!("{name}-new")] {
        writeln!(out, "create {set} {kind} maxelem 16777216 -exist")?;
    }
    writeln!(out, "flush {name}-new")?;
    clients.iter().try_for_each(|client| writeln!(out, "add {name}-new {client}"))?;
    writeln!(out, "swap {name}-new {name}\ndestroy {name}-new")
}
