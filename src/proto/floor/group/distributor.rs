//! The media distributor: who hears which speech, and the streams that it has to recognise. It allocates nothing.

use std::time::{Duration, Instant};

use strum::EnumCount;

use crate::floor::group::request::Request;
use crate::floor::group::roster::{Roster, TRAIL};
use crate::floor::path::Path;
use crate::floor::{Hears, Leg, MAX_TALKERS, Reference, Settings};
use crate::wire::rtp::Header;

/// The longest that a controller may take to send our speech back, and the same in packets of 20 ms.
const ECHO_TIME: Duration = Duration::from_secs(10);
const ECHO_PACKETS: u16 = 500;
const MAX_STREAMS: usize = MAX_TALKERS as usize;

/// How a stream of speech stands to the dual floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount)]
pub enum Voice {
    /// There is no override.
    Plain,
    Overridden,
    Overriding,
}

impl Voice {
    pub(crate) fn reaches(self, hears: Hears) -> bool {
        !matches!(
            (self, hears),
            (Self::Overridden, Hears::Overriding) | (Self::Overriding, Hears::Overridden)
        )
    }
}

/// Where one media packet goes: to the listeners of its voice, bar its sender, and perhaps up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub voice: Voice,
    pub up: bool,
}

/// The local legs that hear a voice.
pub fn listeners(roster: &Roster, settings: &Settings, voice: Voice) -> impl Iterator<Item = Leg> {
    let has_bearer = settings.bearer.carries_media;
    (roster.iter())
        .filter(move |(reference, known)| {
            !(roster.paused().contains(reference) || (has_bearer && known.on_bearer))
        })
        .filter(move |(_, known)| voice.reaches(known.hears))
        .map(|(reference, _)| Leg::Participant(reference))
        .chain(has_bearer.then_some(Leg::Bearer))
}

#[derive(Debug, Default)]
pub struct Streams {
    /// What went up lately, the latest last.
    sent_up: Vec<Sent>,
    /// The last bursts of users behind other relays, the latest last.
    ended: Vec<Ended>,
}

#[derive(Clone, Copy, Debug)]
struct Sent {
    ssrc: u32,
    /// The highest so far.
    sequence: u16,
    at: Instant,
}

#[derive(Debug)]
struct Ended {
    path: Path,
    ssrc: u32,
    at: Instant,
}

impl Streams {
    /// A grant lets its path be heard, whatever became of its stream before.
    pub fn on_burst_began(&mut self, request: &Request) {
        self.ended.retain(|ended| ended.path != request.path);
        self.sent_up.reserve_exact(MAX_STREAMS - self.sent_up.len());
    }

    pub fn on_burst_ended(&mut self, request: &Request, at: Instant) {
        let Some(ssrc) = request.ssrc.filter(|_| !request.path.is_direct()) else {
            return;
        };
        self.ended.retain(|ended| ended.ssrc != ssrc);
        if self.ended.len() == MAX_STREAMS {
            self.ended.remove(0);
        }
        self.ended.push(Ended {
            path: request.path.clone(),
            ssrc,
            at,
        });
    }

    /// Whether this stream is known as that of a relay's user who has lost the floor.
    pub fn has_ended(&self, relay: Reference, ssrc: u32, now: Instant) -> bool {
        self.ended.iter().any(|ended| {
            (ended.path.participant, ended.ssrc) == (relay, ssrc) && now >= ended.at + TRAIL
        })
    }

    pub fn on_sent_up(&mut self, header: Header, at: Instant) {
        let mut sent = Sent {
            ssrc: header.ssrc,
            sequence: header.sequence,
            at,
        };
        if let Some(index) = self
            .sent_up
            .iter()
            .rposition(|earlier| earlier.ssrc == header.ssrc)
        {
            let earlier = self.sent_up.remove(index);
            if earlier.covers(Some(header.sequence), at) {
                sent.sequence = earlier.sequence;
            }
        } else if self.sent_up.len() == MAX_STREAMS {
            self.sent_up.remove(0);
        }
        self.sent_up.push(sent);
    }

    /// Whether this packet, or with no `sequence` any of this stream, went up lately.
    pub fn is_echo(&self, ssrc: u32, sequence: Option<u16>, now: Instant) -> bool {
        self.sent_up
            .iter()
            .any(|sent| sent.ssrc == ssrc && sent.covers(sequence, now))
    }
}

impl Sent {
    fn covers(&self, sequence: Option<u16>, now: Instant) -> bool {
        now < self.at + ECHO_TIME
            && sequence.is_none_or(|number| self.sequence.wrapping_sub(number) < ECHO_PACKETS)
    }
}
