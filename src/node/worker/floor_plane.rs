//! Floor control: from a socket to the call, and from the call to the sockets.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::SystemTime;

use super::running::Running;
use super::tools::{Tools, observe_since};
use crate::discard::Discard;
use crate::floor::{Leg, Note, Step};
use crate::node::Notice;
use crate::node::ports::Plane;
use crate::node::trace::Sighting;
use crate::udp::{self, RECEIVE_BATCH};
use crate::wire::{Kind, Message, parse_datagram};

struct Incoming {
    leg: Leg,
    from: SocketAddr,
    at: Option<SystemTime>,
    message: Message,
}

struct Outgoing {
    leg: Leg,
    station: usize,
    to: SocketAddr,
    kind: Kind,
    /// Where it lies in the worker's buffer: in the clear, and as it is sent.
    clear: Range<usize>,
    octets: Range<usize>,
}

impl Running {
    /// Handles one batch from a floor control socket. Says whether the call may have changed.
    pub(super) fn on_floor_readable(&mut self, station: usize, step: &mut Step, tools: &mut Tools) -> bool {
        let incoming = self.read_floor(station, tools);
        let has_changed = !incoming.is_empty();
        for Incoming { leg, from, at, message } in incoming {
            if message.kind() == Kind::FloorRelease {
                // Floor control is served first, but must not overtake the last words of its own sender.
                self.on_media_readable(station, Plane::Media, step, tools);
            }
            self.active = step.now;
            let outcome = self.call.on_message(leg, message.clone(), step);
            let ports = &self.peers.stations[station].ports;
            tools.metrics.side(ports.side).floor_in(message.kind());
            let packet = Sighting {
                ports,
                plane: Plane::Floor,
                peer: from,
                inbound: true,
                floor_control: Some(message.as_bytes()),
            };
            self.tap.record(packet, outcome.err(), || self.peers.name(leg));
            if let Err(discard) = outcome {
                tools.drops.count(&self.id, packet, discard, None);
            }
            let is_answered = !step.messages.is_empty();
            self.flush(step, tools);
            observe_since(&tools.metrics.floor_forwarding, at.filter(|_| is_answered));
        }
        has_changed
    }

    fn read_floor(&mut self, station: usize, tools: &mut Tools) -> Vec<Incoming> {
        let mut incoming = Vec::new();
        let Some(known) = self.peers.stations.get_mut(station) else { return incoming };
        if !known.receive(Plane::Floor, RECEIVE_BATCH, &mut tools.inbox, &tools.metrics) {
            return incoming;
        }
        let station = &self.peers.stations[station];
        for (arrival, datagram) in tools.inbox.iter() {
            let from = arrival.from;
            let leg = station.leg_at(Plane::Floor, from);
            let packet = Sighting {
                ports: &station.ports,
                plane: Plane::Floor,
                peer: from,
                inbound: true,
                floor_control: datagram,
            };
            let mut discard = |discard, detail: Option<&dyn std::fmt::Display>| {
                tools.drops.count(&self.id, packet, discard, detail);
                self.tap.record(packet, Some(discard), || self.peers.name(leg?));
            };
            let (Some(peer), Some(datagram)) = (leg.and_then(|leg| self.peers.get(leg)), datagram) else {
                discard(if leg.is_none() { Discard::UnknownSource } else { Discard::TooLong }, None);
                continue;
            };
            for parsed in parse_datagram(datagram, peer.dialect.track_info_length) {
                match parsed {
                    Ok(message) => incoming.push(Incoming { leg: peer.link.leg, from, at: arrival.at, message }),
                    Err(malformed) => discard(malformed.into(), Some(&malformed)),
                }
            }
        }
        incoming
    }

    /// Sends a step's messages, then passes its notes on.
    pub(super) fn flush(&mut self, step: &mut Step, tools: &mut Tools) {
        tools.outgoing.clear();
        let outgoing: Vec<Outgoing> =
            step.messages.drain(..).filter_map(|(leg, message)| self.write(leg, &message, tools)).collect();
        for run in outgoing.chunk_by(|a, b| a.station == b.station) {
            self.send_floor(run, tools);
        }
        for note in step.notes.drain(..) {
            match note {
                Note::Event(event) => {
                    self.partner.count(&event);
                    Notice::publish(&tools.events, &self.id, event);
                }
                Note::Answered { arrived, outcome } => {
                    self.partner.access[outcome as usize].observe(arrived.elapsed().as_secs_f64())
                }
                Note::Untracked => tools.metrics.untracked.inc(),
                Note::TimerStarted => {}
            }
        }
    }

    fn write(&self, leg: Leg, message: &Message, tools: &mut Tools) -> Option<Outgoing> {
        let peer = self.peers.get(leg)?;
        let (_, to) = peer.destination(Plane::Floor)?;
        let start = tools.outgoing.len();
        peer.dialect.write(message, &mut tools.outgoing);
        let clear = start..tools.outgoing.len();
        Some(Outgoing { leg, station: peer.station, to, kind: message.kind(), octets: clear.clone(), clear })
    }

    /// Sends messages that share a socket.
    fn send_floor(&mut self, run: &[Outgoing], tools: &mut Tools) {
        let ports = &self.peers.stations[run[0].station].ports;
        let datagrams = run.iter().map(|message| (&tools.outgoing[message.octets.clone()], message.to));
        let mut failures = Vec::new();
        udp::send(ports.socket(Plane::Floor), datagrams, |index, _, error| failures.push((index, error)));
        let mut failures = failures.into_iter().peekable();
        for (index, message) in run.iter().enumerate() {
            let floor_control = Some(&tools.outgoing[message.clear.clone()]);
            let packet = Sighting { ports, plane: Plane::Floor, peer: message.to, inbound: false, floor_control };
            let failure = failures.next_if(|(failed, _)| *failed == index);
            self.tap.record(packet, failure.as_ref().map(|_| Discard::SendFailed), || self.peers.name(message.leg));
            match failure {
                Some((_, error)) => tools.drops.count(&self.id, packet, Discard::SendFailed, Some(&error)),
                None => tools.metrics.side(ports.side).floor_out(message.kind),
            }
        }
    }
}
