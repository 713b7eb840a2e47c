//! What a capture holds besides the floor control that was read, so that people are told of it.

use std::collections::BTreeMap;

/// After this many reasons, those that carry a number from the file share one warning.
const MAX_REASONS: usize = 40;

/// Why a packet was passed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Omission {
    #[strum(to_string = "floor control cut short by the snap length; capture again with `-s 0`")]
    TruncatedFloor,
    #[strum(to_string = "cut short by the snap length; capture again with `-s 0`")]
    Truncated,
    #[strum(to_string = "cut short by the switch that mirrored it; raise the ERSPAN session's MTU")]
    TruncatedByMirror,
    #[strum(to_string = "IP fragments, which are not reassembled")]
    Fragment,
    #[strum(to_string = "encrypted (SRTCP), and by its clear header floor control")]
    Encrypted,
    #[strum(to_string = "encrypted (IPsec ESP)")]
    Ipsec,
    #[strum(to_string = "floor control inside a protocol on UDP port {0}, which is not supported")]
    WrappedInUdp(u16),
    #[strum(to_string = "floor control inside a protocol other than UDP, which is not supported")]
    Wrapped,
    #[strum(to_string = "inside more than {0} tunnels")]
    TooDeep(usize),
    #[strum(to_string = "link type {0}, which is not supported")]
    LinkType(u16),
    #[strum(to_string = "EtherType {0:#06x}, which is not supported")]
    EtherType(u16),
    #[strum(to_string = "IP protocol {0}, which is not supported")]
    IpProtocol(u8),
    #[strum(to_string = "a form of {0} that is not supported")]
    Variant(&'static str),
    #[strum(to_string = "damaged headers")]
    Damaged,
    #[strum(to_string = "further reasons, too many to list")]
    Further,
    #[strum(to_string = "{0}")]
    Ordinary(Traffic),
}

/// What any capture has, and is worth a warning only if there is no floor control beside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Traffic {
    #[strum(to_string = "UDP that is not floor control, such as speech or SIP")]
    Udp,
    #[strum(to_string = "TCP or SCTP")]
    Stream,
    #[strum(to_string = "ICMP")]
    Icmp,
    #[strum(to_string = "the network's own protocols, such as ARP, spanning tree or routing")]
    Network,
    #[strum(to_string = "log entries or other records that are not network traffic")]
    NoPacket,
}

impl From<Traffic> for Omission {
    fn from(traffic: Traffic) -> Self {
        Self::Ordinary(traffic)
    }
}

/// How the reading of a capture went.
#[derive(Debug, Default)]
pub struct Summary {
    /// All of them, of any protocol.
    pub packets: u64,
    pub(super) has_floor_control: bool,
    /// Why reading stopped before the end of the file.
    pub(super) damage: Option<String>,
    omitted: BTreeMap<Omission, Run>,
}

#[derive(Debug)]
struct Run {
    first: u64,
    count: u64,
}

impl Summary {
    /// Notes that the latest packet was passed over.
    pub(super) fn omit(&mut self, mut omission: Omission) {
        use Omission::*;
        let is_numbered = matches!(
            omission,
            WrappedInUdp(_) | LinkType(_) | EtherType(_) | IpProtocol(_)
        );
        if is_numbered && self.omitted.len() >= MAX_REASONS && !self.omitted.contains_key(&omission)
        {
            omission = Further;
        }
        self.omitted
            .entry(omission)
            .or_insert(Run {
                first: self.packets,
                count: 0,
            })
            .count += 1;
    }

    /// One line for each sort of thing that could not be read. With no floor control, they account for every packet.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let is_notable = |omission: &Omission| {
            !self.has_floor_control || !matches!(omission, Omission::Ordinary(_))
        };
        let omitted = self
            .omitted
            .iter()
            .filter(move |(omission, _)| is_notable(omission))
            .map(|(omission, run)| {
                format!(
                    "{} skipped, first number {}: {omission}",
                    count(run.count, "packet"),
                    run.first
                )
            });
        omitted.chain(
            self.damage
                .iter()
                .map(|damage| format!("after {}, {damage}", count(self.packets, "packet"))),
        )
    }
}

/// A number with its noun.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
