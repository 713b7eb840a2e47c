//! Floor control: from a socket to the call, and from the call to the sockets.

use std::borrow::Cow;
use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::SystemTime;

use super::resources::{Resources, observe_since};
use super::running::RunningCall;
use crate::discard::Discard;
use crate::floor::{Call, Leg, Note, Step};
use crate::transport::keep_alive;
use crate::transport::nat::{Evidence, Verdict};
use crate::transport::ports::Plane;
use crate::transport::udp::RECEIVE_BATCH;
use crate::wire::{Kind, Message, TrackInfoLength, parse_datagram, rtp};
use crate::worker::CallEvent;
use crate::worker::trace::Sighting;

/// A relay or a controller may send this many times what one participant may.
const TRUNK_FACTOR: u32 = 10;

struct Incoming {
    leg: Leg,
    from: SocketAddr,
    at: Option<SystemTime>,
    content: Content,
}

enum Content {
    Message(Message),
    KeepAlive(Evidence),
}

struct Outgoing {
    leg: Leg,
    reader: usize,
    to: SocketAddr,
    kind: Kind,
    /// Where it lies in the worker's buffer: in the clear, and as it is sent.
    clear: Range<usize>,
    octets: Range<usize>,
}

impl RunningCall {
    /// Handles one batch from a floor control socket. Says whether the call may have changed.
    pub(super) fn on_floor_readable(&mut self, reader: usize, step: &mut Step, resources: &mut Resources) -> bool {
        let incoming = self.read_floor(reader, step, resources);
        let has_changed = incoming.iter().any(|incoming| matches!(incoming.content, Content::Message(_)));
        for Incoming { leg, from, at, content } in incoming {
            let message = match content {
                Content::Message(message) => message,
                Content::KeepAlive(evidence) => {
                    self.on_keep_alive(reader, leg, from, evidence, step, resources);
                    continue;
                }
            };
            // Floor control is served first, but must not overtake the last words of its own sender.
            if self.call.is_first_release(leg, &message) {
                self.catch_up_with_speech(reader, step, resources);
            }
            let outcome = self.take_in(reader, leg, from, &message, step, resources.shared.limits.floor_rate);
            let ports = &self.peers.readers[reader].ports;
            resources.shared.metrics.side(ports.side).floor_in(message.kind());
            let packet = Sighting {
                ports,
                plane: Plane::Floor,
                peer: from,
                inbound: true,
                floor_control: Some(message.as_bytes()),
            };
            self.tap.record(packet, outcome.err(), || self.peers.name(leg));
            if let Err(discard) = outcome {
                resources.drops.count(&self.id, packet, discard, None);
            }
            let is_answered = !step.messages.is_empty();
            self.flush(step, resources);
            observe_since(&resources.shared.metrics.floor_forwarding, at.filter(|_| is_answered));
        }
        has_changed
    }

    fn on_keep_alive(
        &mut self,
        reader: usize,
        leg: Leg,
        from: SocketAddr,
        evidence: Evidence,
        step: &mut Step,
        resources: &mut Resources,
    ) {
        let Some(peer) = self.peers.get(leg) else { return };
        let verdict = if peer.protection.is_none() || evidence == Evidence::Authentic {
            self.admit(reader, leg, from, evidence, false, step)
        } else if peer.destination(Plane::Floor) == Some((Plane::Floor, from)) {
            Ok(Verdict::Stays)
        } else {
            Err(Discard::UnknownSource)
        };
        let ports = &self.peers.readers[reader].ports;
        if let Err(discard) = verdict {
            let packet = Sighting { ports, plane: Plane::Floor, peer: from, inbound: true, floor_control: None };
            return resources.drops.count(&self.id, packet, discard, None);
        }
        resources.shared.metrics.side(ports.side).keep_alives.inc();
        self.active = step.now;
        // What it was told meanwhile went to the wrong port.
        if let (Ok(Verdict::Moves), Leg::Participant(reference)) = (verdict, leg) {
            self.call.brief(reference, step);
            self.flush(step, resources);
        }
    }

    fn admit(
        &mut self,
        reader: usize,
        leg: Leg,
        from: SocketAddr,
        evidence: Evidence,
        is_a_press: bool,
        step: &Step,
    ) -> Result<Verdict, Discard> {
        // Another leg may have learnt this source since the batch was read.
        let is_still_its = self.peers.identify(reader, Plane::Floor, from) == Some(leg);
        let verdict =
            is_still_its.then(|| self.peers.admit(leg, (Plane::Floor, from.port()), evidence, || is_a_press, step.now));
        verdict.filter(|verdict| *verdict != Verdict::Stranger).ok_or(Discard::UnknownSource)
    }

    fn take_in(
        &mut self,
        reader: usize,
        leg: Leg,
        from: SocketAddr,
        message: &Message,
        step: &mut Step,
        rate: u32,
    ) -> Result<(), Discard> {
        if !Call::may_send(leg, message) {
            return Err(Discard::WrongDirection);
        }
        self.admit(reader, leg, from, self.evidence(leg, message.ssrc()), message.kind() == Kind::FloorRequest, step)?;
        let peer = self.peers.get_mut(leg).ok_or(Discard::UnknownSource)?;
        let rate = if self.call.is_trunk(leg) { TRUNK_FACTOR * rate } else { rate };
        if !peer.floor_allowance.spend(rate, step.now) && !self.call.is_first_release(leg, message) {
            return Err(Discard::RateLimited);
        }
        self.active = step.now;
        self.call.on_message(leg, message.clone(), step)
    }

    /// What an RTCP packet that has been opened shows of its sender.
    fn evidence(&self, leg: Leg, ssrc: u32) -> Evidence {
        let has_key = self.peers.get(leg).is_some_and(|peer| peer.protection.is_some());
        if has_key { Evidence::Authentic } else { Evidence::Stream { ssrc, sequence: None } }
    }

