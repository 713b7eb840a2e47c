//! Floor control, from the call to the sockets.

use std::net::SocketAddr;
use std::ops::Range;

use super::events::CallEvent;
use super::resources::Resources;
use super::running::RunningCall;
use super::trace::Sighting;
use crate::discard::Discard;
use crate::floor::{Leg, Note, Step};
use crate::transport::remote::Plane;
use crate::wire::{Kind, Message};

struct Outgoing {
    leg: Leg,
    reader: usize,
    to: SocketAddr,
    kind: Kind,
    /// Where it lies in the worker's buffer: in the clear, and as it is sent.
    clear: Range<usize>,
    octets: Range<usize>,
}

/// Sends a step's messages, then passes its notes on.
pub fn flush(call: &mut RunningCall, step: &mut Step, resources: &mut Resources) {
    resources.outgoing.clear();
    let outgoing: Vec<Outgoing> =
        step.messages.drain(..).filter_map(|(leg, message)| write(call, leg, &message, resources)).collect();
    for run in outgoing.chunk_by(|a, b| a.reader == b.reader) {
        send(call, run, resources);
    }
    for note in step.notes.drain(..) {
        match note {
            Note::Event(event) => {
                call.partner.count(&event);
                CallEvent::publish(&resources.shared.events, &call.id, event);
            }
            Note::Answered { arrived, outcome } => {
                call.partner.access[outcome as usize].observe(arrived.elapsed().as_secs_f64())
            }
            Note::Untracked => resources.shared.metrics.untracked.inc(),
            Note::TimerStarted => {}
        }
    }
}

fn write(call: &RunningCall, leg: Leg, message: &Message, resources: &mut Resources) -> Option<Outgoing> {
    let peer = call.peers.get(leg)?;
    let (_, to) = peer.destination(Plane::Floor)?;
    let start = resources.outgoing.len();
    peer.placed.dialect().write(message, &mut resources.outgoing);
    let clear = start..resources.outgoing.len();
    let octets = match peer
        .protection
        .as_ref()
        .map(|protection| protection.protect(&mut resources.outgoing, start, &resources.shared.indices))
    {
        None => clear.clone(),
        Some(Some(())) => clear.end..resources.outgoing.len(),
        Some(None) => {
            let packet = Sighting {
                ports: &peer.placed.ports,
                plane: Plane::Floor,
                peer: to,
                inbound: false,
                floor_control: None,
            };
            resources.drops.count(&call.id, packet, Discard::SendFailed, Some(&"no SRTCP index is reserved for it"));
            return None;
        }
    };
    Some(Outgoing { leg, reader: peer.reader(), to, kind: message.kind(), clear, octets })
}

/// Sends messages that share a socket.
fn send(call: &mut RunningCall, run: &[Outgoing], resources: &mut Resources) {
    let ports = &call.peers.readers[run[0].reader].ports;
    let datagrams = run.iter().map(|message| (&resources.outgoing[message.octets.clone()], message.to));
    let mut failures = Vec::new();
    ports.send(Plane::Floor, datagrams, |index, _, error| failures.push((index, error)));
    let mut failures = failures.into_iter().peekable();
    for (index, message) in run.iter().enumerate() {
        let floor_control = Some(&resources.outgoing[message.clear.clone()]);
        let packet = Sighting { ports, plane: Plane::Floor, peer: message.to, inbound: false, floor_control };
        let failure = failures.next_if(|(failed, _)| *failed == index);
        call.tap.record(packet, failure.as_ref().map(|_| Discard::SendFailed), || call.peers.name(message.leg));
        match failure {
            Some((_, error)) => resources.drops.count(&call.id, packet, Discard::SendFailed, Some(&error)),
            None => resources.shared.metrics.side(ports.side).floor_out(message.kind),
        }
    }
}
