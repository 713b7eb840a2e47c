//! Speech and its RTCP. A packet is sent from the buffer that it arrived in, to a list that is kept ready.

use std::net::SocketAddr;

use bytes::BytesMut;
use strum::EnumCount;

use super::resources::{Drops, Resources, Shared, observe_since};
use super::running::RunningCall;
use crate::discard::Discard;
use crate::floor::{Call, Leg, Route, Step, Voice};
use crate::metrics::Metrics;
use crate::transport::keep_alive;
use crate::transport::nat::{Evidence, Verdict};
use crate::transport::peers::Peers;
use crate::transport::ports::Plane;
use crate::transport::udp::RECEIVE_BATCH;
use crate::wire::rtp::{self, Header, Packet};
use crate::worker::trace::Sighting;

/// Its bits in the second octet of RTP.
const PAYLOAD_TYPE: u8 = 0x7F;
/// A batch is kept so small that it causes about this many packets at most, so floor control never waits for long.
const PACKETS_PER_BATCH: usize = 64;
/// The most packets that a Floor Release waits for: five seconds of speech.
const MAX_BACKLOG: usize = 256;

/// Where each voice's speech and RTCP go. A list is made when it is first needed after the members have changed.
#[derive(Default)]
pub struct Audiences {
    version: u64,
    lists: [[Option<Box<[Target]>>; 2]; Voice::COUNT],
}

#[derive(Clone, Copy)]
struct Target {
    leg: Leg,
    reader: u32,
    socket: Plane,
    address: SocketAddr,
    /// The number under which it wants the call's speech.
    payload_type: Option<u8>,
}

impl Audiences {
    pub fn forget(&mut self) {
        self.lists = Default::default();
    }

    /// The listeners, grouped by socket and payload type, after the controller if there is one.
    fn get(&mut self, voice: Voice, plane: Plane, call: &Call, peers: &Peers) -> &[Target] {
        if std::mem::replace(&mut self.version, call.listeners_version()) != call.listeners_version() {
            self.forget();
        }
        self.lists[voice as usize][usize::from(plane == Plane::Rtcp)].get_or_insert_with(|| {
            let target = |leg| {
                let peer = peers.get(leg)?;
                let (socket, address) = peer.destination(plane)?;
                let payload_type = peer.payload_types.map(|types| types.outbound).or(peers.common_payload_type);
                Some(Target { leg, reader: peer.reader as u32, socket, address, payload_type })
            };
            let mut targets: Box<[Target]> =
                call.listeners(voice).chain([Leg::Controller]).filter_map(target).collect();
            targets.sort_by_key(|target| {
                (target.leg != Leg::Controller, target.reader, target.socket as u8, target.payload_type)
            });
            targets
        })
    }
}

impl RunningCall {
    /// Handles one batch from a media or RTCP socket. Says whether that left something in the step.
    pub(super) fn on_media_readable(
        &mut self,
        reader: usize,
        socket: Plane,
        step: &mut Step,
        resources: &mut Resources,
    ) -> bool {
        let most = (PACKETS_PER_BATCH / self.call.participant_count().max(1)).clamp(2, RECEIVE_BATCH);
        let Some(known) = self.peers.readers.get_mut(reader) else { return false };
        if known.receive(socket, most, &mut resources.inbox, &resources.shared.metrics) {
            self.pass_inbox_on(reader, socket, step, resources);
        }
        !step.is_empty()
    }

    /// Handles the speech that waits in a reader's socket, so that a Floor Release does not overtake it.
    pub(super) fn catch_up_with_speech(&mut self, reader: usize, step: &mut Step, resources: &mut Resources) {
        for _ in 0..MAX_BACKLOG.div_ceil(RECEIVE_BATCH) {
            let Some(known) = self.peers.readers.get_mut(reader) else { return };
            if !known.receive_early(Plane::Media, &mut resources.inbox, &resources.shared.metrics) {
                return;
            }
            self.pass_inbox_on(reader, Plane::Media, step, resources);
        }
    }

    fn pass_inbox_on(&mut self, reader: usize, socket: Plane, step: &mut Step, resources: &mut Resources) {
        for (arrival, datagram) in resources.inbox.iter() {
            match self.route(reader, socket, arrival.from, datagram, step, &resources.shared) {
                Ok(None) => resources.shared.metrics.side(self.peers.readers[reader].ports.side).keep_alives.inc(),
                Ok(Some(packet)) => {
                    self.forward(&packet, &resources.shared.metrics, &mut resources.drops, &mut resources.outgoing);
                    observe_since(&resources.shared.metrics.media_forwarding, arrival.at);
                }
                Err(discard) => {
                    let leg = self.peers.identify(reader, socket, arrival.from);
                    let reader = &self.peers.readers[reader];
                    let packet = Sighting {
                        ports: &reader.ports,
                        plane: socket,
                        peer: arrival.from,
                        inbound: true,
                        floor_control: None,
                    };
                    resources.drops.count(&self.id, packet, discard, None);
                    self.tap.record(packet, Some(discard), || self.peers.name(leg?));
                }
            }
        }
    }

