//! Floor control, from the call to the sockets.

use std::net::SocketAddr;
use std::ops::Range;

use tracing::debug;

use super::events::CallEvent;
use super::reporting;
use super::resources::{Resources, Shared};
use super::running::RunningCall;
use super::trace::Sighting;
use crate::discard::Discard;
use crate::floor::{self, Decider, Leg, Mapping, Note, Reason, Step};
use crate::transport::peers::Peer;
use crate::transport::protection::Protection;
use crate::transport::remote::Plane;
use crate::wire::Kind;

struct Outgoing {
    leg: Leg,
    reader: usize,
    to: SocketAddr,
    /// Of floor control.
    kind: Option<Kind>,
    reason: Option<Reason>,
    /// Where it lies in the worker's buffer: in the clear, and as it is sent.
    clear: Range<usize>,
    octets: Range<usize>,
}

/// Sends a step's messages, then passes its marks and its notes on.
pub fn flush(call: &mut RunningCall, step: &mut Step, resources: &mut Resources) {
    if let Some(offload) = &mut resources.offload {
        offload.review(call, step.now);
    }
    resources.outgoing.clear();
    if let Some(trial) = &call.trial {
        trial.on_sent(&step.messages);
    }
    call.guests.on_sent(&step.messages);
    let mut outgoing = Vec::with_capacity(step.messages.len());
    for mapping in step.mappings.drain(..) {
        write_mapping(call, mapping, &mut outgoing, resources);
    }
    for message in step.messages.drain(..) {
        outgoing.extend(write(call, &message, resources));
    }
    for message in &outgoing {
        call.keep_alives.on_floor_control(message.leg, step.now);
    }
    for run in outgoing.chunk_by(|a, b| a.reader == b.reader) {
        send(call, run, resources);
    }
    reporting::on_step(call, step, &resources.shared);
    let Shared {
        metrics, events, ..
    } = &resources.shared;
    let counters_of = |decider| match decider {
        Decider::Controller => &call.partner,
        Decider::Call => &metrics.no_partner,
    };
    for note in step.notes.drain(..) {
        match note {
            Note::Event(event) => {
                call.partner.count(&event);
                call.hosted.on_event(&event, &call.peers);
                CallEvent::publish(events, &call.id, event);
            }
            Note::Decision(event, by) => {
                counters_of(by).count(&event);
                CallEvent::publish(events, &call.id, event);
            }
            Note::Answered { asked, outcome, by } => {
                counters_of(by).access[outcome as usize].observe(asked.elapsed().as_secs_f64())
            }
            Note::Unanswered => call.partner.unanswered.inc(),
            Note::Untracked => metrics.untracked.inc(),
            _ => {}
        }
    }
}

fn write(
    call: &RunningCall,
    sent: &floor::Outgoing,
    resources: &mut Resources,
) -> Option<Outgoing> {
    let peer = call.peers.get(sent.to)?;
    let (_, to) = peer.destination(Plane::Floor)?;
    let (start, kind) = (resources.outgoing.len(), sent.message.kind());
    let mut dialect = peer.placed.dialect();
    if sent.to == Leg::Controller
        && let Some(tried) = &call.tried_dialect
    {
        tried.adapt(&sent.message, call.trial.as_deref(), &mut dialect);
    }
    dialect.write(&sent.message, &mut resources.outgoing);
    if let Some(reason) = sent.reason {
        resources.shared.metrics.originated[reason as usize].inc();
        debug!(call = &*call.id, peer = %to, message_type = kind.name(), reason = reason.name(), "the relay sends a message of its own");
    }
    let sealed = seal(
        call,
        peer,
        (to, peer.protection.as_deref()),
        start,
        resources,
    )?;
    Some(Outgoing {
        kind: Some(kind),
        reason: sent.reason,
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
        reason: None,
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
        call.tap.record_with_reason(
            packet,
            failure.as_ref().map(|_| Discard::SendFailed),
            message.reason,
            || call.peers.name(message.leg),
        );
        match failure {
            Some((_, error)) => {
                let (legs, leg) = ((&call.peers, &call.floor), Some(message.leg));
                call.drop_log.note(legs, leg, packet, Discard::SendFailed);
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
