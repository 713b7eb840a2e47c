//! Loss and interarrival jitter of one RTP stream (RFC 3550 6.4.1, A.1 and A.8).
//!
//! It is integers of a fixed size, with no loop, no division and no clock.
//!
//! Push-to-talk adds one thing to the RFC: a stream comes in bursts, and senders differ in what they do to their
//! sequence numbers and timestamps in between. So the step from one burst to the next is neither loss nor jitter.

const MILLISECOND: u64 = 1_000_000;
/// A packet this far ahead, or this far behind, is a stray or the start of a new numbering (A.1).
const MAX_DROPOUT: u16 = 3000;
const MAX_MISORDER: u16 = 100;
/// No burst pauses for so long while its packets get through. In silence AMR still sends one every 160 ms.
const PAUSE: u64 = 500 * MILLISECOND;
/// No packet holds less speech.
const SHORTEST_PACKET: u64 = 10 * MILLISECOND;
/// No burst outlasts so long an outage.
const LONGEST_OUTAGE: u64 = 10_000 * MILLISECOND;
/// A greater change of transit time is a step of the sender's clock, or of ours.
const MAX_SWING: u64 = 1000 * MILLISECOND;

/// One RTP packet, as it came in.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub sequence: u16,
    pub timestamp: u32,
    pub marker: bool,
    /// In nanoseconds, on any one clock.
    pub arrival: u64,
    /// The nanoseconds in one unit of its timestamp. 0 if it is not speech: a key press is numbered, but not timed.
    pub tick: u32,
}

/// What is known of one SSRC. All zeros is a stream of which nothing has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reception {
    /// Bit `n` says that `highest - n` has come, or is from before the burst. 0 between bursts.
    seen: u64,
    /// These four are of the last packet.
    arrival: u64,
    timestamp: u32,
    marker: bool,
    is_timed: bool,
    /// In sixteenths of a nanosecond.
    jitter: u64,
    highest: u16,
    /// After a stray, the number that would show it to have begun a new numbering. Otherwise `highest`.
    after_stray: u16,
}

impl Reception {
    /// Returns the change in the number of packets lost: the gap before this one, or -1 if it fills an earlier gap.
    /// Unlike in the RFC, a duplicate makes up for no loss.
    pub fn on_packet(&mut self, packet: Sample) -> i32 {
        let (ahead, behind) = (
            packet.sequence.wrapping_sub(self.highest),
            self.highest.wrapping_sub(packet.sequence),
        );
        let pause = packet.arrival.saturating_sub(self.arrival);
        let goes_on = (1..MAX_DROPOUT).contains(&ahead);
        // Some senders mark every packet.
        let is_marked_as_first = goes_on && packet.marker && !self.marker;
        let may_be_outage =
            goes_on && pause < LONGEST_OUTAGE && u64::from(ahead) * SHORTEST_PACKET <= pause;
        if self.seen == 0 || (pause >= PAUSE && !may_be_outage) || (is_marked_as_first && ahead > 1)
        {
            return self.begin(packet);
        }
        let lost = if goes_on {
            self.seen = self.seen.unbounded_shl(ahead.into()) | 1;
            (self.highest, self.after_stray) = (packet.sequence, packet.sequence);
            i32::from(ahead) - 1
        } else if behind < MAX_MISORDER {
            let missing = 1u64.unbounded_shl(behind.into()) & !self.seen;
            if missing == 0 {
                return 0;
            }
            self.seen |= missing;
            -1
        } else if packet.sequence == self.after_stray {
            return self.begin(packet);
        } else {
            self.after_stray = packet.sequence.wrapping_add(1);
            return 0;
        };
        if pause < PAUSE && !is_marked_as_first {
            self.time(packet);
        }
        self.remember(packet);
        lost
    }

    /// The next packet begins a burst, whatever its numbers.
    pub fn end_burst(&mut self) {
        self.seen = 0;
    }

