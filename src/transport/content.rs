//! What an RTP packet holds: speech, a key press or something else.

use crate::session::PayloadTypes;

const RTP_HEADER: usize = 12;
/// Its bits in the second octet of RTP.
pub const PAYLOAD_TYPE: u8 = 0x7F;
/// The static payload type of RFC 3389.
const COMFORT_NOISE: u8 = 13;
/// Digits, `*`, `#`, A to D and the flash.
const LAST_KEY: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// It has the number that its leg has for the call's speech.
    Speech,
    /// It comes from a leg without SDP under some other number, and nothing shows that it is not speech.
    Unknown,
    /// `telephone-event` (RFC 4733).
    KeyPress,
    /// Comfort noise, or any other format that nobody may play as speech.
    Other,
}

impl Content {
    pub fn negotiated(number: u8, types: PayloadTypes) -> Self {
        // Some phones send under their own number, where RFC 3264 has them use ours.
        let key_presses = types.key_presses.map(|it| [it.inbound, it.outbound]);
        if types.inbound == number {
            Self::Speech
        } else if key_presses.is_some_and(|numbers| numbers.contains(&number)) {
            Self::KeyPress
        } else if types.outbound == number {
            Self::Speech
        } else {
            Self::Other
        }
    }

    /// For a leg without SDP. `common` is the call's number for speech, and `has_spoken` says that
    /// this SSRC has used it.
    pub fn guessed(packet: &[u8], common: Option<u8>, has_spoken: bool) -> Self {
        let number = packet[1] & PAYLOAD_TYPE;
        match payload(packet) {
            _ if number == COMFORT_NOISE => Self::Other,
            // No frame of speech is so short. Four empty frames of AMR are, but set the reserved bit.
            Some(&[..=LAST_KEY, volume, _, _]) if number >= 96 && volume & 0x40 == 0 => {
                Self::KeyPress
            }
            _ if common == Some(number) => Self::Speech,
            // Comfort noise may be a level alone (RFC 3389 3.1).
            Some([..0x80]) if number >= 96 => Self::Other,
            _ if has_spoken => Self::Other,
            _ => Self::Unknown,
        }
    }

    pub fn may_be_speech(self) -> bool {
        matches!(self, Self::Speech | Self::Unknown)
    }
}

/// What is left of an RTP packet without its header, its extension and its padding (RFC 3550 5.1).
pub fn payload(packet: &[u8]) -> Option<&[u8]> {
    let first = packet.first()?;
    let (has_padding, has_extension, sources) =
        (first & 0x20 != 0, first & 0x10 != 0, first & 0x0F);
    let mut rest = packet.get(RTP_HEADER + 4 * usize::from(sources)..)?;
    if has_extension {
        let words = u16::from_be_bytes(*rest.get(2..)?.first_chunk()?);
        rest = rest.get(4 + 4 * usize::from(words)..)?;
    }
    let padding = if has_padding { *rest.last()? } else { 0 };
    rest.get(..rest.len().checked_sub(padding.into())?)
}

#[cfg(test)]
mod tests {
    use super::Content::*;
    use super::*;

    #[test]
    fn without_sdp_the_payload_and_the_stream_tell() {
        for (number, payload, has_spoken, expected) in [
            (96, &[0xF0; 33][..], false, Speech),
            (96, &[0x0F, 0xFF, 0xFF, 0x70], false, Speech),
            (96, &[5, 0x8A, 1, 64], false, KeyPress),
            (101, &[11, 10, 1, 64], true, KeyPress),
            (13, &[40; 11], false, Other),
            (105, &[40], false, Other),
            (105, &[40; 11], true, Other),
            (105, &[0xF0; 33], false, Unknown),
        ] {
            let packet = [&[0x80, number][..], &[0; 10], payload].concat();
            assert_eq!(
                Content::guessed(&packet, Some(96), has_spoken),
                expected,
                "{number} {payload:?}"
            );
        }
    }
}
