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
use crate::udp::{self, RECEIVE_BATCH};
use crate::wire::{Kind, Message, parse_datagram};

struct Incoming {
    leg: Leg,
    from: SocketAddr,
    at: Option<SystemTime>,
    message: Message,
}

struct Outgoing {
    station: usize,
    to: SocketAddr,
    kind: Kind,
    /// Where its datagram lies in the worker's buffer.
    octets: Range<usize>,
}

impl Running {
    /// Handles one batch from a floor control socket. Says whether the call may have changed.
    pub(super) fn on_floor_readable(&mut self, station: usize, step: &mut Step, tools: &mut Tools) -> bool {
        let incoming = self.read_floor(station, tools);
        let has_changed = !incoming.is_empty();
        for Incoming { leg, from, at, message } in incoming {
            let side = self.peers.stations[station].ports.side;
            if message.kind() == Kind::FloorRelease {
                // Floor control is served first, but must not overtake the last words of its own sender.
                self.on_media_readable(station, Plane::Media, step, tools);
            }
            tools.metrics.side(side).floor_in(message.kind());
            if let Err(discard) = self.call.on_message(leg, message, step) {
                tools.drops.count(&self.id, side, from, discard, None);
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
            let (side, from) = (station.ports.side, arrival.from);
            let peer = station.leg_at(Plane::Floor, from).and_then(|leg| self.peers.get(leg));
            let (Some(peer), Some(datagram)) = (peer, datagram) else {
                let discard = if peer.is_none() { Discard::UnknownSource } else { Discard::TooLong };
                tools.drops.count(&self.id, side, from, discard, None);
                continue;
            };
            for parsed in parse_datagram(datagram, peer.dialect.track_info_length) {
                match parsed {
                    Ok(message) => incoming.push(Incoming { leg: peer.link.leg, from, at: arrival.at, message }),
                    Err(malformed) => tools.drops.count(&self.id, side, from, malformed.into(), Some(&malformed)),
                }
            }
        }
        incoming
    }

    /// Sends a step's messages, then passes its notes on.
    pub(super) fn flush(&mut self, step: &mut Step, tools: &mut Tools) {
        tools.outgoing.clear();
        let mut outgoing = Vec::with_capacity(step.messages.len());
        for (leg, message) in step.messages.drain(..) {
            let Some(peer) = self.peers.get(leg) else { continue };
            let Some((_, to)) = peer.destination(Plane::Floor) else { continue };
            let start = tools.outgoing.len();
            peer.dialect.write(&message, &mut tools.outgoing);
            outgoing.push(Outgoing {
                station: peer.station,
                to,
                kind: message.kind(),
                octets: start..tools.outgoing.len(),
            });
        }
        for run in outgoing.chunk_by(|a, b| a.station == b.station) {
            let ports = &self.peers.stations[run[0].station].ports;
            let datagrams = run.iter().map(|message| (&tools.outgoing[message.octets.clone()], message.to));
            let mut failed = Vec::new();
            udp::send(ports.socket(Plane::Floor), datagrams, |index, to, error| {
                failed.push(index);
                tools.drops.count(&self.id, ports.side, to, Discard::SendFailed, Some(&error));
            });
            let sent = run.iter().enumerate().filter(|(index, _)| failed.binary_search(index).is_err());
            sent.for_each(|(_, message)| tools.metrics.side(ports.side).floor_out(message.kind));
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
}