    /// Whether it has paused by then, or never begun.
    pub fn is_silent(&self, now: u64) -> bool {
        self.seen == 0 || now.abs_diff(self.arrival) >= PAUSE
    }

    /// In nanoseconds.
    pub fn jitter(&self) -> u64 {
        self.jitter >> 4
    }

    fn begin(&mut self, packet: Sample) -> i32 {
        (self.seen, self.highest, self.after_stray) = (u64::MAX, packet.sequence, packet.sequence);
        self.remember(packet);
        self.is_timed = packet.tick != 0;
        0
    }

    fn time(&mut self, packet: Sample) {
        let sent_apart = i64::from(packet.timestamp.wrapping_sub(self.timestamp) as i32)
            * i64::from(packet.tick);
        let swing = (packet.arrival.wrapping_sub(self.arrival) as i64).abs_diff(sent_apart);
        // The packets of one key press share a timestamp, and without SDP nothing else tells them from speech.
        if self.is_timed && sent_apart != 0 && swing < MAX_SWING {
            self.jitter = self.jitter + swing - ((self.jitter + 8) >> 4);
        }
    }

    fn remember(&mut self, packet: Sample) {
        self.is_timed = packet.tick != 0 && (packet.timestamp != self.timestamp || packet.marker);
        (self.arrival, self.timestamp, self.marker) =
            (packet.arrival, packet.timestamp, packet.marker);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The packet of this number in a stream of AMR-WB, which comes at this many milliseconds.
    fn at(millis: u64, number: u32) -> Sample {
        let (sequence, timestamp) = (number as u16, number.wrapping_mul(320));
        Sample {
            sequence,
            timestamp,
            marker: false,
            arrival: millis * MILLISECOND,
            tick: 62_500,
        }
    }

    /// These numbers, 20 ms apart.
    fn paced(from: u64, numbers: impl IntoIterator<Item = u32>) -> Vec<Sample> {
        (from..)
            .step_by(20)
            .zip(numbers)
            .map(|(millis, number)| at(millis, number))
            .collect()
    }

    /// The loss, and the jitter in microseconds.
    fn measure(packets: impl IntoIterator<Item = Sample>) -> (i32, u64) {
        let mut stream = Reception::default();
        (
            packets
                .into_iter()
                .map(|packet| stream.on_packet(packet))
                .sum(),
            stream.jitter() / 1000,
        )
    }

    fn lost(numbers: impl IntoIterator<Item = u32>) -> i32 {
        measure(paced(0, numbers)).0
    }

    #[test]
    fn a_steady_stream_has_no_loss_and_no_jitter_where_its_numbers_wrap() {
        for first in [0, 65_500, u32::MAX / 320 - 50] {
            assert_eq!(measure(paced(0, first..first + 100)), (0, 0));
        }
    }

    #[test]
    fn a_gap_is_loss_until_it_is_filled_and_a_duplicate_fills_none() {
        assert_eq!(lost([1, 2, 5, 6]), 2);
        assert_eq!(lost([65_534, 65_537]), 2);
        assert_eq!(lost([1, 2, 5, 3, 6, 4]), 0);
        assert_eq!(lost([1, 2, 5, 5, 2, 3, 3, 6]), 1);
        assert_eq!(lost([2, 1, 3]), 0);
    }

    #[test]
    fn a_packet_that_is_later_than_the_window_stays_lost() {
        assert_eq!(
            [65, 66].map(|last| lost([1].into_iter().chain(3..=last).chain([2]))),
            [0, 1]
        );
    }

    #[test]
    fn a_stray_is_passed_over_and_a_new_numbering_is_followed() {
        assert_eq!(lost([500, 501, 9000, 502, 200, 503]), 0);
        assert_eq!(lost([500, 501, 9000, 9001, 9003]), 1);
    }

    #[test]
    fn the_step_to_the_next_burst_is_neither_loss_nor_jitter() {
        for next in [150, 0, 120, 1000, 40_000] {
            assert_eq!(
                measure([paced(0, 100..150), paced(1600, next..next + 50)].concat()),
                (0, 0),
                "{next}"
            );
        }
        let marked = Sample {
            marker: true,
            ..at(1000, 160)
        };
        assert_eq!(
            measure([paced(0, 100..150), vec![marked], paced(1020, 161..200)].concat()),
            (0, 0)
        );
        assert_eq!(
            measure([paced(0, 100..150), paced(60_000, 160..200)].concat()),
            (0, 0)
        );

        let mut stream = Reception::default();
        stream.on_packet(at(0, 1));
        stream.end_burst();
        assert_eq!(
            [at(20, 30), at(60, 32)].map(|packet| stream.on_packet(packet)),
            [0, 1]
        );
    }

    #[test]
    fn an_outage_within_a_burst_is_loss() {
        assert_eq!(
            measure([paced(0, 0..50), paced(3000, 150..200)].concat()),
            (100, 0)
        );
    }

    #[test]
    fn a_sender_that_marks_every_packet_is_measured_all_the_same() {
        let marked = [at(0, 0), at(20, 1), at(76, 3)].map(|packet| Sample {
            marker: true,
            ..packet
        });
        assert_eq!(measure(marked), (1, 1000));
    }

    #[test]
    fn jitter_is_the_same_at_any_clock_rate() {
        for rate in [8000, 16_000, 48_000] {
            let packet = |n: u32| Sample {
                timestamp: n * rate / 50,
                tick: 1_000_000_000 / rate,
                ..at((n * 20 + n % 2 * 10).into(), n)
            };
            assert!(
                measure((0..300).map(packet)).1.abs_diff(10_000) <= 2,
                "{rate}"
            );
        }
    }

    #[test]
    fn key_presses_and_steps_of_a_clock_are_not_jitter() {
        for tick in [0, 62_500] {
            let mut packets = paced(0, 0..30);
            packets[10..20]
                .iter_mut()
                .for_each(|packet| (packet.timestamp, packet.tick) = (3200, tick));
            assert_eq!(measure(packets), (0, 0));
        }
        assert_eq!(
            measure([paced(9000, 0..10), paced(0, 10..20)].concat()),
            (0, 0)
        );
    }

    proptest! {
        #![proptest_config(crate::fuzzing::seeded())]

        #[test]
        fn it_agrees_with_the_rfcs_formulas(fates in prop::collection::vec((0..10, 0..90u64), 100)) {
            let sent = (1..).zip(fates).filter(|(n, (fate, _))| *fate != 0 || n % 8 == 0);
            let mut packets: Vec<_> = sent.map(|(n, (_, delay))| at(u64::from(n) * 20 + delay, n)).collect();
            packets.push(at(0, 0));
            packets.sort_by_key(|packet| packet.arrival);
            let transit = |packet: &Sample| packet.arrival as f64 / 1e3 - f64::from(packet.timestamp) * 62.5;
            let swings = packets.windows(2).map(|pair| (transit(&pair[1]) - transit(&pair[0])).abs());
            let jitter = swings.fold(0.0, |jitter, swing| jitter + (swing - jitter) / 16.0);
            let expected = packets.iter().map(|packet| i32::from(packet.sequence)).max().unwrap() + 1;
            let measured = measure(packets.clone());
            prop_assert_eq!(measured.0, expected - packets.len() as i32);
            prop_assert!((measured.1 as f64 - jitter).abs() < 2.0);
        }

        #[test]
        fn no_packets_make_loss_negative_or_jitter_unbounded(packets: Vec<(u8, u32, bool, u64, u8, u32)>) {
            let (mut stream, mut lost) = (Reception::default(), 0);
            for (number, timestamp, marker, time, scale, tick) in packets {
                let (sequence, arrival) = (u16::from(number).wrapping_sub(128), time >> (scale % 64));
                lost += stream.on_packet(Sample { sequence, timestamp, marker, arrival, tick });
                prop_assert!(lost >= 0 && stream.jitter() <= MAX_SWING);
            }
        }
    }
}
