//! Makes one RTP stream of all our talkers' speech, for a controller that takes only one SSRC.

use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::floor::{Leg, Settings};
use crate::transport::leg::PlacedLeg;
use crate::wire::rtp::Header;

/// That of AMR-WB, for a leg that has negotiated no codec.
const DEFAULT_CLOCK_RATE: u32 = 16_000;
/// A talker sends at least one packet in this time, even in a pause.
const LONGEST_GAP: Duration = Duration::from_millis(200);
/// After a longer silence, or a longer step of its sequence number, a talker has begun a new burst.
const END_OF_BURST: Duration = Duration::from_secs(1);
const LONGEST_STEP: u16 = 64;
const FRAME: Duration = Duration::from_millis(20);
const MARKER: u8 = 0x80;

pub struct SingleStream {
    ssrc: u32,
    clock_rate: u32,
    source: Option<Source>,
}

/// The talker whose speech goes up at present. Its numbers are only shifted, so that the
/// controller still sees what was lost or reordered.
struct Source {
    leg: Leg,
    ssrc: u32,
    sequence_shift: u16,
    timestamp_shift: u32,
    /// The newest packet as it went up, and when.
    newest: (u16, u32, Instant),
}

impl SingleStream {
    /// `None` unless the controller's leg has `single_ssrc`. The numbering goes on from `earlier`.
    pub fn for_call<'a>(
        settings: &Settings,
        legs: impl Iterator<Item = &'a Arc<PlacedLeg>>,
        earlier: Option<Box<Self>>,
    ) -> Option<Box<Self>> {
        if !settings.single_ssrc {
            return None;
        }
        let ssrc = settings.upstream_ssrc?;
        let mut codecs = legs.filter_map(|leg| leg.session.as_ref()?.codec.as_ref());
        let clock_rate = codecs.find_map(|codec| codec.clock_rate());
        Some(Box::new(Self {
            ssrc,
            clock_rate: clock_rate.map_or(DEFAULT_CLOCK_RATE, NonZero::get),
            source: earlier.and_then(|earlier| earlier.source),
        }))
    }

    /// Whether another talker's speech is going up just now.
    pub fn carries_another(&self, leg: Leg, ssrc: u32, now: Instant) -> bool {
        self.source.as_ref().is_some_and(|source| {
            (source.leg, source.ssrc) != (leg, ssrc) && now < source.newest.2 + LONGEST_GAP
        })
    }

    /// Rewrites an RTP packet that has this header.
    pub fn rewrite(&mut self, packet: &mut [u8], leg: Leg, header: Header, now: Instant) {
        let goes_on = |source: &Source| {
            let step = header
                .sequence
                .wrapping_add(source.sequence_shift)
                .wrapping_sub(source.newest.0);
            let is_near = step.cast_signed().unsigned_abs() <= LONGEST_STEP;
            (source.leg, source.ssrc) == (leg, header.ssrc)
                && is_near
                && now < source.newest.2 + END_OF_BURST
        };
        let mut source = match self.source.take() {
            Some(source) if goes_on(&source) => source,
            earlier => {
                packet[1] |= MARKER;
                self.follow(earlier, leg, header, now)
            }
        };
        let sequence = header.sequence.wrapping_add(source.sequence_shift);
        let timestamp = header.timestamp.wrapping_add(source.timestamp_shift);
        if sequence.wrapping_sub(source.newest.0) < u16::MAX / 2 {
            source.newest = (sequence, timestamp, now);
        }
        self.source = Some(source);
        packet[2..4].copy_from_slice(&sequence.to_be_bytes());
        packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
        packet[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
    }

    /// A new burst takes the next sequence number, and the timestamp that the clock has reached.
    fn follow(&self, earlier: Option<Source>, leg: Leg, first: Header, now: Instant) -> Source {
        let (sequence, timestamp) = match earlier.map(|earlier| earlier.newest) {
            Some((sequence, timestamp, at)) => {
                let millis = now.saturating_duration_since(at).max(FRAME).as_millis();
                let ticks = millis * u128::from(self.clock_rate) / 1000;
                (
                    sequence.wrapping_add(1),
                    timestamp.wrapping_add(ticks as u32),
                )
            }
            None => (first.sequence, first.timestamp),
        };
        Source {
            leg,
            ssrc: first.ssrc,
            sequence_shift: sequence.wrapping_sub(first.sequence),
            timestamp_shift: timestamp.wrapping_sub(first.timestamp),
            newest: (sequence, timestamp, now),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtp::Packet;

    #[test]
    fn bursts_follow_each_other_and_keep_their_own_gaps_and_order() {
        let (start, leg) = (Instant::now(), Leg::Controller);
        let mut stream = SingleStream {
            ssrc: 7,
            clock_rate: 16_000,
            source: None,
        };
        let mut pass = |ssrc, sequence, timestamp, millis| {
            let mut packet = [0x80, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];
            let header = Header {
                sequence,
                timestamp,
                ssrc,
            };
            stream.rewrite(
                &mut packet,
                leg,
                header,
                start + Duration::from_millis(millis),
            );
            let Some(Packet::Speech(sent)) = Packet::parse(&packet) else {
                panic!("no RTP")
            };
            assert_eq!(sent.ssrc, 7);
            (sent.sequence, sent.timestamp, packet[1] & MARKER != 0)
        };
        assert_eq!(pass(1, 65535, 0, 0), (65535, 0, true));
        assert_eq!(pass(1, 1, 640, 40), (1, 640, false));
        assert_eq!(pass(1, 0, 320, 41), (0, 320, false));
        assert_eq!(pass(2, 500, 9000, 140), (2, 2240, true));
        assert_eq!(pass(2, 501, 9320, 160), (3, 2560, false));
        assert_eq!(pass(2, 9000, 0, 1060), (4, 16960, true));
        assert_eq!(pass(2, 9001, 320, 2160), (5, 34560, true));
        assert!(stream.carries_another(leg, 1, start + Duration::from_millis(2359)));
        assert!(!stream.carries_another(leg, 1, start + Duration::from_millis(2360)));
    }
}
