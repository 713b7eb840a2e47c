//! What a radio does with the packets that it gets: it puts them in order, decodes them, and mixes the talkers.

use std::collections::BTreeMap;

use anyhow::Result;

use super::FRAME;
use super::amr_wb::{Decoder, Format, Frame};
use crate::floor::MAX_TALKERS;
use crate::wire::rtp::Packet;

/// These count frames of 20 ms. A stream is played this long after it begins, so that a late packet finds its place.
const DELAY: u32 = 4;
/// The longest gap that is filled in. After a longer one, a stream begins anew.
const LONGEST_GAP: u32 = 25;
/// How much of one stream may wait to be played.
const MAX_WAITING: usize = 500;

pub struct Playout {
    format: Format,
    streams: BTreeMap<u32, Stream>,
    /// The packets that were not speech in the call's format.
    pub unreadable: u64,
}

struct Stream {
    decoder: Decoder,
    /// By their number, which counts from the stream's beginning.
    frames: BTreeMap<i64, Frame>,
    /// The timestamp of one frame, and its number.
    origin: (u32, i64),
    /// The number of the frame to play next, once the first has been played.
    next: Option<i64>,
    /// For how many turns it has played nothing.
    waited: u32,
}

impl Playout {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            streams: BTreeMap::new(),
            unreadable: 0,
        }
    }

    pub fn add(&mut self, packet: &[u8]) -> Result<()> {
        let frames = payload(packet).and_then(|payload| self.format.unpack(payload));
        let (Some(Packet::Speech(header)), Some(frames)) = (Packet::parse(packet), frames) else {
            self.unreadable += 1;
            return Ok(());
        };
        if !self.streams.contains_key(&header.ssrc) && self.streams.len() < MAX_TALKERS.into() {
            let stream = Stream {
                decoder: Decoder::new()?,
                frames: BTreeMap::new(),
                origin: (header.timestamp, 0),
                next: None,
                waited: 0,
            };
            self.streams.insert(header.ssrc, stream);
        }
        if let Some(stream) = self.streams.get_mut(&header.ssrc) {
            stream.add(header.timestamp, frames);
        }
        Ok(())
    }

    /// The next 20 ms.
    pub fn play(&mut self) -> [i16; FRAME] {
        let mut mix = [0i16; FRAME];
        self.streams.retain(|_, stream| {
            for (sum, sample) in mix.iter_mut().zip(stream.play()) {
                *sum = sum.saturating_add(sample);
            }
            stream.waited <= LONGEST_GAP
        });
        mix
    }

    pub fn has_more(&self) -> bool {
        self.streams
            .values()
            .any(|stream| !stream.frames.is_empty())
    }
}

impl Stream {
    fn add(&mut self, timestamp: u32, frames: Vec<Frame>) {
        let (known, number) = self.origin;
        let mut first = number + i64::from(timestamp.wrapping_sub(known) as i32) / FRAME as i64;
        let last = self.frames.last_key_value().map(|(&last, _)| last + 1);
        let end = last.or(self.next).unwrap_or(0);
        // A new burst may have any timestamp, and then simply follows the last.
        if first.abs_diff(end) > LONGEST_GAP.into() {
            first = end;
        }
        self.origin = (timestamp, first);
        for (number, frame) in (first..).zip(frames) {
            if self.next.is_none_or(|next| number >= next) && self.frames.len() < MAX_WAITING {
                self.frames.insert(number, frame);
            }
        }
    }

    /// A stream that has run dry waits, so speech that is held up on its way here comes late but whole.
    fn play(&mut self) -> Vec<i16> {
        let first = self.frames.first_key_value().map(|(&first, _)| first);
        let number = match (self.next, first) {
            // The time that it has waited counts towards a pause of the talker's.
            (Some(next), Some(first)) => first.min(next + i64::from(self.waited)),
            (None, Some(first)) if self.waited >= DELAY => first,
            _ => {
                self.waited += 1;
                return Vec::new();
            }
        };
        (self.next, self.waited) = (Some(number + 1), 0);
        self.decoder.decode(self.frames.remove(&number))
    }
}

