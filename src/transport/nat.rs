//! The ports from which a leg behind NAT sends, and when it is believed to have new ones (RFC 7362).
//!
//! Only packets from the leg's declared IP address come here. The question is whether one from another port is the
//! leg's, or a neighbour's.

use std::time::{Duration, Instant};

use strum::EnumCount;

use super::remote::Plane;

/// Packets from a port that the leg has left can be on their way for this long.
const LATE: Duration = Duration::from_secs(2);
/// How long after a new set-up a port can be learnt again although the old one is still heard.
const REOPENED_FOR: Duration = Duration::from_secs(10);
/// A port that is heard twice, this far apart, with nothing from the present one in between, persists.
const PERSISTENCE: Duration = Duration::from_secs(1);
/// How long a port may be silent while its keep-alives have shown no rhythm. Few phones wait for more than 30 s.
const LONGEST_SILENCE: Duration = Duration::from_secs(45);
/// A move costs the call some work, so a port moves no more often than this.
const LEAST_STAY: Duration = Duration::from_millis(100);

/// What a packet shows of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    None,
    /// Its SSRC, and for speech its sequence number.
    Stream {
        ssrc: u32,
        sequence: Option<u16>,
    },
    /// It has the leg's key.
    Authentic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is the leg's, and changes nothing.
    Stays,
    Moves,
    Stranger,
}

#[derive(Debug, Default)]
pub struct Nat([Binding; Plane::COUNT]);

#[derive(Clone, Copy, Debug, Default)]
struct Binding {
    learnt: Option<Learnt>,
    /// Any packet may move it, until the present port is heard after this time.
    reopened: Option<Instant>,
    /// The port before, and when the leg left it.
    former: Option<(u16, Instant)>,
    /// Another port, and when that was first heard since the present one last was.
    candidate: Option<(u16, Instant)>,
}

#[derive(Clone, Copy, Debug)]
struct Learnt {
    port: u16,
    heard: Instant,
    /// The longest silence between two of its packets.
    gap: Duration,
    /// The SSRC and the sequence number that were last seen.
    stream: Option<(u32, Option<u16>)>,
}

impl Nat {
    pub fn port(&self, plane: Plane) -> Option<u16> {
        self.0[plane as usize].learnt.map(|learnt| learnt.port)
    }

    /// `is_expected` says whether the leg has reason to send such a packet now, as one who has the floor has for speech.
    pub fn judge(
        &mut self,
        plane: Plane,
        port: u16,
        evidence: Evidence,
        is_expected: impl FnOnce() -> bool,
        now: Instant,
    ) -> Verdict {
        let binding = &mut self.0[plane as usize];
        if binding.learnt.is_some_and(|learnt| learnt.port == port) {
            binding.on_heard(evidence, now);
            return Verdict::Stays;
        }
        let had_a_port = binding.learnt.is_some();
        let is_same_sender = self.is_same_sender(plane, evidence, is_expected, now);
        let verdict = self.0[plane as usize].on_other_port(port, is_same_sender, now);
        if verdict == Verdict::Moves {
            self.0[plane as usize].on_heard(evidence, now);
            // A NAT that has dropped one binding has often dropped them all.
            let others = self
                .0
                .iter_mut()
                .enumerate()
                .filter(|(other, _)| *other != plane as usize);
            let stale =
                others.filter(|(_, other)| other.former.is_none_or(|(_, left)| now >= left + LATE));
            stale
                .filter(|_| had_a_port && is_same_sender)
                .for_each(|(_, other)| other.reopened = Some(now + LATE));
        }
        verdict
    }

    fn is_same_sender(
        &self,
        plane: Plane,
        evidence: Evidence,
        is_expected: impl FnOnce() -> bool,
        now: Instant,
    ) -> bool {
        let Evidence::Stream { ssrc, sequence } = evidence else {
            return evidence == Evidence::Authentic;
        };
        let Some(Learnt { heard, stream, .. }) = self.0[plane as usize].learnt else {
            return true;
        };
        if let Some(((_, Some(last)), next)) =
            stream.filter(|(known, _)| *known == ssrc).zip(sequence)
        {
            return (next.wrapping_sub(last) as i16) > 0 || now >= heard + PERSISTENCE;
        }
        let mut streams = self.0.iter().filter_map(|binding| binding.learnt?.stream);
        // Some phones choose a new SSRC for each burst.
        let may_be_new = stream.is_none() || (plane == Plane::Media && now >= heard + PERSISTENCE);
        streams.any(|(known, _)| known == ssrc) || (may_be_new && is_expected())
    }

    /// The leg has been set up again. Its ports serve until others are heard.
    pub fn reopen(&mut self, now: Instant) {
        self.0
            .iter_mut()
            .for_each(|binding| binding.reopened = Some(now + REOPENED_FOR));
    }

