//! Recognising floor control by its bytes, since it has no port of its own.

use crate::wire::control::{self, ControlMessage};
use crate::wire::sip;
use crate::wire::{Malformed, Message, TrackInfoLength, parse_datagram};

const APP: u8 = 204;
const NAME: &[u8] = b"MCPT";
/// SRTCP leaves the first two words in the clear.
const CLEAR: usize = 8;

/// The size of each usual SRTCP trailer, and how far from the end its E bit is: AES-GCM (RFC 7714) and then
/// HMAC-SHA1-80 (RFC 3711), each with and without a four-octet MKI.
const SRTCP_TRAILERS: [(usize, usize); 4] = [(24, 8), (20, 4), (18, 18), (14, 14)];

/// What a payload is.
pub enum Content {
    /// Floor control, or something under its name.
    Floor(Vec<Result<Message, Malformed>>),
    /// The other messages of clause 8.
    Control(Vec<ControlMessage>),
    /// An APP packet under SRTCP, which hides its name and its fields.
    Encrypted,
    Sip(Vec<sip::Summary>),
    Other,
}

impl Content {
    pub fn of(payload: &[u8]) -> Self {
        if names_floor_control(payload) {
            Self::Floor(parse_datagram(payload, TrackInfoLength::Full))
        } else if let Some(messages) =
            Some(control::read(payload)).filter(|messages| !messages.is_empty())
        {
            Self::Control(messages)
        } else if is_encrypted_app(payload) {
            Self::Encrypted
        } else if let messages = sip::Summary::read(payload)
            && !messages.is_empty()
        {
            Self::Sip(messages)
        } else {
            Self::Other
        }
    }
}

/// Whether one of the RTCP packets is an APP packet named `MCPT`, however it goes on.
pub(super) fn names_floor_control(mut rest: &[u8]) -> bool {
    loop {
        if rest.get(1) == Some(&APP) && rest.get(CLEAR..CLEAR + NAME.len()) == Some(NAME) {
            return true;
        }
        match rtcp_size(rest).and_then(|size| rest.get(size..)) {
            Some(next) => rest = next,
            None => return false,
        }
    }
}

/// Whether the header of a floor message stands anywhere in these octets.
pub(super) fn hides_floor_control(octets: &[u8]) -> bool {
    octets
        .windows(CLEAR + NAME.len())
        .any(|header| header[1] == APP && header[0] >> 6 == 2 && header.ends_with(NAME))
}

fn rtcp_size(packet: &[u8]) -> Option<usize> {
    match *packet {
        [0x80..=0xBF, 192..=223, high, low, ..] => {
            Some(4 * (usize::from(u16::from_be_bytes([high, low])) + 1))
        }
        _ => None,
    }
}

fn is_encrypted_app(payload: &[u8]) -> bool {
    let Some(size) = rtcp_size(payload).filter(|&size| size > CLEAR && payload[1] == APP) else {
        return false;
    };
    let has_trailer = |&(trailer, e_bit): &(usize, usize)| {
        payload
            .len()
            .checked_sub(size + trailer)
            .is_some_and(|further| further % 4 == 0)
            && payload[payload.len() - e_bit] & 0x80 != 0
    };
    let is_plain =
        parse_datagram(payload, TrackInfoLength::Full) == [Err(Malformed::NotFloorControl)];
    !is_plain && SRTCP_TRAILERS.iter().any(has_trailer)
}
