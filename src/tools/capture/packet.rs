//! From a frame to the UDP datagram in it, through link layers, IP and GTP-U.

use std::net::SocketAddr;

use etherparse::{IpNumber, LaxIpSlice, UdpHeader};
use pcap_file::DataLink;

use super::Omission;
use super::content::names_floor_control;
use super::file::Frame;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86DD;
/// 802.1Q, 802.1ad, and what was used before 802.1ad.
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88A8, 0x9100];
/// `AF_INET`, and `AF_INET6` of Linux, Windows, NetBSD, FreeBSD and macOS.
const IP_FAMILIES: [u32; 6] = [2, 10, 23, 24, 28, 30];

const GTP_U_PORT: u16 = 2152;
const G_PDU: u8 = 255;
const MAX_TUNNELS: usize = 4;

pub struct Udp<'a> {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

/// The innermost UDP datagram, if it is all there. `None` for other traffic.
pub fn udp<'a>(frame: &Frame<'a>) -> Result<Option<Udp<'a>>, Omission> {
    let short = if frame.is_cut { Omission::Truncated } else { Omission::Damaged };
    let Some(mut packet) = ip_packet(frame, short)? else { return Ok(None) };
    for _ in 0..=MAX_TUNNELS {
        let (ip, fault) = LaxIpSlice::from_slice(packet).map_err(|_| short)?;
        match (ip.payload().ip_number, fault) {
            (_, Some(_)) => return Err(short),
            (IpNumber::UDP, _) if ip.is_fragmenting_payload() => return Err(Omission::Fragment),
            (IpNumber::UDP, _) => {}
            _ => return Ok(None),
        }
        let (header, rest) = UdpHeader::from_slice(ip.payload().payload).map_err(|_| short)?;
        let length = usize::from(header.length).checked_sub(UdpHeader::LEN).ok_or(Omission::Damaged)?;
        let payload = &rest[..length.min(rest.len())];
        let is_tunnel = [header.source_port, header.destination_port].contains(&GTP_U_PORT);
        match tunnelled(payload).filter(|_| is_tunnel) {
            Some(inner) => packet = inner,
            None if payload.len() == length => {
                let from = SocketAddr::new(ip.source_addr(), header.source_port);
                let to = SocketAddr::new(ip.destination_addr(), header.destination_port);
                return Ok(Some(Udp { from, to, payload }));
            }
            None if frame.is_cut && names_floor_control(payload) => return Err(Omission::TruncatedFloor),
            None => return Err(short),
        }
    }
    Err(Omission::Damaged)
}

/// Takes off the link layer. `short` is the fault of a frame that ends within it.
fn ip_packet<'a>(frame: &Frame<'a>, short: Omission) -> Result<Option<&'a [u8]>, Omission> {
    let (ether_type_at, header) = match frame.link {
        DataLink::ETHERNET => (12, 14),
        DataLink::LINUX_SLL => (14, 16),
        DataLink::LINUX_SLL2 => (0, 20),
        // Some systems write their own number for raw IP.
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 | DataLink::Unknown(12 | 14) => return Ok(Some(frame.data)),
        DataLink::NULL | DataLink::LOOP => {
            // The family is in the byte order of the machine that captured it.
            let (&family, packet) = frame.data.split_first_chunk().ok_or(short)?;
            let family = u32::from_be_bytes(family).min(u32::from_le_bytes(family));
            return Ok(IP_FAMILIES.contains(&family).then_some(packet));
        }
        other => return Err(Omission::LinkType(u32::from(other) as u16)),
    };
    let (header, mut rest) = frame.data.split_at_checked(header).ok_or(short)?;
    let mut ether_type = u16::from_be_bytes([header[ether_type_at], header[ether_type_at + 1]]);
    while VLAN_TAGS.contains(&ether_type) {
        let (&[_, _, high, low], inner) = rest.split_first_chunk().ok_or(short)?;
        (ether_type, rest) = (u16::from_be_bytes([high, low]), inner);
    }
    Ok(matches!(ether_type, IPV4 | IPV6).then_some(rest))
}

/// The IP packet in a GTP-U G-PDU (TS 29.281 5.1), after any extension headers.
fn tunnelled(payload: &[u8]) -> Option<&[u8]> {
    let (&[flags @ 0x30..=0x37, G_PDU, ..], mut rest) = payload.split_first_chunk::<8>()? else { return None };
    if flags & 0x07 != 0 {
        let optional = rest.split_off(..4)?;
        let mut next = if flags & 0x04 != 0 { optional[3] } else { 0 };
        while next != 0 {
            let words = usize::from(*rest.first()?);
            next = *rest.split_off(..4 * words)?.last()?;
        }
    }
    matches!(rest.first()? >> 4, 4 | 6).then_some(rest)
}
