//! From a datagram to the messages in it (TS 24.380 8.1, RFC 3550 6.1).

use bytes::BytesMut;

use super::codes::id;
use super::field::is_possible_length;
use super::message::{APP, HEADER, NAME, Span, VERSION_2};
use super::{Kind, Message, TrackInfoLength};

const VERSION_MASK: u8 = 0xC0;
const PADDING_BIT: u8 = 0x20;
const SUBTYPE_MASK: u8 = 0x1F;

/// Why bytes are no floor control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message says what it means")]
pub enum Malformed {
    #[error("it is not RTCP of version 2")]
    NotRtcp,
    #[error("the RTCP length does not fit the datagram")]
    BadLength,
    #[error("the RTCP padding count does not fit the packet")]
    BadPadding,
    #[error("it holds no APP packet named MCPT")]
    NotFloorControl,
    #[error("subtype {0} is not defined")]
    UnknownSubtype(u8),
    #[error("field {0} runs past the end of the message")]
    FieldOverrun(u8),
    #[error("it has more than one Track Info, so its path is in doubt")]
    RepeatedTrackInfo,
    #[error("no known field has a possible length: a private layout under the name MCPT")]
    PrivateLayout,
}

/// Reads every floor control message in a datagram, and passes over other RTCP packets. The result is never empty.
///
/// A datagram whose packets are badly framed gives one error and no message. `peer` is how the sender is known to
/// count Track Info's length, which matters only where a message can be read in two ways.
pub fn parse_datagram(datagram: &[u8], peer: TrackInfoLength) -> Vec<Result<Message, Malformed>> {
    let mut rest = datagram;
    let mut messages = Vec::new();
    loop {
        match take_packet(&mut rest) {
            Ok(packet) if packet[1] == APP && packet.get(8..HEADER) == Some(NAME) => {
                messages.push(parse(packet, peer))
            }
            Ok(_) => {}
            Err(malformed) => return vec![Err(malformed)],
        }
        if is_zero(rest) {
            break;
        }
    }
    if messages.is_empty() {
        messages.push(Err(Malformed::NotFloorControl));
    }
    messages
}

pub(super) fn take_packet<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    match **rest {
        [first, 192..=223, high, low, ..] if first & VERSION_MASK == VERSION_2 => {
            let size = 4 * (usize::from(u16::from_be_bytes([high, low])) + 1);
            rest.split_off(..size).ok_or(Malformed::BadLength)
        }
        _ => Err(Malformed::NotRtcp),
    }
}

fn parse(packet: &[u8], peer: TrackInfoLength) -> Result<Message, Malformed> {
    let subtype = packet[0] & SUBTYPE_MASK;
    let kind = Kind::of_subtype(subtype).ok_or(Malformed::UnknownSubtype(subtype))?;
    let packet = unpad(packet)?;
    // A field that runs past the end is ignored (8.1.4), but only if no reading of the Track Info fits them all.
    let (end, track_info_size) = match frame(packet, peer, Overrun::IsAFault) {
        Err(Malformed::FieldOverrun(_)) => frame(packet, peer, Overrun::EndsTheFields)?,
        framed => framed?,
    };
    let mut bytes = BytesMut::from(&packet[..end]);
    bytes[0] &= !PADDING_BIT;
    let message = Message::assemble(kind, bytes, track_info_size);
    let possible = message
        .spans()
        .filter_map(|span| is_possible_length(span.id, span.value.len()))
        .max();
    if possible == Some(false) {
        Err(Malformed::PrivateLayout)
    } else {
        Ok(message)
    }
}

/// Takes off RTCP padding. A count that is no multiple of 4 reaches into the last field's own padding, which stays.
fn unpad(packet: &[u8]) -> Result<&[u8], Malformed> {
    if packet[0] & PADDING_BIT == 0 {
        return Ok(packet);
    }
    match usize::from(packet[packet.len() - 1]) {
        count if count == 0 || count > packet.len() - HEADER => Err(Malformed::BadPadding),
        count => Ok(&packet[..super::padded(packet.len() - count)]),
    }
}

/// Finds where the fields end, and the size of the Track Info: the first reading under which the rest parses.
fn frame(
    packet: &[u8],
    peer: TrackInfoLength,
    overrun: Overrun,
) -> Result<(usize, Option<usize>), Malformed> {
    let start = match walk(packet, HEADER, overrun)? {
        Stop::End(end) => return Ok((end, None)),
        Stop::TrackInfo(start) => start,
    };
    let end_after = |size: usize| match walk(packet, start + size, overrun)? {
        Stop::End(end) => Ok(end),
        Stop::TrackInfo(_) => Err(Malformed::RepeatedTrackInfo),
    };
    let mut fault = None;
    for size in peer
        .preference()
        .into_iter()
        .filter_map(|reading| reading.size_of(&packet[start..]))
    {
        match end_after(size) {
            Ok(end) => return Ok((end, Some(size))),
            Err(malformed) => fault = fault.or(Some(malformed)),
        }
    }
    if let Some(malformed) = fault {
        return Err(malformed);
    }
    let senseless = Span::at(packet, start).ok_or(Malformed::FieldOverrun(packet[start]))?;
    Ok((end_after(senseless.whole.len())?, None))
}

/// What to make of a field that runs past the end of its message.
#[derive(Clone, Copy)]
enum Overrun {
    IsAFault,
    EndsTheFields,
}

enum Stop {
    End(usize),
    TrackInfo(usize),
}

/// Steps over fields, up to a Track Info or to where only zero words are left.
fn walk(packet: &[u8], mut at: usize, overrun: Overrun) -> Result<Stop, Malformed> {
    let last_used = packet.iter().rposition(|&octet| octet != 0).unwrap_or(0);
    while at <= last_used {
        if id::current(packet[at]) == id::TRACK_INFO {
            return Ok(Stop::TrackInfo(at));
        }
        at = match (Span::at(packet, at), overrun) {
            (Some(span), _) => span.whole.end,
            (None, Overrun::EndsTheFields) => break,
            (None, Overrun::IsAFault) => return Err(Malformed::FieldOverrun(packet[at])),
        };
    }
    Ok(Stop::End(at))
}

fn is_zero(octets: &[u8]) -> bool {
    octets.iter().all(|&octet| octet == 0)
}
