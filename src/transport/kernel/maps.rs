//! The structures of `forward.bpf.c`, octet for octet. Loading fails if a size differs.

use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, IpNumber};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::hops::Hop;
use super::{Flow, Listener};

pub const CHUNK: usize = 16;
pub const LOG: usize = 32;

/// A structure as a map takes it.
pub type KeyOctets = [u8; size_of::<FlowKey>()];
pub type FlowOctets = [u8; size_of::<FlowValue>()];
pub type ChunkOctets = [u8; size_of::<[ListenerValue; CHUNK]>()];

#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub struct FlowKey {
    addresses: [[u8; 16]; 2],
    ports: [[u8; 2]; 2],
    ssrc: [u8; 4],
    payload_type: u16,
    is_ipv6: u16,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FlowValue {
    pub packets: u32,
    pub failures: [u32; 2],
    pub id: u32,
    pub ifindex: u32,
    pub listeners: u32,
    pub worker: u32,
    pub interval: u32,
    pub spent: u64,
    pub first: ListenerValue,
    pub log: [Record; LOG],
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Record {
    pub at: u64,
    pub header: [u8; 8],
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ListenerValue {
    ifindex: u32,
    priority: u32,
    address_sum: [u8; 2],
    payload_type: u8,
    side: u8,
    padding: u32,
    headers: [u8; 64],
}

fn octets(address: SocketAddr) -> Vec<u8> {
    match address.ip() {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

/// The sum of RFC 1071, not yet complemented.
fn sum(octets: &[u8]) -> [u8; 2] {
    let add = |sum: u16, unit: &[u8; 2]| {
        let (sum, carry) = sum.overflowing_add(u16::from_be_bytes(*unit));
        sum + u16::from(carry)
    };
    octets.as_chunks().0.iter().fold(0, add).to_be_bytes()
}

fn padded<const N: usize>(octets: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| octets.get(index).copied().unwrap_or(0))
}

impl FlowKey {
    pub fn of(Flow { stream, to, .. }: &Flow) -> Self {
        Self {
            addresses: [stream.from, *to].map(|address| padded(&octets(address))),
            ports: [stream.from, *to].map(|address| address.port().to_be_bytes()),
            ssrc: stream.ssrc.to_be_bytes(),
            payload_type: stream.payload_type.into(),
            is_ipv6: to.is_ipv6().into(),
        }
    }
}

impl ListenerValue {
    /// With the headers that a socket would write. Like that, it forbids fragments, and so needs no identification.
    pub fn of(
        &Listener {
            side,
            egress,
            to,
            payload_type,
        }: &Listener,
        hop: &Hop,
    ) -> Self {
        const DONT_FRAGMENT: u8 = 0x40;
        let (class, udp, addresses) = (
            egress.class,
            IpNumber::UDP.0,
            [octets(egress.from), octets(to)].concat(),
        );
        let (ether_type, mut ip) = match to {
            SocketAddr::V4(_) => (
                EtherType::IPV4,
                vec![
                    0x45,
                    class,
                    0,
                    0,
                    0,
                    0,
                    DONT_FRAGMENT,
                    0,
                    egress.ttl,
                    udp,
                    0,
                    0,
                ],
            ),
            SocketAddr::V6(_) => (
                EtherType::IPV6,
                vec![0x60 | class >> 4, class << 4, 0, 0, 0, 0, udp, egress.ttl],
            ),
        };
        ip.extend(&addresses);
        if to.is_ipv4() {
            let so_far = sum(&ip);
            ip[10..12].copy_from_slice(&so_far);
        }
        let ports = [egress.from.port(), to.port()].map(u16::to_be_bytes);
        let headers = [
            &hop.neighbour[..],
            &hop.own,
            &ether_type.0.to_be_bytes(),
            &ip,
            ports.as_flattened(),
        ]
        .concat();
        Self {
            ifindex: hop.ifindex,
            priority: egress.priority,
            address_sum: sum(&addresses),
            payload_type,
            side: side as u8,
            padding: 0,
            headers: padded(&headers),
        }
    }

    pub fn chunk(listeners: &[Self]) -> ChunkOctets {
        let mut chunk = ChunkOctets::new_zeroed();
        chunk[..size_of_val(listeners)].copy_from_slice(listeners.as_bytes());
        chunk
    }
}
