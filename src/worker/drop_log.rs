//! What one call has dropped lately, by sender and reason.
//!
//! The packet path only counts. Once a second, the counts go to the metrics and the history.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::trace::Sighting;
use crate::discard::Discard;
use crate::floor::{Call, Leg, Mark, Reference, Turn};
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
/// Fewer packets than this without the floor are only the tail of a burst, if they come so soon after it.
const LONGEST_TAIL: u64 = 25;
const TAIL_TIME: Duration = Duration::from_secs(5);
/// So many of the latest bursts' ends are remembered, and so many of those who have left.
const MAX_REMEMBERED: usize = 32;

#[derive(Default)]
pub struct DropLog {
    runs: Vec<Run>,
    /// Whose bursts have just ended, and when.
    stopped: Vec<(Leg, Instant)>,
    departed: Vec<Departed>,
}

/// A participant that has left, and whose radio may not know it.
struct Departed {
    addresses: [Option<SocketAddr>; 2],
    participant: Option<Arc<str>>,
    user: String,
    is_test: bool,
}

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
    may_be_a_tail: bool,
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
        legs: (&Peers, &Call),
        leg: Option<Leg>,
        packet: Sighting,
        reason: Discard,
    ) {
        self.note_stream(legs, leg, (packet, None), reason);
    }

    /// The same for a packet that may have an SSRC, which helps to tell whose it is.
    pub fn note_stream(
        &mut self,
        (peers, floor): (&Peers, &Call),
        leg: Option<Leg>,
        (packet, ssrc): (Sighting, Option<u32>),
        reason: Discard,
    ) {
        // Reports on the speech are never missed by a listener.
        let is_of_interest = !reason.is_routine() || reason == Discard::NoPermission;
        if !is_of_interest || packet.plane == Plane::Rtcp {
            return;
        }
        let now = Instant::now();
        let mut kind = Kind {
            peer: Some(packet.peer),
            side: packet.ports.side,
            is_media: packet.plane == Plane::Media,
            reason,
            may_be_a_tail: reason == Discard::NoPermission && self.may_have_a_tail(leg, now),
        };
        if !self.runs.iter().any(|run| run.kind == kind) && !self.has_room_for(reason) {
            kind.peer = None;
        }
        let known = self.runs.iter().position(|run| run.kind == kind);
        let index = known.unwrap_or_else(|| {
            self.runs.push(Run {
                kind,
                sender: Sender::default(),
                total: 0,
                last: now,
                unreported: (0, now),
                uncounted: 0,
            });
            self.runs.len() - 1
        });
        let run = &mut self.runs[index];
        if run.unreported.0 == 0 {
            run.unreported.1 = now;
            if kind.peer.is_some() {
                run.sender = match leg.and_then(|leg| peers.get(leg)) {
                    _ if reason == Discard::UnknownSource => {
                        Sender::guess((peers, floor), &self.departed, packet, ssrc)
                    }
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

    /// Only a participant's bursts are followed, so any other leg has the benefit of the doubt.
    fn may_have_a_tail(&self, leg: Option<Leg>, now: Instant) -> bool {
        let mut stopped = self.stopped.iter();
        !matches!(leg, Some(Leg::Participant(_)))
            || stopped.any(|&(it, at)| Some(it) == leg && now < at + TAIL_TIME)
    }

    /// Follows the floor. Dropped speech is reported whenever a burst begins or ends, so that no event
    /// holds the packets of two bursts.
    pub fn follow(&mut self, call: &str, marks: &[Mark], history: Option<&History>, now: Instant) {
        let mut has_turned = false;
        for mark in marks {
            match mark {
                Mark::Of(asker, turn @ (Turn::Asked | Turn::Stopped(_) | Turn::Revoked(_))) => {
                    let leg = Leg::Participant(Reference(asker.path.0));
                    // Other users behind the same relay may ask while one's tail still comes.
                    if *turn != Turn::Asked || asker.path.1.is_empty() {
                        self.stopped.retain(|&(it, _)| it != leg);
                    }
                    if *turn != Turn::Asked {
                        remember(&mut self.stopped, (leg, now));
                    }
                    has_turned = true;
                }
                Mark::Of(_, Turn::Granted) | Mark::RemoteTalkers(_) => has_turned = true,
                _ => {}
            }
        }
        let Some(history) = history.filter(|_| has_turned) else {
            return;
        };
        for run in &mut self.runs {
            if run.kind.is_media && run.unreported.0 > 0 && !run.is_a_tail() {
                history.note(run.event(call, history));
                run.unreported.0 = 0;
            }
        }
    }

    /// It has to be told before the leg is taken from `peers`.
    pub fn on_leaving(&mut self, peers: &Peers, leg: Leg) {
        let Some(peer) = peers.get(leg).filter(|_| leg.reference().is_some()) else {
            return;
        };
        let departed = Departed {
            addresses: [Plane::Floor, Plane::Media].map(|plane| Some(peer.address(plane)?.1)),
            participant: peers.name(leg),
            user: peer.placed.setup.user().into(),
            is_test: peer.placed.setup.options().is_test,
        };
        remember(&mut self.departed, departed);
    }

    fn has_room_for(&self, reason: Discard) -> bool {
        let is_stranger = |run: &&Run| run.kind.reason == Discard::UnknownSource;
        self.runs.len() < MAX_RUNS
            && (reason != Discard::UnknownSource
                || self.runs.iter().filter(is_stranger).count() < MAX_STRANGERS)
    }

    /// Hands over the floor control that was dropped since the last time.
    pub fn count(&mut self, mut add: impl FnMut(Option<Leg>, Side, Discard, u64)) {
        for run in &mut self.runs {
            let count = std::mem::take(&mut run.uncounted);
            if count > 0 && !run.kind.is_media {
                add(run.sender.leg, run.kind.side, run.kind.reason, count);
            }
        }
    }

    /// Tells the history of the runs that are due, or of `all`, and forgets those that are over.
    pub fn report(&mut self, call: &str, history: Option<&History>, all: bool, now: Instant) {
        self.runs.retain_mut(|run| {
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
        if self.runs.is_empty() {
            self.runs.shrink_to_fit();
        }
        self.stopped.retain(|&(_, at)| now < at + TAIL_TIME);
        if self.stopped.is_empty() {
            self.stopped.shrink_to_fit();
        }
    }

    pub fn entries(&self, now: Instant) -> Vec<DropEntry> {
        let runs = self.runs.iter().filter(|run| !run.is_a_tail());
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

fn remember<T>(latest: &mut Vec<T>, one: T) {
    if latest.len() == MAX_REMEMBERED {
        latest.remove(0);
    }
    latest.push(one);
}

impl Run {
    fn is_a_tail(&self) -> bool {
        self.kind.may_be_a_tail && self.total < LONGEST_TAIL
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

    /// Among the legs that use these ports of ours, it is the one that the packet names. Or else it is one
    /// that had the packet's address until it left. Or else it is the only one with the packet's IP address
    /// or, for speech, the only one of those that has the floor and is not heard under another SSRC.
    fn guess(
        (peers, floor): (&Peers, &Call),
        departed: &[Departed],
        packet: Sighting,
        ssrc: Option<u32>,
    ) -> Self {
        let claimed = packet.floor_control.and_then(|datagram| {
            let mut messages = parse_datagram(datagram, TrackInfoLength::Full).into_iter();
            messages.next()?.ok()?.uri(id::USER_ID)
        });
        let former = departed
            .iter()
            .rfind(|it| it.addresses.contains(&Some(packet.peer)))
            .filter(|it| claimed.as_ref().is_none_or(|user| *user == it.user));
        // It may have joined again, with other ports.
        let name = claimed.as_deref().or(former.map(|it| it.user.as_str()));
        let address = |peer: &Peer| Some(peer.destination(packet.plane)?.1);
        let (mut named, mut neighbours, mut talkers) = (None, (0, None), (0, None));
        for peer in peers.iter() {
            if !std::ptr::eq(&*peer.placed.ports, packet.ports) || peer.placed.leg == Leg::Bearer {
                continue;
            }
            if name == Some(peer.placed.setup.user()) {
                named = Some(peer);
            }
            if address(peer).is_some_and(|address| address.ip() == packet.peer.ip()) {
                neighbours = (neighbours.0 + 1, Some(peer));
                if packet.plane == Plane::Media && floor.may_talk(peer.placed.leg) {
                    talkers = (talkers.0 + 1, Some(peer));
                }
            }
        }
        if let (None, Some(former)) = (named, former) {
            return Self {
                participant: former.participant.clone(),
                user: Some(former.user.clone()),
                is_test: former.is_test,
                ..Self::default()
            };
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
            (_, (1, only), _) => only,
            (_, _, (1, only)) => only.filter(|peer| may_be_its_stream(floor, peer, ssrc)),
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

fn may_be_its_stream(floor: &Call, peer: &Peer, ssrc: Option<u32>) -> bool {
    floor.snapshot().talkers.iter().any(|talker| {
        peer.placed.leg == Leg::Participant(Reference(talker.claim.participant))
            && (talker.stream.is_none() || talker.stream == ssrc)
    })
}
