//! The headers of tunnels and mirror sessions. Each function takes one off, and says what follows it.

use super::omissions::{Omission, Traffic};

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86DD;
/// 802.1Q, 802.1ad, and what was used before 802.1ad.
pub const VLAN_TAGS: [u16; 3] = [0x8100, 0x88A8, 0x9100];
const ERSPAN_I_OR_II: u16 = 0x88BE;
const ERSPAN_III: u16 = 0x22EB;

const GTP_U_PORT: u16 = 2152;
const G_PDU: u8 = 255;
/// The standard's, and the default of Linux.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const GENEVE_PORT: u16 = 6081;
const IPSEC_PORT: u16 = 4500;

pub enum Layer {
    Ethernet,
    /// Whatever this number stands for.
    EtherType(u16),
    /// The header of type II or III.
    Erspan,
    /// Of either version.
    Ip,
}

/// Why there is no next layer.
pub enum Fault {
    /// The frame ends within a header.
    Short,
    Other(Omission),
}

impl<T: Into<Omission>> From<T> for Fault {
    fn from(reason: T) -> Self {
        Self::Other(reason.into())
    }
}

pub fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Fault> {
    let (&header, content) = rest.split_first_chunk().ok_or(Fault::Short)?;
    *rest = content;
    Ok(header)
}

/// RFC 2784, with the key and the sequence number of RFC 2890.
pub fn gre(rest: &mut &[u8]) -> Result<Layer, Fault> {
    const CHECKSUM: u8 = 0x80;
    const ROUTING: u8 = 0x40;
    const KEY: u8 = 0x20;
    const SEQUENCE: u8 = 0x10;
    let [flags, version, high, low] = take(rest)?;
    if flags & ROUTING != 0 || version & 7 != 0 {
        return Err(Omission::Variant("GRE").into());
    }
    let words = (flags & (CHECKSUM | KEY | SEQUENCE)).count_ones() as usize;
    rest.split_off(..4 * words).ok_or(Fault::Short)?;
    match u16::from_be_bytes([high, low]) {
        // Type I has no header of its own, and is known by having no sequence number.
        ERSPAN_I_OR_II if flags & SEQUENCE == 0 => Ok(Layer::Ethernet),
        ERSPAN_I_OR_II | ERSPAN_III => Ok(Layer::Erspan),
        // A keep-alive.
        0 => Err(Traffic::Network.into()),
        ether_type => Ok(Layer::EtherType(ether_type)),
    }
}

/// draft-foschiano-erspan-03. It also says whether the switch cut the mirrored frame short.
pub fn erspan(rest: &mut &[u8]) -> Result<(Layer, bool), Fault> {
    let [version, _, flags, ..] = take::<8>(rest)?;
    let inner = match version >> 4 {
        1 => Some(Layer::Ethernet),
        2 => {
            let [_, _, frame_type, options] = take(rest)?;
            if options & 1 != 0 {
                // The platform's own subheader.
                take::<8>(rest)?;
            }
            match (frame_type >> 2) & 0x1F {
                0 => Some(Layer::Ethernet),
                2 => Some(Layer::Ip),
                _ => None,
            }
        }
        _ => None,
    };
    Ok((inner.ok_or(Omission::Variant("ERSPAN"))?, flags & 0x04 != 0))
}

/// A label stack (RFC 3032). It does not say what it carries: IP, or Ethernet (RFC 4448), perhaps after a control word.
pub fn mpls(rest: &mut &[u8]) -> Result<Layer, Fault> {
    while take::<4>(rest)?[2] & 1 == 0 {}
    match rest.first().ok_or(Fault::Short)? >> 4 {
        0 if rest.get(4..).is_some_and(looks_like_ethernet) => {
            take::<4>(rest).map(|_| Layer::Ethernet)
        }
        // An Ethernet address can start with any digit, so this comes before the IP version.
        _ if looks_like_ethernet(rest) => Ok(Layer::Ethernet),
        4 | 6 => Ok(Layer::Ip),
        _ => Err(Omission::Variant("MPLS").into()),
    }
}

/// Whether an EtherType stands in its place, with the start of IPv4, IPv6 or ARP after it.
fn looks_like_ethernet(frame: &[u8]) -> bool {
    let words = frame.get(12..).unwrap_or_default().as_chunks().0;
    let untagged = words
        .iter()
        .find(|&&[high, low, _, _]| !VLAN_TAGS.contains(&u16::from_be_bytes([high, low])));
    matches!(
        untagged,
        Some([0x08, 0x00, 0x45, _] | [0x86, 0xDD, 0x60..=0x6F, _] | [0x08, 0x06, 0, 1])
    )
}

/// What a UDP datagram carries, if it is a tunnel's. A port alone does not settle that, since a call may use any.
pub fn in_udp(from: u16, to: u16, payload: &[u8]) -> Result<Option<(Layer, &[u8])>, Fault> {
    Ok(match *payload {
        [0x30..=0x37, G_PDU, ..] if [from, to].contains(&GTP_U_PORT) => {
            gtp_u(payload).map(|ip| (Layer::Ip, ip))
        }
        // RFC 7348, perhaps with a group policy. The second octet tells that from RTCP.
        [0x08 | 0x88, ..192, _, _, _, _, _, _, ref frame @ ..] if VXLAN_PORTS.contains(&to) => {
            Some((Layer::Ethernet, frame))
        }
        // RFC 8926.
        [words @ ..0x40, _, high, low, _, _, _, _, ref rest @ ..] if to == GENEVE_PORT => {
            let content = rest.get(4 * usize::from(words)..);
            content.map(|content| (Layer::EtherType(u16::from_be_bytes([high, low])), content))
        }
        // RFC 3948. Key exchange starts with zeros. What starts like RTP or RTCP is left to be judged as that.
        [first, _, _, _, _, _, _, _, ..]
            if [from, to].contains(&IPSEC_PORT) && first >> 6 != 2 && payload[..4] != [0; 4] =>
        {
            return Err(Omission::Ipsec.into());
        }
        _ => None,
    })
}

/// The IP packet in a G-PDU (TS 29.281 5.1), after any extension headers.
fn gtp_u(payload: &[u8]) -> Option<&[u8]> {
    let (&[flags, ..], mut rest) = payload.split_first_chunk::<8>()?;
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