    /// The leg has declared another address, or another leg has this one.
    pub fn forget(&mut self, plane: Plane, now: Instant) {
        let former = self.port(plane).map(|port| (port, now));
        self.0[plane as usize] = Binding {
            former,
            reopened: Some(now + REOPENED_FOR),
            ..Binding::default()
        };
    }
}

impl Binding {
    fn on_heard(&mut self, evidence: Evidence, now: Instant) {
        let Some(learnt) = &mut self.learnt else {
            return;
        };
        (learnt.gap, learnt.heard) = (learnt.gap.max(now - learnt.heard), now);
        match (evidence, learnt.stream) {
            (
                Evidence::Stream {
                    ssrc,
                    sequence: None,
                },
                Some((known, _)),
            ) if ssrc == known => {}
            (Evidence::Stream { ssrc, sequence }, _) => learnt.stream = Some((ssrc, sequence)),
            _ => {}
        }
        self.candidate = None;
        self.reopened.take_if(|until| now >= *until);
    }

    fn on_other_port(&mut self, port: u16, is_same_sender: bool, now: Instant) -> Verdict {
        let left = self
            .former
            .filter(|(former, _)| *former == port)
            .map(|(_, left)| left);
        if left.is_some_and(|left| now < left + LATE) {
            return Verdict::Stays;
        }
        self.candidate.take_if(|(other, _)| *other != port);
        let persists = now >= self.candidate.get_or_insert((port, now)).1 + PERSISTENCE;
        let is_open = self.learnt.is_none() || self.reopened.is_some();
        let has_fallen_silent =
            persists && self.learnt.is_some_and(|learnt| learnt.is_overdue(now));
        let moves = match left {
            None => is_open || is_same_sender || has_fallen_silent,
            // No single packet takes the leg back.
            Some(_) => {
                self.learnt.is_none()
                    || (persists && (is_open || is_same_sender))
                    || has_fallen_silent
            }
        };
        let has_just_moved = self
            .learnt
            .and(self.former)
            .is_some_and(|(_, left)| now < left + LEAST_STAY);
        if !moves || has_just_moved {
            return if is_same_sender {
                Verdict::Stays
            } else {
                Verdict::Stranger
            };
        }
        let learnt = Learnt {
            port,
            heard: now,
            gap: Duration::ZERO,
            stream: None,
        };
        let earlier = self
            .learnt
            .replace(learnt)
            .map(|earlier| (earlier.port, now));
        self.former = earlier.or(self.former.filter(|_| left.is_none()));
        self.reopened.take_if(|_| left.is_none());
        Verdict::Moves
    }
}

