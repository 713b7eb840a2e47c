//! Floor control, from a socket to the call.

use std::borrow::Cow;
use std::fmt::Display;
use std::net::SocketAddr;
use std::time::SystemTime;

use super::media_plane::MediaPlane;
use super::outbound::flush;
use super::resources::{Resources, observe_since};
use super::running::RunningCall;
use super::trace::Sighting;
use crate::discard::Discard;
use crate::floor::{Class, Command, Leg, Step};
use crate::transport::keep_alive;
use crate::transport::nat::{Evidence, Verdict};
use crate::transport::remote::Plane;
use crate::transport::udp::{Inbox, RECEIVE_BATCH};
use crate::wire::{Kind, Message, TrackInfoLength, parse_datagram, rtp, srtcp};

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

/// A call's floor control, for the length of one batch.
pub struct FloorPlane<'a> {
    pub call: &'a mut RunningCall,
    pub step: &'a mut Step,
    pub resources: &'a mut Resources,
}

impl FloorPlane<'_> {
    /// Handles one batch from a floor control socket. Says whether the call may have changed.
    pub fn on_readable(&mut self, reader: usize, inbox: &mut Inbox) -> bool {
        let (metrics, readers) = (&self.resources.shared.metrics, &mut self.call.peers.readers);
        let has_come = readers
            .get_mut(reader)
            .is_some_and(|known| known.receive(Plane::Floor, RECEIVE_BATCH, inbox, metrics));
        has_come && self.handle(reader, inbox)
    }

    /// Handles a batch that waits in the socket, although the worker may not have been told of it.
    pub fn catch_up(&mut self, reader: usize, inbox: &mut Inbox) {
        let (metrics, readers) = (&self.resources.shared.metrics, &mut self.call.peers.readers);
        if readers
            .get_mut(reader)
            .is_some_and(|known| known.receive_early(Plane::Floor, inbox, metrics))
        {
            self.handle(reader, inbox);
        }
    }

    fn handle(&mut self, reader: usize, inbox: &mut Inbox) -> bool {
        let incoming = self.read(reader, inbox);
        let has_changed = incoming
            .iter()
            .any(|incoming| matches!(incoming.content, Content::Message(_)));
        for Incoming {
            leg,
            from,
            at,
            content,
        } in incoming
        {
            let message = match content {
                Content::Message(message) => message,
                Content::KeepAlive(evidence) => {
                    self.on_keep_alive(reader, leg, from, evidence);
                    continue;
                }
            };
            // Floor control is served first, but must not overtake the last words of its own sender.
            let class = self.call.floor.classify(leg, &message);
            if class.is_ok_and(|class| class.is_first_release) {
                MediaPlane {
                    call: self.call,
                    step: self.step,
                    resources: self.resources,
                }
                .catch_up(reader, inbox);
            }
            let outcome = match class {
                Ok(class) => self.take_in(reader, (leg, from), at, &message, class),
                Err(discard) => Err(discard.into()),
            };
            let ports = &self.call.peers.readers[reader].ports;
            self.resources
                .shared
                .metrics
                .side(ports.side)
                .floor_in(message.kind());
            let packet = Sighting {
                ports,
                plane: Plane::Floor,
                peer: from,
                inbound: true,
                floor_control: Some(message.as_bytes()),
            };
            self.call
                .tap
                .record(packet, outcome.err(), || self.call.peers.name(leg));
            if let Err(discard) = outcome {
                let legs = (&self.call.peers, &self.call.floor);
                self.call.drop_log.note(legs, Some(leg), packet, discard);
                self.resources
                    .drops
                    .count(&self.call.id, packet, discard, None);
            }
            let is_answered = !self.step.messages.is_empty();
            flush(self.call, self.step, self.resources);
            observe_since(
                &self.resources.shared.metrics.floor_forwarding,
                at.filter(|_| is_answered),
            );
        }
        has_changed
    }

    fn on_keep_alive(&mut self, reader: usize, leg: Leg, from: SocketAddr, evidence: Evidence) {
        let Some(peer) = self.call.peers.get(leg) else {
            return;
        };
        let verdict = if peer.protection.is_none() || evidence == Evidence::Authentic {
            self.admit(reader, leg, from, evidence, false)
        } else if peer.destination(Plane::Floor) == Some((Plane::Floor, from)) {
            Ok(Verdict::Stays)
        } else {
            Err(Discard::UnknownSource)
        };
        let ports = &self.call.peers.readers[reader].ports;
        if let Err(discard) = verdict {
            let packet = Sighting {
                ports,
                plane: Plane::Floor,
                peer: from,
                inbound: true,
                floor_control: None,
            };
            return self
                .resources
                .drops
                .count(&self.call.id, packet, discard, None);
        }
        self.resources
            .shared
            .metrics
            .side(ports.side)
            .keep_alives
            .inc();
        self.call.active = self.step.now;
        // What it was told meanwhile went to the wrong port.
        if let (Ok(Verdict::Moves), Leg::Participant(reference)) = (verdict, leg) {
            self.call
                .floor
                .apply([Command::Brief(reference)], self.step);
            flush(self.call, self.step, self.resources);
        }
    }

    fn admit(
        &mut self,
        reader: usize,
        leg: Leg,
        from: SocketAddr,
        evidence: Evidence,
        is_a_press: bool,
    ) -> Result<Verdict, Discard> {
        // Another leg may have learnt this source since the batch was read.
        let is_still_its = self.call.peers.identify(reader, Plane::Floor, from) == Some(leg);
        let verdict = is_still_its.then(|| {
            self.call.peers.admit(
                leg,
                (Plane::Floor, from.port()),
                evidence,
                || is_a_press,
                self.step.now,
            )
        });
        verdict
            .filter(|verdict| *verdict != Verdict::Stranger)
            .ok_or(Discard::UnknownSource)
    }

    fn take_in(
        &mut self,
        reader: usize,
        (leg, from): (Leg, SocketAddr),
        at: Option<SystemTime>,
        message: &Message,
        class: Class,
    ) -> Result<(), Discard> {
        self.admit(
            reader,
            leg,
            from,
            self.evidence(leg, message.ssrc()),
            message.kind() == Kind::FloorRequest,
        )?;
        self.charge(leg, class)?;
        if class.is_sign_of_life {
            self.call.active = self.step.now;
        }
        if self
            .call
            .trial
            .as_ref()
            .is_some_and(|trial| trial.on_received(leg, message))
        {
            self.call.end_trial(self.step);
        }
        if let Some((speech, partner)) = self.call.partner_at(leg) {
            partner.on_heard(at.unwrap_or_else(SystemTime::now));
            if matches!(message.kind(), Kind::FloorTaken | Kind::FloorIdle) {
                speech.on_floor_moved(partner);
            }
        }
        Ok(self
            .call
            .floor
            .on_message(leg, message.clone(), self.step)?)
    }

    /// Counts a message against its leg's rate.
    fn charge(&mut self, leg: Leg, class: Class) -> Result<(), Discard> {
        let (rate, now) = (self.resources.shared.limits.floor_rate, self.step.now);
        let factor = if class.is_from_trunk { TRUNK_FACTOR } else { 1 };
        let peers = &mut self.call.peers;
        let (_, is_within_rate) = peers
            .charge(leg, Plane::Floor, rate * factor, now)
            .ok_or(Discard::UnknownSource)?;
        if is_within_rate
            || class.is_first_release
            || (class.is_emergency && peers.charge_emergency(leg, rate * factor, now))
        {
            Ok(())
        } else {
            Err(Discard::RateLimited)
        }
    }

    /// What an RTCP packet that has been opened shows of its sender.
    fn evidence(&self, leg: Leg, ssrc: u32) -> Evidence {
        let has_key = self
            .call
            .peers
            .get(leg)
            .is_some_and(|peer| peer.protection.is_some());
        if has_key {
            Evidence::Authentic
        } else {
            Evidence::Stream {
                ssrc,
                sequence: None,
            }
        }
    }

    fn read(&mut self, reader: usize, inbox: &Inbox) -> Vec<Incoming> {
        let mut incoming = Vec::new();
        for (arrival, datagram) in inbox.iter() {
            let (from, at) = (arrival.from, arrival.at);
            let leg = self.call.peers.identify(reader, Plane::Floor, from);
            let mut add = |leg, content| {
                incoming.push(Incoming {
                    leg,
                    from,
                    at,
                    content,
                })
            };
            let peer = leg.and_then(|leg| self.call.peers.get(leg));
            let is_protected = peer.is_some_and(|peer| peer.protection.is_some());
            match (leg.zip(datagram.and_then(keep_alive::recognise)), datagram) {
                (Some((leg, evidence)), _) => add(leg, Content::KeepAlive(evidence)),
                (None, Some(datagram)) if is_protected => {
                    for part in srtcp::parts(datagram) {
                        self.read_packet(reader, (leg, from), Some(part), &mut add);
                    }
                }
                (None, _) => self.read_packet(reader, (leg, from), datagram, &mut add),
            }
        }
        incoming
    }

    /// Adds what a datagram holds, or a part of it that is protected by itself.
    fn read_packet(
        &mut self,
        reader: usize,
        (leg, from): (Option<Leg>, SocketAddr),
        datagram: Option<&[u8]>,
        add: &mut impl FnMut(Leg, Content),
    ) {
        let opened = self.open(reader, leg, datagram);
        if let Ok((leg, _, clear)) = &opened
            && let Some(ssrc) = rtp::reporter(clear)
        {
            add(*leg, Content::KeepAlive(self.evidence(*leg, ssrc)));
        }
        let floor_control = opened.as_ref().map_or(datagram, |(.., clear)| Some(clear));
        let packet = Sighting {
            ports: &self.call.peers.readers[reader].ports,
            plane: Plane::Floor,
            peer: from,
            inbound: true,
            floor_control,
        };
        let mut discard = |discard, detail: Option<&dyn Display>| {
            // A keep-alive from an unknown source costs nobody a press.
            if datagram.and_then(keep_alive::recognise).is_none() {
                let legs = (&self.call.peers, &self.call.floor);
                self.call.drop_log.note(legs, leg, packet, discard);
            }
            self.resources
                .drops
                .count(&self.call.id, packet, discard, detail);
            self.call
                .tap
                .record(packet, Some(discard), || self.call.peers.name(leg?));
        };
        match &opened {
            Ok((leg, reading, clear)) => {
                for parsed in parse_datagram(clear, *reading) {
                    match parsed {
                        Ok(message) => add(*leg, Content::Message(message)),
                        Err(malformed) => discard(malformed.into(), Some(&malformed)),
                    }
                }
            }
            Err(refused) => discard(*refused, None),
        }
    }

    /// A datagram in the clear, with its leg and how that counts Track Info.
    fn open<'a>(
        &mut self,
        reader: usize,
        leg: Option<Leg>,
        datagram: Option<&'a [u8]>,
    ) -> Result<(Leg, TrackInfoLength, Cow<'a, [u8]>), Discard> {
        let peer = leg.and_then(|leg| self.call.peers.get(leg));
        let placed = &peer
            .ok_or_else(|| self.call.peers.verdict_on_stranger(reader))?
            .placed;
        let (leg, reading) = (placed.leg, placed.dialect().track_info_length);
        let datagram = datagram.ok_or(Discard::TooLong)?;
        Ok((
            leg,
            reading,
            self.call.peers.open(leg, datagram, self.step.now)?,
        ))
    }
}