    fn read_floor(&mut self, reader: usize, step: &Step, resources: &mut Resources) -> Vec<Incoming> {
        let mut incoming = Vec::new();
        let Some(known) = self.peers.readers.get_mut(reader) else { return incoming };
        if !known.receive(Plane::Floor, RECEIVE_BATCH, &mut resources.inbox, &resources.shared.metrics) {
            return incoming;
        }
        for (arrival, datagram) in resources.inbox.iter() {
            let (from, leg) = (arrival.from, self.peers.identify(reader, Plane::Floor, arrival.from));
            if let Some((leg, evidence)) = leg.zip(datagram.and_then(keep_alive::recognise)) {
                incoming.push(Incoming { leg, from, at: None, content: Content::KeepAlive(evidence) });
                continue;
            }
            let opened = self.open(leg, datagram, step);
            if let Ok((leg, _, clear)) = &opened
                && let Some(ssrc) = rtp::reporter(clear)
            {
                incoming.push(Incoming {
                    leg: *leg,
                    from,
                    at: None,
                    content: Content::KeepAlive(self.evidence(*leg, ssrc)),
                });
            }
            let floor_control = opened.as_ref().map_or(datagram, |(.., clear)| Some(clear));
            let packet = Sighting {
                ports: &self.peers.readers[reader].ports,
                plane: Plane::Floor,
                peer: from,
                inbound: true,
                floor_control,
            };
            let mut discard = |discard, detail: Option<&dyn Display>| {
                resources.drops.count(&self.id, packet, discard, detail);
                self.tap.record(packet, Some(discard), || self.peers.name(leg?));
            };
            match &opened {
                Ok((leg, reading, clear)) => {
                    for parsed in parse_datagram(clear, *reading) {
                        match parsed {
                            Ok(message) => incoming.push(Incoming {
                                leg: *leg,
                                from,
                                at: arrival.at,
                                content: Content::Message(message),
                            }),
                            Err(malformed) => discard(malformed.into(), Some(&malformed)),
                        }
                    }
                }
                Err(refused) => discard(*refused, None),
            }
        }
        incoming
    }

    /// A datagram in the clear, with its leg and how that counts Track Info.
    fn open<'a>(
        &mut self,
        leg: Option<Leg>,
        datagram: Option<&'a [u8]>,
        step: &Step,
    ) -> Result<(Leg, TrackInfoLength, Cow<'a, [u8]>), Discard> {
        let peer = leg.and_then(|leg| self.peers.get_mut(leg)).ok_or(Discard::UnknownSource)?;
        let datagram = datagram.ok_or(Discard::TooLong)?;
        let clear = peer.protection.as_mut().map(|protection| protection.unprotect(datagram, step.now)).transpose()?;
        Ok((peer.link.leg, peer.dialect.track_info_length, clear.map_or(datagram.into(), Cow::Owned)))
    }

    /// Sends a step's messages, then passes its notes on.
    pub(super) fn flush(&mut self, step: &mut Step, resources: &mut Resources) {
        resources.outgoing.clear();
        let outgoing: Vec<Outgoing> =
            step.messages.drain(..).filter_map(|(leg, message)| self.write(leg, &message, resources)).collect();
        for run in outgoing.chunk_by(|a, b| a.reader == b.reader) {
            self.send_floor(run, resources);
        }
        for note in step.notes.drain(..) {
            match note {
                Note::Event(event) => {
                    self.partner.count(&event);
                    CallEvent::publish(&resources.shared.events, &self.id, event);
                }
                Note::Answered { arrived, outcome } => {
                    self.partner.access[outcome as usize].observe(arrived.elapsed().as_secs_f64())
                }
                Note::Untracked => resources.shared.metrics.untracked.inc(),
                Note::TimerStarted => {}
            }
        }
    }

    fn write(&self, leg: Leg, message: &Message, resources: &mut Resources) -> Option<Outgoing> {
        let peer = self.peers.get(leg)?;
        let (_, to) = peer.destination(Plane::Floor)?;
        let start = resources.outgoing.len();
        peer.dialect.write(message, &mut resources.outgoing);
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
                    ports: &peer.link.ports,
                    plane: Plane::Floor,
                    peer: to,
                    inbound: false,
                    floor_control: None,
                };
                resources.drops.count(
                    &self.id,
                    packet,
                    Discard::SendFailed,
                    Some(&"no SRTCP index is reserved for it"),
                );
                return None;
            }
        };
        Some(Outgoing { leg, reader: peer.reader, to, kind: message.kind(), clear, octets })
    }

    /// Sends messages that share a socket.
    fn send_floor(&mut self, run: &[Outgoing], resources: &mut Resources) {
        let ports = &self.peers.readers[run[0].reader].ports;
        let datagrams = run.iter().map(|message| (&resources.outgoing[message.octets.clone()], message.to));
        let mut failures = Vec::new();
        ports.send(Plane::Floor, datagrams, |index, _, error| failures.push((index, error)));
        let mut failures = failures.into_iter().peekable();
        for (index, message) in run.iter().enumerate() {
            let floor_control = Some(&resources.outgoing[message.clear.clone()]);
            let packet = Sighting { ports, plane: Plane::Floor, peer: message.to, inbound: false, floor_control };
            let failure = failures.next_if(|(failed, _)| *failed == index);
            self.tap.record(packet, failure.as_ref().map(|_| Discard::SendFailed), || self.peers.name(message.leg));
            match failure {
                Some((_, error)) => resources.drops.count(&self.id, packet, Discard::SendFailed, Some(&error)),
                None => resources.shared.metrics.side(ports.side).floor_out(message.kind),
            }
        }
    }
}