    /// `None` for a keep-alive.
    fn route<'a>(
        &mut self,
        reader: usize,
        socket: Plane,
        from: SocketAddr,
        datagram: Option<&'a [u8]>,
        step: &mut Step,
        shared: &Shared,
    ) -> Result<Option<Routed<'a>>, Discard> {
        let sender = self.peers.identify(reader, socket, from).ok_or(Discard::UnknownSource)?;
        let datagram = datagram.ok_or(Discard::TooLong)?;
        let source = (socket, from.port());
        if let Some(evidence) = keep_alive::recognise(datagram) {
            return self.admit_media(sender, source, evidence, step).map(|()| None);
        }
        let packet = Packet::parse(datagram).ok_or(Discard::Malformed)?;
        let (plane, evidence) = match packet {
            Packet::Speech(_) if socket == Plane::Rtcp => return Err(Discard::Malformed),
            Packet::Speech(Header { ssrc, sequence, .. }) => {
                (Plane::Media, Evidence::Stream { ssrc, sequence: Some(sequence) })
            }
            _ => (
                Plane::Rtcp,
                rtp::reporter(datagram).map_or(Evidence::None, |ssrc| Evidence::Stream { ssrc, sequence: None }),
            ),
        };
        self.admit_media(sender, source, evidence, step)?;
        let common = self.peers.common_payload_type;
        let peer = self.peers.get_mut(sender).ok_or(Discard::UnknownSource)?;
        let (types, is_within_rate) =
            (peer.payload_types, peer.media_allowance.spend(shared.limits.media_rate, step.now));
        let number = datagram[1] & PAYLOAD_TYPE;
        // Some phones send under their own number, where RFC 3264 has them use ours.
        let is_calls_speech = plane == Plane::Media
            && types.map_or(common == Some(number), |types| types.inbound == number || types.outbound == number);
        let is_other_format = plane == Plane::Media && types.is_some() && !is_calls_speech;
        // A payload type that was not negotiated is one more form of keep-alive (RFC 6263 4.6).
        if is_other_format && !self.call.may_talk(sender) {
            return Ok(None);
        }
        shared.metrics.side(self.peers.readers[reader].ports.side).media_in.inc();
        if !is_within_rate {
            return Err(Discard::RateLimited);
        }
        let may_be_renumbered = is_calls_speech && types.is_none_or(|types| !types.is_protected);
        Ok(Some(Routed {
            datagram,
            sender,
            plane,
            may_be_renumbered,
            is_other_format,
            route: self.call.on_media(sender, packet, step)?,
        }))
    }

    fn admit_media(
        &mut self,
        sender: Leg,
        source: (Plane, u16),
        evidence: Evidence,
        step: &Step,
    ) -> Result<(), Discard> {
        match self.peers.admit(sender, source, evidence, || self.call.may_talk(sender), step.now) {
            Verdict::Stranger => return Err(Discard::UnknownSource),
            Verdict::Moves => self.audiences.forget(),
            Verdict::Stays => {}
        }
        self.active = step.now;
        Ok(())
    }

    fn forward(&mut self, packet: &Routed, metrics: &Metrics, drops: &mut Drops, spare: &mut BytesMut) {
        let mut targets = self.audiences.get(packet.route.voice, packet.plane, &self.call, &self.peers);
        if !packet.route.up && targets.first().is_some_and(|first| first.leg == Leg::Controller) {
            targets = &targets[1..];
        }
        for run in targets.chunk_by(|a, b| (a.reader, a.socket, a.payload_type) == (b.reader, b.socket, b.payload_type))
        {
            // These listeners would play it as speech.
            if packet.is_other_format && run[0].payload_type == Some(packet.datagram[1] & PAYLOAD_TYPE) {
                continue;
            }
            let ports = &self.peers.readers[run[0].reader as usize].ports;
            let datagram = packet.numbered(run[0].payload_type, spare);
            let copies =
                run.iter().filter(|target| target.leg != packet.sender).map(|target| (datagram, target.address));
            let sent = ports.send(run[0].socket, copies, |_, to, error| {
                let failed = Sighting { ports, plane: run[0].socket, peer: to, inbound: false, floor_control: None };
                drops.count(&self.id, failed, Discard::SendFailed, Some(&error));
                self.tap.record(failed, Some(Discard::SendFailed), || None);
            });
            metrics.side(ports.side).media_out.inc_by(sent as u64);
        }
    }
}

/// A media packet that may pass.
struct Routed<'a> {
    datagram: &'a [u8],
    sender: Leg,
    plane: Plane,
    /// It is the call's speech, and is not protected end to end.
    may_be_renumbered: bool,
    /// Its sender has negotiated speech under another number.
    is_other_format: bool,
    route: Route,
}

impl Routed<'_> {
    /// The packet under this payload type. It is copied only if it has another.
    fn numbered<'a>(&'a self, wanted: Option<u8>, spare: &'a mut BytesMut) -> &'a [u8] {
        let differs = |wanted: &u8| self.may_be_renumbered && *wanted != self.datagram[1] & PAYLOAD_TYPE;
        let Some(wanted) = wanted.filter(differs) else { return self.datagram };
        spare.clear();
        spare.extend_from_slice(self.datagram);
        spare[1] = self.datagram[1] & !PAYLOAD_TYPE | wanted;
        spare
    }
}