impl Learnt {
    /// Whether a keep-alive should have come by now.
    fn is_overdue(self, now: Instant) -> bool {
        let has_a_rhythm = self.gap >= PERSISTENCE;
        now >= self.heard
            + if has_a_rhythm {
                LONGEST_SILENCE.min(self.gap * 3 / 2)
            } else {
                LONGEST_SILENCE
            }
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    const BLANK: Evidence = Evidence::None;

    fn speech(ssrc: u32, sequence: u16) -> Evidence {
        Evidence::Stream {
            ssrc,
            sequence: Some(sequence),
        }
    }

    fn named(ssrc: u32) -> Evidence {
        Evidence::Stream {
            ssrc,
            sequence: None,
        }
    }

    struct Leg(Nat, Instant);

    impl Leg {
        fn new() -> Self {
            Self(Nat::default(), Instant::now())
        }

        /// Each packet has its time in milliseconds, its port, and what is to come of it.
        #[track_caller]
        fn sends(&mut self, plane: Plane, packets: &[(u64, u16, Evidence, Verdict)]) {
            for &(at, port, evidence, expected) in packets {
                let verdict = self.0.judge(
                    plane,
                    port,
                    evidence,
                    || plane == Plane::Floor,
                    self.1 + Duration::from_millis(at),
                );
                assert_eq!(verdict, expected, "at {at} ms");
            }
        }
    }

    #[test]
    fn speech_takes_its_port_along_and_no_late_packet_takes_it_back() {
        let mut leg = Leg::new();
        leg.sends(
            Plane::Media,
            &[
                (0, 1, speech(7, 65535), Moves),
                (10, 2, speech(8, 0), Stranger),
            ],
        );
        leg.sends(
            Plane::Media,
            &[
                (15, 2, speech(7, 65000), Stranger),
                (20, 3, speech(7, 1), Moves),
            ],
        );
        leg.sends(
            Plane::Media,
            &[
                (30, 1, speech(7, 0), Stays),
                (60_000, 1, speech(7, 0), Stays),
            ],
        );
        assert_eq!(leg.0.port(Plane::Media), Some(3));
        leg.sends(Plane::Media, &[(61_000, 1, speech(7, 50), Moves)]);
    }

    #[test]
    fn a_nameless_keep_alive_moves_a_port_only_when_that_has_missed_its_own() {
        let mut leg = Leg::new();
        leg.sends(
            Plane::Media,
            &[
                (0, 1, BLANK, Moves),
                (10_000, 1, BLANK, Stays),
                (11_000, 2, BLANK, Stranger),
            ],
        );
        leg.sends(
            Plane::Media,
            &[(19_000, 2, BLANK, Stranger), (20_000, 1, BLANK, Stays)],
        );
        leg.sends(
            Plane::Media,
            &[(30_000, 3, BLANK, Stranger), (40_000, 3, BLANK, Moves)],
        );
    }

    #[test]
    fn a_port_that_only_a_keep_alive_opened_gives_way_to_what_the_leg_is_expected_to_send() {
        let mut leg = Leg::new();
        leg.sends(
            Plane::Media,
            &[(0, 1, BLANK, Moves), (1, 2, speech(8, 0), Stranger)],
        );
        leg.sends(
            Plane::Floor,
            &[
                (2, 4, BLANK, Moves),
                (3, 5, named(7), Moves),
                (500, 6, named(8), Stranger),
            ],
        );
    }

    #[test]
    fn a_move_that_is_proven_lets_the_other_ports_be_learnt_again() {
        let mut leg = Leg::new();
        leg.sends(
            Plane::Media,
            &[(0, 1, BLANK, Moves), (1, 2, BLANK, Stranger)],
        );
        leg.sends(
            Plane::Floor,
            &[
                (2, 4, Evidence::Authentic, Moves),
                (3, 5, Evidence::Authentic, Moves),
            ],
        );
        leg.sends(
            Plane::Media,
            &[(20_000, 2, BLANK, Moves), (21_000, 3, BLANK, Stranger)],
        );
    }

    #[test]
    fn a_new_set_up_opens_a_port_until_the_old_one_has_shown_that_it_stays() {
        for (last_heard, expected) in [(9_999, Moves), (10_000, Stranger)] {
            let mut leg = Leg::new();
            leg.sends(Plane::Media, &[(0, 1, speech(7, 0), Moves)]);
            leg.0.reopen(leg.1);
            leg.sends(
                Plane::Media,
                &[
                    (last_heard, 1, speech(7, 1), Stays),
                    (30_000, 2, BLANK, expected),
                ],
            );
        }
    }

    #[test]
    fn after_a_new_address_the_old_port_is_not_learnt_from_late_packets() {
        let mut leg = Leg::new();
        leg.sends(Plane::Media, &[(0, 1, speech(7, 0), Moves)]);
        leg.0.forget(Plane::Media, leg.1);
        leg.sends(
            Plane::Media,
            &[
                (1999, 1, speech(7, 1), Stays),
                (2000, 1, speech(7, 2), Moves),
            ],
        );
        leg.sends(Plane::Media, &[(2500, 2, BLANK, Moves)]);
    }

    #[test]
    fn a_repeated_set_up_does_not_let_a_late_packet_undo_a_move() {
        let mut leg = Leg::new();
        leg.sends(
            Plane::Media,
            &[(0, 1, speech(7, 0), Moves), (1, 2, speech(7, 1), Moves)],
        );
        leg.0.reopen(leg.1);
        leg.sends(
            Plane::Media,
            &[
                (3000, 1, BLANK, Stranger),
                (3500, 2, BLANK, Stays),
                (4500, 1, BLANK, Stranger),
            ],
        );
    }

    #[test]
    fn speech_does_not_erase_the_rhythm_of_keep_alives() {
        let mut leg = Leg::new();
        leg.sends(
            Plane::Media,
            &[
                (0, 1, BLANK, Moves),
                (5000, 1, BLANK, Stays),
                (5020, 1, speech(7, 0), Stays),
            ],
        );
        leg.sends(
            Plane::Media,
            &[(10_000, 2, BLANK, Stranger), (15_000, 2, BLANK, Moves)],
        );
    }

    #[test]
    fn one_who_has_the_floor_may_speak_from_a_new_port_under_a_new_ssrc() {
        let mut leg = Leg::new();
        leg.sends(
            Plane::Media,
            &[
                (0, 1, speech(7, 0), Moves),
                (1000, 2, speech(8, 0), Stranger),
            ],
        );
        let mut granted = |at| {
            leg.0.judge(
                Plane::Media,
                2,
                speech(8, 1),
                || true,
                leg.1 + Duration::from_millis(at),
            )
        };
        assert_eq!([granted(999), granted(1000)], [Stranger, Moves]);
    }
}
