//! What one call has dropped lately, by sender and reason.
//!
//! The packet path only counts. Once a second, the counts go to the metrics and the history.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::trace::Sighting;
use crate::discard::Discard;
use crate::floor::{Call, Leg};
use crate::history::{Event, EventKind, History, Sink};
use crate::session::{DropEntry, Side};
use crate::transport::peers::{Peer, Peers};
use crate::transport::remote::Plane;
use crate::wire::codes::id;
use crate::wire::{TrackInfoLength, parse_datagram};

/// So many runs are told apart, and strangers get only a part of them. The rest are counted by reason alone.
const MAX_RUNS: usize = 48;
const MAX_STRANGERS: usize = 16;
/// A run is shown until it has paused for this long.
const MEMORY: Duration = Duration::from_secs(60);
/// A run goes to the history when it pauses for the first of these, or has gone on for the second.
const PAUSE: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_secs(10);
/// Fewer packets than this without the floor are only the tail of a burst.
const LONGEST_TAIL: u64 = 25;

#[derive(Default)]
pub struct DropLog(Vec<Run>);

/// Packets that were dropped for one reason, from or to one address.
struct Run {
    kind: Kind,
    sender: Sender,
    total: u64,
    last: Instant,
    /// Those that the history lacks, and when the first of them came.
    unreported: (u64, Instant),
    /// Those that the metrics lack.
    uncounted: u64,
}

#[derive(Clone, Copy, PartialEq)]
struct Kind {
    peer: Option<SocketAddr>,
    side: Side,
    is_media: bool,
    reason: Discard,
}

/// Whose packets they are or, for an unknown source, probably are.
#[derive(Default)]
struct Sender {
    leg: Option<Leg>,
    participant: Option<Arc<str>>,
    user: Option<String>,
    expected: Option<SocketAddr>,
    has_wrong_port: bool,
    is_test: bool,
}

impl DropLog {
    /// `leg` is the peer's, if that is known.
    pub fn note(
        &mut self,
        (peers, floor): (&Peers, &Call),
        leg: Option<Leg>,
        packet: Sighting,
        reason: Discard,
    ) {
        // Reports on the speech are never missed by a listener.
        let is_of_interest = !reason.is_routine() || reason == Discard::NoPermission;
        if !is_of_interest || packet.plane == Plane::Rtcp {
            return;
        }
        let mut kind = Kind {
            peer: Some(packet.peer),
            side: packet.ports.side,
            is_media: packet.plane == Plane::Media,
            reason,
        };
        if !self.0.iter().any(|run| run.kind == kind) && !self.has_room_for(reason) {
            kind.peer = None;
        }
        let now = Instant::now();
        let known = self.0.iter().position(|run| run.kind == kind);
        let index = known.unwrap_or_else(|| {
            self.0.push(Run {
                kind,
                sender: Sender::default(),
                total: 0,
                last: now,
                unreported: (0, now),
                uncounted: 0,
            });
            self.0.len() - 1
        });
        let run = &mut self.0[index];
        if run.unreported.0 == 0 {
            run.unreported.1 = now;
            if kind.peer.is_some() {
                run.sender = match leg.and_then(|leg| peers.get(leg)) {
                    _ if reason == Discard::UnknownSource => Sender::guess(peers, floor, packet),
                    Some(peer) => Sender::of(peers, peer),
                    None => Sender::default(),
                };
            }
        }
        run.unreported.0 += 1;
        run.uncounted += 1;
        run.total += 1;
        run.last = now;
    }

    fn has_room_for(&self, reason: Discard) -> bool {
        let is_stranger = |run: &&Run| run.kind.reason == Discard::UnknownSource;
        self.0.len() < MAX_RUNS
            && (reason != Discard::UnknownSource
                || self.0.iter().filter(is_stranger).count() < MAX_STRANGERS)
    }

    /// Hands over the floor control that was dropped since the last time.
    pub fn count(&mut self, mut add: impl FnMut(Option<Leg>, Side, Discard, u64)) {
        for run in &mut self.0 {
            let count = std::mem::take(&mut run.uncounted);
            if count > 0 && !run.kind.is_media {
                add(run.sender.leg, run.kind.side, run.kind.reason, count);
            }
        }
    }