/// What follows an RTP header's contributing sources and extension, without the padding (RFC 3550 5.1).
fn payload(packet: &[u8]) -> Option<&[u8]> {
    let flags = *packet.first()?;
    let mut rest = packet.get(12 + 4 * usize::from(flags & 0x0F)..)?;
    if flags & 0x10 != 0 {
        let &[_, _, high, low] = rest.first_chunk()?;
        rest = rest.get(4 + 4 * usize::from(u16::from_be_bytes([high, low]))..)?;
    }
    let padding = if flags & 0x20 != 0 { *rest.last()? } else { 0 };
    rest.get(..rest.len().checked_sub(padding.into())?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::control::guests::SpeechFormat;

    fn format(is_octet_aligned: bool) -> Format {
        let call = SpeechFormat {
            negotiated: false,
            encoding: "AMR-WB/16000/1".into(),
            packing: Vec::new(),
            modes: Vec::new(),
            encrypted: false,
        };
        Format::of(&call, is_octet_aligned).unwrap()
    }

    /// Ten packets of a tone, whose timestamps wrap around.
    fn burst(ssrc: u8, is_octet_aligned: bool) -> Vec<Vec<u8>> {
        let tone =
            Vec::from_iter((0..10 * FRAME).map(|n| (4000.0 * (n as f32 / 5.0).sin()) as i16));
        let payloads = format(is_octet_aligned).encode(&tone).unwrap();
        let packet = |(n, payload): (u32, Vec<u8>)| {
            let timestamp = (n * 320).wrapping_sub(1600).to_be_bytes();
            [
                &[0x80, 96, 0, n as u8],
                &timestamp,
                &[0, 0, 0, ssrc],
                &payload[..],
            ]
            .concat()
        };
        (0..).zip(payloads).map(packet).collect()
    }

    /// Each group of packets comes before one turn. Turns of silence are left out.
    fn heard<'a>(turns: impl IntoIterator<Item = Vec<&'a Vec<u8>>>) -> Vec<[i16; FRAME]> {
        let (mut playout, mut sound) = (Playout::new(format(false)), Vec::new());
        for packets in turns.into_iter().chain(vec![Vec::new(); 40]) {
            for packet in packets {
                playout.add(packet).unwrap();
            }
            sound.push(playout.play());
        }
        assert!(playout.streams.is_empty() && playout.unreadable == 0);
        sound.retain(|frame| *frame != [0; FRAME]);
        sound
    }

    #[test]
    fn order_duplicates_stalls_and_alignment_do_not_change_the_sound() {
        let (packets, aligned) = (burst(1, false), burst(1, true));
        let clean = heard(packets.iter().map(|packet| vec![packet]));
        assert_eq!(clean.len(), 10);
        let shuffled = [1, 0, 2, 4, 3, 3, 5, 6, 7, 9, 8].map(|n| vec![&packets[n]]);
        let mut stalled = vec![Vec::new(); 20];
        (stalled[0], stalled[19]) = (packets[..3].iter().collect(), packets[3..].iter().collect());
        assert!(heard(shuffled) == clean && heard(stalled) == clean);
        assert!(heard([aligned.iter().collect()]) == clean);
    }

    #[test]
    fn a_lost_packet_is_filled_in_and_two_talkers_are_mixed() {
        let (one, other) = (burst(1, false), burst(2, false));
        let clean = heard([one.iter().collect()]);
        assert_eq!(
            heard([one[..5].iter().chain(&one[6..]).collect()]).len(),
            10
        );
        let both = heard([one.iter().chain(&other).collect()]);
        assert!(
            both.iter()
                .flatten()
                .zip(clean.iter().flatten())
                .all(|(sum, one)| *sum == 2 * one)
        );
    }

    proptest! {
        #![proptest_config(crate::fuzzing::seeded())]

        #[test]
        fn noise_in_frames_of_the_right_length_is_played_and_then_forgotten(
            packets in prop::collection::vec((0..10usize, any::<[u8; 32]>(), any::<[u8; 32]>()), 1..20),
        ) {
            let mut playout = Playout::new(format(true));
            for (kind, one, other) in packets {
                let length = [17, 23, 32, 36, 40, 46, 50, 58, 60, 5][kind];
                let contents = [0xF0, (kind as u8) << 3 | one[0] & 4];
                let header = [0x80, 96, 0, 0, other[0], 0, other[1], other[2], 0, 0, 0, 1];
                playout.add(&[&header[..], &contents, &[one, other].concat()[..length]].concat()).unwrap();
                playout.add(&one).unwrap();
            }
            for _ in 0..600 {
                playout.play();
            }
            prop_assert!(playout.streams.is_empty());
        }
    }
}
