//! Block lists, in the forms that firewalls and servers load.

use std::io::{self, Write};
use std::net::IpAddr;

use botbuster_core::Client;
use ipnet::IpNet;

/// The ports that the firewall lists close, so that nobody loses SSH.
pub const WEB_PORTS: [u16; 2] = [80, 443];
/// It hooks in before routing, so that it also covers a server in a container.
pub const BLOCK_CHAIN: &str = "type filter hook prerouting priority -150; policy accept;";
/// The most ports that one iptables rule takes.
const MULTIPORT: usize = 15;

/// The start of an nftables rule for TCP and UDP to `ports`.
pub fn port_match(ports: &[u16]) -> String {
    format!("meta l4proto {{ tcp, udp }} th dport {{ {} }}", joined(ports, ", "))
}

fn joined(ports: &[u16], separator: &str) -> String {
    ports.iter().map(u16::to_string).collect::<Vec<_>>().join(separator)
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
    /// Whether it is for a firewall, which closes only some ports.
    pub fn has_ports(self) -> bool {
        matches!(self, Self::Nftables | Self::Ipset)
    }

    /// Writes one entry for each client that is an address or a range. A host name is left out: loading it
    /// would ban whatever its owner makes it resolve to.
    pub fn write<'a>(
        self,
        clients: impl IntoIterator<Item = &'a Client>,
        ports: &[u16],
        out: &mut impl Write,
    ) -> io::Result<()> {
        let sets = Sets::new(clients);
        let mut all = sets.addresses4.iter().chain(&sets.ranges4).chain(&sets.ranges6);
        match self {
            Self::List | Self::Haproxy => all.try_for_each(|client| writeln!(out, "{client}")),
            Self::Nginx => all.try_for_each(|client| writeln!(out, "deny {client};")),
            Self::NginxGeo => all.try_for_each(|client| writeln!(out, "{client} 1;")),
            Self::Nftables => nftables(sets, ports, out),
            Self::Ipset => ipset(&sets, ports, out),
        }
    }
}

/// IPv4 ranges are kept apart: a set of single addresses loads faster, and ipset cannot change the type of one in use.
#[derive(Default)]
struct Sets<'a> {
    addresses4: Vec<&'a Client>,
    ranges4: Vec<&'a Client>,
    ranges6: Vec<&'a Client>,
}

impl<'a> Sets<'a> {
    fn new(clients: impl IntoIterator<Item = &'a Client>) -> Self {
        let mut sets = Self::default();
        for client in clients {
            match client.network() {
                Some((IpAddr::V4(_), 32)) => sets.addresses4.push(client),
                Some((IpAddr::V4(_), _)) => sets.ranges4.push(client),
                Some((IpAddr::V6(_), _)) => sets.ranges6.push(client),
                None => {}
            }
        }
        sets
    }
}

fn range(client: &Client) -> Option<IpNet> {
    client.network().and_then(|(address, prefix)| IpNet::new(address, prefix).ok())
}

/// Leaves out each range that lies in another, since nftables refuses a set whose intervals overlap.
fn outermost(mut clients: Vec<&Client>) -> Vec<&Client> {
    clients.sort_unstable_by_key(|client| client.network());
    clients.dedup_by(|later, kept| range(kept).zip(range(later)).is_some_and(|(kept, later)| kept.contains(&later)));
    clients
}

/// Replaces the table `inet botbuster` in one transaction.
fn nftables(sets: Sets<'_>, ports: &[u16], out: &mut impl Write) -> io::Result<()> {
    let sets = [
        ("banned4", "ip", "type ipv4_addr", sets.addresses4),
        ("ranges4", "ip", "type ipv4_addr; flags interval", outermost(sets.ranges4)),
        ("banned6", "ip6", "type ipv6_addr; flags interval", outermost(sets.ranges6)),
    ];
    writeln!(out, "table inet botbuster\ndelete table inet botbuster\ntable inet botbuster {{")?;
    for (name, _, kind, clients) in &sets {
        writeln!(out, "  set {name} {{\n    {kind}")?;
        if !clients.is_empty() {
            writeln!(out, "    elements = {{")?;
            clients.iter().try_for_each(|client| writeln!(out, "      {client},"))?;
            writeln!(out, "    }}")?;
        }
        writeln!(out, "  }}")?;
    }
    writeln!(out, "  chain block {{\n    {BLOCK_CHAIN}")?;
    for (name, family, ..) in &sets {
        writeln!(out, "    {} {family} saddr @{name} drop", port_match(ports))?;
    }
    writeln!(out, "  }}\n}}")
}

/// Fills spare sets and swaps them in, so that loading again replaces the list with no gap.
fn ipset(sets: &Sets<'_>, ports: &[u16], out: &mut impl Write) -> io::Result<()> {
    let sets = [
        ("botbuster4", "iptables", "hash:ip family inet", &sets.addresses4),
        ("botbuster4-ranges", "iptables", "hash:net family inet", &sets.ranges4),
        ("botbuster6", "ip6tables", "hash:net family inet6", &sets.ranges6),
    ];
    writeln!(out, "# A set blocks nothing by itself. After the first `ipset restore`, run these once:")?;
    for (name, program, ..) in sets {
        // Not INPUT, which traffic to a container's published port never passes.
        for some in ports.chunks(MULTIPORT) {
            let to_ports = format!("-p tcp -m multiport --dports {}", joined(some, ","));
            writeln!(out, "#   {program} -t raw -I PREROUTING {to_ports} -m set --match-set {name} src -j DROP")?;
        }
    }
    for (name, _, kind, clients) in sets {
        for set in [name, &format!("{name}-new")] {
            writeln!(out, "create {set} {kind} maxelem 16777216 -exist")?;
        }
        writeln!(out, "flush {name}-new")?;
        for client in clients {
            // It takes no /0, but takes the two halves.
            match range(client).filter(|range| range.prefix_len() == 0).and_then(|all| all.subnets(1).ok()) {
                Some(mut halves) => halves.try_for_each(|half| writeln!(out, "add {name}-new {half} -exist"))?,
                None => writeln!(out, "add {name}-new {client}")?,
            }
        }
        writeln!(out, "swap {name}-new {name}\ndestroy {name}-new")?;
    }
    Ok(())
}