    /// Tells the history of the runs that are due, or of `all`, and forgets those that are over.
    pub fn report(&mut self, call: &str, history: Option<&History>, all: bool, now: Instant) {
        self.0.retain_mut(|run| {
            let (count, since) = run.unreported;
            let has_paused = now >= run.last + PAUSE;
            if count == 0 || !(all || has_paused || now >= since + REPORT_EVERY) {
                return now < run.last + MEMORY;
            }
            if run.is_a_tail() {
                return !has_paused;
            }
            if let Some(history) = history {
                history.note(run.event(call, history));
            }
            run.unreported.0 = 0;
            true
        });
        if self.0.is_empty() {
            self.0.shrink_to_fit();
        }
    }

    pub fn entries(&self, now: Instant) -> Vec<DropEntry> {
        let runs = self.0.iter().filter(|run| !run.is_a_tail());
        runs.map(|run| DropEntry {
            participant: run.sender.participant.clone(),
            address: run.kind.peer,
            reason: run.kind.reason.name().into(),
            media: run.kind.is_media,
            count: run.total,
            seconds_ago: now.saturating_duration_since(run.last).as_secs(),
        })
        .collect()
    }
}

impl Run {
    fn is_a_tail(&self) -> bool {
        self.kind.reason == Discard::NoPermission && self.total < LONGEST_TAIL
    }

    fn event(&self, call: &str, history: &History) -> Event {
        let ((count, since), sender) = (self.unreported, &self.sender);
        Event {
            time: history.time(since),
            user: sender.user.clone(),
            participant: sender.participant.as_deref().map(String::from),
            address: self.kind.peer,
            expected: sender.expected,
            wrong_port: sender.has_wrong_port,
            media: self.kind.is_media,
            count: (count > 1).then_some(count),
            ended: (count > 1).then(|| history.time(self.last)),
            test: sender.is_test,
            ..Event::new(call, EventKind::Dropped).because(self.kind.reason.name())
        }
    }
}

impl Sender {
    fn of(peers: &Peers, peer: &Peer) -> Self {
        let placed = &peer.placed;
        Self {
            leg: Some(placed.leg),
            participant: peers.name(placed.leg),
            user: placed.leg.reference().map(|_| placed.setup.user().into()),
            is_test: placed.setup.options().is_test,
            ..Self::default()
        }
    }

    /// Among the legs that use these ports of ours, it is the one that the packet names. Or else it is
    /// the only one with the packet's IP address or, for speech, the only one of those that has the floor.
    fn guess(peers: &Peers, floor: &Call, packet: Sighting) -> Self {
        let claimed = packet.floor_control.and_then(|datagram| {
            let mut messages = parse_datagram(datagram, TrackInfoLength::Full).into_iter();
            messages.next()?.ok()?.uri(id::USER_ID)
        });
        let address = |peer: &Peer| Some(peer.destination(packet.plane)?.1);
        let (mut named, mut neighbours, mut talkers) = (None, (0, None), (0, None));
        for peer in peers.iter() {
            if !std::ptr::eq(&*peer.placed.ports, packet.ports) || peer.placed.leg == Leg::Bearer {
                continue;
            }
            if claimed.as_deref() == Some(peer.placed.setup.user()) {
                named = Some(peer);
            }
            if address(peer).is_some_and(|address| address.ip() == packet.peer.ip()) {
                neighbours = (neighbours.0 + 1, Some(peer));
                if packet.plane == Plane::Media && floor.may_talk(peer.placed.leg) {
                    talkers = (talkers.0 + 1, Some(peer));
                }
            }
        }
        let likely = match (named, neighbours, talkers) {
            (Some(peer), ..) => Some(peer),
            // It names somebody who is not in the call, so it is no neighbour that has moved.
            _ if claimed.is_some() && packet.ports.side == Side::Local => {
                return Self {
                    user: claimed,
                    ..Self::default()
                };
            }
            (_, (1, only), _) | (_, _, (1, only)) => only,
            _ => None,
        };
        match likely {
            Some(peer) => Self {
                expected: address(peer),
                has_wrong_port: true,
                ..Self::of(peers, peer)
            },
            None => Self {
                has_wrong_port: neighbours.0 > 0,
                ..Self::default()
            },
        }
    }
}
