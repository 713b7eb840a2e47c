//! What one call still waits for, and the verdict on each datagram that comes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::forecast::{Exchange, Pattern};
use crate::wire::{Kind, Message};

/// How many delivered packets are remembered, to tell a duplicate from a stranger.
const REMEMBERED: usize = 128;

/// When a packet was sent, and when it should have been.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// By the recording.
    pub due: Instant,
    /// When a perfect generator would have sent it: once it was due, and the relay had done what it depends on.
    pub ready: Instant,
    pub sent: Instant,
}

impl Timing {
    /// When something would have arrived, had the generator been perfect.
    pub fn corrected(&self, arrived: Instant) -> Instant {
        self.ready + arrived.saturating_duration_since(self.sent)
    }
}

/// What is wrong with a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    Duplicated,
    Corrupted,
    /// Meant for someone else or for nobody, or so late that it was given up.
    Unexpected,
}

/// The floor exchange that is under way.
pub struct FloorLedger {
    open: Option<(Exchange, Timing)>,
    /// The last message that each actor got.
    latest: Vec<Option<Message>>,
}

impl FloorLedger {
    pub fn new(actors: usize) -> Self {
        Self {
            open: None,
            latest: vec![None; actors],
        }
    }

    pub fn open(&mut self, exchange: Exchange, timing: Timing) {
        self.open = (!exchange.expected.is_empty()).then_some((exchange, timing));
    }

    pub fn exchange(&self) -> Option<&Exchange> {
        self.open.as_ref().map(|(exchange, _)| exchange)
    }

    pub fn oldest(&self) -> Option<Instant> {
        self.open.as_ref().map(|(_, timing)| timing.sent)
    }

    /// Ticks a message off, and returns its exchange's timing. `None` for one that is only excused.
    pub fn arrive(
        &mut self,
        actor: usize,
        message: &Message,
        is_excused: impl FnOnce() -> bool,
    ) -> Result<Option<Timing>, Fault> {
        let is_repeat = self.latest[actor].replace(message.clone()).as_ref() == Some(message);
        // Each of these has a sequence number of its own.
        if is_repeat && matches!(message.kind(), Kind::FloorTaken | Kind::FloorIdle) {
            return Err(Fault::Duplicated);
        }
        match self.take(actor, |pattern| pattern.matches(message)) {
            Some(timing) => Ok(Some(timing)),
            None if is_excused() => Ok(None),
            None if is_repeat => Err(Fault::Duplicated),
            None => Err(
                match self.take(actor, |pattern| pattern.kind() == message.kind()) {
                    Some(_) => Fault::Corrupted,
                    None => Fault::Unexpected,
                },
            ),
        }
    }

    fn take(&mut self, actor: usize, fits: impl Fn(&Pattern) -> bool) -> Option<Timing> {
        let (exchange, timing) = self.open.as_mut()?;
        let index = exchange
            .expected
            .iter()
            .position(|(to, pattern)| *to == actor && fits(pattern))?;
        exchange.expected.swap_remove(index);
        let timing = *timing;
        self.open
            .take_if(|(exchange, _)| exchange.expected.is_empty());
        Some(timing)
    }

    /// Gives up what was sent longer than `timeout` ago, and returns who lacks what.
    pub fn expire(&mut self, now: Instant, timeout: Duration) -> Vec<(usize, Pattern)> {
        let expired = self
            .open
            .take_if(|(_, timing)| timing.sent + timeout <= now);
        expired
            .map(|(exchange, _)| exchange.expected)
            .unwrap_or_default()
    }
}

/// The speech packets that some listener still lacks.
#[derive(Default)]
pub struct SpeechLedger {
    /// They may still be on their way.
    flying: VecDeque<Flight>,
    /// A later packet of the same talker has reached everyone, so nothing needs to wait for these.
    overtaken: VecDeque<Flight>,
    delivered: VecDeque<Vec<u8>>,
}

struct Flight {
    talker: usize,
    packet: Vec<u8>,
    timing: Timing,
    /// By actor.
    lacks: Vec<bool>,
    lacking: usize,
}

/// An RTP packet's sequence number, timestamp and SSRC.
fn identity(packet: &[u8]) -> Option<&[u8]> {
    packet.get(2..12)
}

impl SpeechLedger {
    /// Every actor but the talker must get it, once.
    pub fn open(&mut self, talker: usize, actors: usize, packet: Vec<u8>, timing: Timing) {
        let lacks = (0..actors).map(|actor| actor != talker).collect();
        self.flying.push_back(Flight {
            talker,
            packet,
            timing,
            lacks,
            lacking: actors - 1,
        });
    }

    pub fn in_flight(&self) -> usize {
        self.flying.len()
    }

    pub fn oldest(&self) -> Option<Instant> {
        self.flying
            .front()
            .into_iter()
            .chain(self.overtaken.front())
            .map(|flight| flight.timing.sent)
            .min()
    }

    pub fn arrive(&mut self, actor: usize, packet: &[u8]) -> Result<Timing, Fault> {
        let is_it = |flight: &Flight| identity(&flight.packet) == identity(packet);
        let (flights, index, is_flying) = if let Some(index) = self.flying.iter().position(is_it) {
            (&mut self.flying, index, true)
        } else if let Some(index) = self.overtaken.iter().rposition(is_it) {
            (&mut self.overtaken, index, false)
        } else {
            let was_delivered = self.delivered.iter().any(|earlier| earlier == packet);
            return Err(if was_delivered {
                Fault::Duplicated
            } else {
                Fault::Unexpected
            });
        };
        let flight = &mut flights[index];
        if !std::mem::take(&mut flight.lacks[actor]) {
            return Err(if actor == flight.talker {
                Fault::Unexpected
            } else {
                Fault::Duplicated
            });
        }
        flight.lacking -= 1;
        let verdict = if flight.packet == packet {
            Ok(flight.timing)
        } else {
            Err(Fault::Corrupted)
        };
        if flight.lacking == 0
            && let Some(done) = flights.remove(index)
        {
            if is_flying {
                self.overtake(done.talker, index);
            }
            if self.delivered.len() == REMEMBERED {
                self.delivered.pop_front();
            }
            self.delivered.push_back(done.packet);
        }
        verdict
    }

    /// Stops waiting for a talker's packets among the first `count`.
    fn overtake(&mut self, talker: usize, count: usize) {
        let mut index = 0;
        for _ in 0..count {
            if self.flying[index].talker == talker {
                self.overtaken.extend(self.flying.remove(index));
            } else {
                index += 1;
            }
        }
    }

    /// Gives up what was sent longer than `timeout` ago, and returns each listener that lacks a packet.
    pub fn expire(&mut self, now: Instant, timeout: Duration) -> Vec<usize> {
        let mut listeners = Vec::new();
        for flights in [&mut self.flying, &mut self.overtaken] {
            while let Some(flight) =
                flights.pop_front_if(|flight| flight.timing.sent + timeout <= now)
            {
                listeners.extend((0..flight.lacks.len()).filter(|&actor| flight.lacks[actor]));
            }
        }
        listeners
    }
}
