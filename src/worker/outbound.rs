//! Floor control, from the call to the sockets.

use std::net::SocketAddr;
use std::ops::Range;

use super::events::CallEvent;
use super::resources::Resources;
use super::running::RunningCall;
use super::trace::Sighting;
use crate::discard::Discard;
use crate::floor::{Leg, Mapping, Note, Step};
use crate::transport::peers::Peer;
use crate::transport::protection::Protection;
use crate::transport::remote::Plane;
use crate::wire::{Kind, Message};

struct Outgoing {
    leg: Leg,
    reader: usize,
    to: SocketAddr,
    /// Of floor control.
    kind: Option<Kind>,
    /// Where it lies in the worker's buffer: in the clear, and as it is sent.
    clear: Range<usize>,
    octets: Range<usize>,
}

/// Sends a step's messages, then passes its marks and its notes on.
pub fn flush(call: &mut RunningCall, step: &mut Step, resources: &mut Resources) {
    resources
        .offload
        .iter_mut()
        .for_each(|offload| offload.review(call, step.now));
    resources.outgoing.clear();
    call.trial
        .iter()
        .for_each(|trial| trial.on_sent(&step.messages));
    let mut outgoing = Vec::with_capacity(step.messages.len());
    step.mappings
        .drain(..)
        .for_each(|mapping| _ = write_mapping(call, mapping, &mut outgoing, resources));
    outgoing.extend(
        step.messages
            .drain(..)
            .filter_map(|(leg, message)| write(call, leg, &message, resources)),
    );
    for run in outgoing.chunk_by(|a, b| a.reader == b.reader) {
        send(call, run, resources);
    }
    if let Some(history) = &resources.shared.history {
        call.ledger.follow(&call.id, &call.floor, step, history);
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
            Note::Unanswered => call.partner.unanswered.inc(),
            Note::Untracked => resources.shared.metrics.untracked.inc(),
            Note::TimerStarted => {}
        }
    }
}

fn write(
    call: &RunningCall,
    leg: Leg,
    message: &Message,
    resources: &mut Resources,
) -> Option<Outgoing> {
    let peer = call.peers.get(leg)?;
    let (_, to) = peer.destination(Plane::Floor)?;
    let start = resources.outgoing.len();
    let mut dialect = peer.placed.dialect();
    call.trial
        .iter()
        .for_each(|trial| trial.adapt(leg, &mut dialect));
    dialect.write(message, &mut resources.outgoing);
    let sealed = seal(
        call,
        peer,
        (to, peer.protection.as_deref()),
        start,
        resources,
    )?;
    Some(Outgoing {
        kind: Some(message.kind()),
        ..sealed
    })
}

/// Radios that have been mapped listen for the Unmap on the group's own subchannel (10.2.3.6), so it goes there too.
fn write_mapping(
    call: &RunningCall,
    mapping: Mapping,
    out: &mut Vec<Outgoing>,
    resources: &mut Resources,
) -> Option<()> {
    let (subchannels, bearer) = (call.subchannels.as_ref()?, call.peers.get(Leg::Bearer)?);
    let general_purpose = (
        subchannels.general_purpose,
        subchannels.protection.as_deref(),
    );
    let own = (
        bearer.destination(Plane::Floor)?.1,
        bearer.protection.as_deref(),
    );
    for subchannel in
        std::iter::once(general_purpose).chain((mapping == Mapping::Unmap).then_some(own))
    {
        let start = resources.outgoing.len();
        resources
            .outgoing
            .extend_from_slice(subchannels.message(mapping));
        out.extend(seal(call, bearer, subchannel, start, resources));
    }
    Some(())
}

/// Makes ready the packet that lies in the worker's buffer from `start` on.
fn seal(
    call: &RunningCall,
    peer: &Peer,
    (to, protection): (SocketAddr, Option<&Protection>),
    start: usize,
    Resources {
        outgoing,
        shared,
        drops,
        ..
    }: &mut Resources,
) -> Option<Outgoing> {
    let clear = start..outgoing.len();
    let octets =
        match protection.map(|protection| protection.protect(outgoing, start, &shared.indices)) {
            None => clear.clone(),
            Some(Some(())) => clear.end..outgoing.len(),
            Some(None) => {
                let ports = &peer.placed.ports;
                let packet = Sighting {
                    ports,
                    plane: Plane::Floor,
                    peer: to,
                    inbound: false,
                    floor_control: None,
                };
                drops.count(
                    &call.id,
                    packet,
                    Discard::SendFailed,
                    Some(&"no SRTCP index is reserved for it"),
                );
                return None;
            }
        };
    Some(Outgoing {
        leg: peer.placed.leg,
        reader: peer.reader(),
        to,
        kind: None,
        clear,
        octets,
    })
}

/// Sends messages that share a socket.
fn send(call: &mut RunningCall, run: &[Outgoing], resources: &mut Resources) {
    let ports = &call.peers.readers[run[0].reader].ports;
    let datagrams = run
        .iter()
        .map(|message| (&resources.outgoing[message.octets.clone()], message.to));
    let mut failures = Vec::new();
    ports.send(Plane::Floor, datagrams, |index, _, error| {
        failures.push((index, error))
    });
    let mut failures = failures.into_iter().peekable();
    for (index, message) in run.iter().enumerate() {
        let floor_control = Some(&resources.outgoing[message.clear.clone()]);
        let packet = Sighting {
            ports,
            plane: Plane::Floor,
            peer: message.to,
            inbound: false,
            floor_control,
        };
        let failure = failures.next_if(|(failed, _)| *failed == index);
        call.tap.record(
            packet,
            failure.as_ref().map(|_| Discard::SendFailed),
            || call.peers.name(message.leg),
        );
        match failure {
            Some((_, error)) => {
                resources
                    .drops
                    .count(&call.id, packet, Discard::SendFailed, Some(&error))
            }
            None => message
                .kind
                .into_iter()
                .for_each(|kind| resources.shared.metrics.side(ports.side).floor_out(kind)),
        }
    }
}
