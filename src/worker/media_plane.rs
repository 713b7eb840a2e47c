//! Speech and its RTCP. A packet is sent from the buffer that it arrived in, to a list that is kept ready.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::time::{Instant, SystemTime};

use bytes::BytesMut;

use super::audiences::Way;
use super::keep_alives::Forwarded;
use super::kernel_plane;
use super::reporting;
use super::resources::{Resources, observe_since};
use super::running::RunningCall;
use super::single_stream::SingleStream;
use super::speech_meter::Heard;
use super::trace::Sighting;
use crate::discard::Discard;
use crate::floor::{self, Leg, Route, Step, Voice};
use crate::transport::content::{Content, PAYLOAD_TYPE};
use crate::transport::keep_alive;
use crate::transport::kernel::Stream;
use crate::transport::nat::{Evidence, Verdict};
use crate::transport::peers::Peer;
use crate::transport::remote::Plane;
use crate::transport::udp::{Inbox, RECEIVE_BATCH};
use crate::wire::rtp::{self, Header, Packet};

/// A batch is kept so small that it causes about this many packets at most, so floor control never waits for long.
const PACKETS_PER_BATCH: usize = 64;
/// The most packets that a Floor Release waits for: five seconds of speech.
const MAX_BACKLOG: usize = 256;

/// A call's media, for the length of one batch.
pub struct MediaPlane<'a> {
    pub call: &'a mut RunningCall,
    pub step: &'a mut Step,
    pub resources: &'a mut Resources,
}

impl MediaPlane<'_> {
    /// Handles one batch from a media or RTCP socket. Says whether that left something in the step.
    pub fn on_readable(&mut self, reader: usize, socket: Plane, inbox: &mut Inbox) -> bool {
        let most = (PACKETS_PER_BATCH / self.call.floor.status().participants.max(1))
            .clamp(2, RECEIVE_BATCH);
        let Some(known) = self.call.peers.readers.get_mut(reader) else {
            return false;
        };
        if known.receive(socket, most, inbox, &self.resources.shared.metrics) {
            self.pass_on(reader, socket, inbox, inbox.iter().count() < most);
        }
        !self.step.is_empty()
    }

    /// Handles the speech that waits in a reader's socket, so that neither a Floor Release nor a timer overtakes it.
    pub fn catch_up(&mut self, reader: usize, inbox: &mut Inbox) {
        for _ in 0..MAX_BACKLOG.div_ceil(RECEIVE_BATCH) {
            let Some(known) = self.call.peers.readers.get_mut(reader) else {
                return;
            };
            if !known.receive_early(Plane::Media, inbox, &self.resources.shared.metrics) {
                return;
            }
            self.pass_on(reader, Plane::Media, inbox, false);
        }
    }

    /// Sends a tester's or a guest's speech, under the call's payload type.
    pub fn say(&mut self, tester: Leg, mut datagram: Vec<u8>) -> Result<(), Discard> {
        let packet = Packet::parse(&datagram).ok_or(Discard::Malformed)?;
        let route = self.call.floor.on_media(tester, packet, self.step)?;
        if let Some(number) = self.call.peers.common_payload_type {
            datagram[1] = datagram[1] & !PAYLOAD_TYPE | number;
        }
        if let Packet::Speech(header) = packet {
            reporting::on_speech(self.call, (tester, header.ssrc), route, 1);
        }
        self.call.active = self.step.now;
        let (datagram, plane) = (datagram.into(), Plane::Media);
        self.forward(&Routed {
            datagram,
            sender: tester,
            spared: None,
            plane,
            content: Content::Speech,
            is_guessed: false,
            is_protected: false,
            route,
        });
        Ok(())
    }

    fn pass_on(&mut self, reader: usize, socket: Plane, inbox: &Inbox, is_drained: bool) {
        // What went up through the kernel may be coming back as an echo.
        kernel_plane::catch_up(self);
        let mut arrivals = inbox.iter().peekable();
        while let Some((arrival, datagram)) = arrivals.next() {
            match self.route(reader, socket, (arrival.from, arrival.at), datagram) {
                Ok(None) => self
                    .resources
                    .shared
                    .metrics
                    .side(self.call.peers.readers[reader].ports.side)
                    .keep_alives
                    .inc(),
                Ok(Some(packet)) => {
                    self.forward(&packet);
                    observe_since(&self.resources.shared.metrics.media_forwarding, arrival.at);
                    if let Some(stream) = self
                        .resources
                        .offload
                        .as_ref()
                        .and_then(|_| packet.stream(arrival.from))
                    {
                        kernel_plane::hand_over(
                            self,
                            reader,
                            stream,
                            &packet,
                            is_drained && arrivals.peek().is_none(),
                        );
                    }
                }
                Err(discard) => {
                    let leg = self.call.peers.identify(reader, socket, arrival.from);
                    let reader = &self.call.peers.readers[reader];
                    let packet = Sighting {
                        ports: &reader.ports,
                        plane: socket,
                        peer: arrival.from,
                        inbound: true,
                        floor_control: None,
                    };
                    if datagram.is_none_or(may_be_speech) {
                        let legs = (&self.call.peers, &self.call.floor);
                        let ssrc = match datagram.and_then(Packet::parse) {
                            Some(Packet::Speech(header)) => Some(header.ssrc),
                            _ => None,
                        };
                        let log = &mut self.call.drop_log;
                        log.note_stream(legs, leg, (packet, ssrc), discard);
                    }
                    self.resources
                        .drops
                        .count(&self.call.id, packet, discard, None);
                    self.call
                        .tap
                        .record(packet, Some(discard), || self.call.peers.name(leg?));
                }
            }
        }
    }

    /// `None` for a keep-alive.
    pub(super) fn route<'a>(
        &mut self,
        reader: usize,
        socket: Plane,
        (from, at): (SocketAddr, Option<SystemTime>),
        datagram: Option<&'a [u8]>,
    ) -> Result<Option<Routed<'a>>, Discard> {
        let sender = self
            .call
            .peers
            .identify(reader, socket, from)
            .ok_or_else(|| self.call.peers.verdict_on_stranger(reader))?;
        let datagram = datagram.ok_or(Discard::TooLong)?;
        let source = (socket, from.port());
        if let Some(evidence) = keep_alive::recognise(datagram) {
            return self.admit_media(sender, source, evidence).map(|()| None);
        }
        let packet = Packet::parse(datagram).ok_or(Discard::Malformed)?;
        let (plane, evidence) = match packet {
            Packet::Speech(_) if socket == Plane::Rtcp => return Err(Discard::Malformed),
            Packet::Speech(Header { ssrc, sequence, .. }) => (
                Plane::Media,
                Evidence::Stream {
                    ssrc,
                    sequence: Some(sequence),
                },
            ),
            _ => (
                Plane::Rtcp,
                rtp::reporter(datagram).map_or(Evidence::None, |ssrc| Evidence::Stream {
                    ssrc,
                    sequence: None,
                }),
            ),
        };
        let datagram = if let Packet::SenderReport { .. } = packet {
            self.open(sender, datagram)?
        } else {
            datagram.into()
        };
        self.admit_media(sender, source, evidence)?;
        let charged = self.call.peers.charge(
            sender,
            socket,
            self.resources.shared.limits.media_rate,
            self.step.now,
        );
        let (types, is_within_rate) = charged
            .map(|(peer, fits)| (peer.payload_types, fits))
            .ok_or(Discard::UnknownSource)?;
        let content = match (packet, types) {
            (Packet::Speech(_), Some(types)) => {
                Content::negotiated(datagram[1] & PAYLOAD_TYPE, types)
            }
            (Packet::Speech(header), None) => self.guess_content(&datagram, header.ssrc),
            _ => Content::Unknown,
        };
        let is_other_format = !content.may_be_speech();
        // A payload type that was not negotiated is one more form of keep-alive (RFC 6263 4.6).
        if is_other_format && !self.call.floor.may_talk(sender) {
            return Ok(None);
        }
        self.resources
            .shared
            .metrics
            .side(self.call.peers.readers[reader].ports.side)
            .media_in
            .inc();
        if !is_within_rate {
            return Err(Discard::RateLimited);
        }
        let route = self.call.floor.on_media(sender, packet, self.step);
        let is_partners_own = match sender {
            Leg::Controller => matches!(
                route,
                Ok(Route { talker: None, .. }) | Err(floor::Discard::Split)
            ),
            _ => route.is_ok(),
        };
        let clock_rate = self.call.clock_rate;
        if is_partners_own
            && let (Packet::Speech(header), Some(at)) = (packet, at)
            && let Some((speech, partner)) = self.call.partner_at(sender)
        {
            let kind = datagram[1];
            speech.on_packet(
                Heard {
                    header,
                    kind,
                    is_other_format,
                    clock_rate,
                    at,
                },
                partner,
            );
        }
        let route = route?;
        if let (Packet::Speech(header), false) = (packet, is_other_format) {
            reporting::on_speech(self.call, (sender, header.ssrc), route, 1);
        }
        let (at, spared) = (self.step.now, self.spared(route));
        if !is_other_format {
            self.call
                .keep_alives
                .on_media(plane, Forwarded { at, route, spared });
        }
        Ok(Some(Routed {
            datagram,
            sender,
            spared,
            plane,
            content,
            is_guessed: types.is_none(),
            is_protected: types.is_some_and(|types| types.is_protected),
            route,
        }))
    }

    fn guess_content(&mut self, datagram: &[u8], ssrc: u32) -> Content {
        let has_spoken = self.call.unnegotiated_talker == Some(ssrc);
        let content = Content::guessed(datagram, self.call.peers.common_payload_type, has_spoken);
        if content == Content::Speech {
            self.call.unnegotiated_talker = Some(ssrc);
        }
        content
    }

    /// The talker, unless it wants its own speech back.
    fn spared(&self, route: Route) -> Option<Leg> {
        let talker = Leg::Participant(route.talker?);
        let gets_echo = self.call.peers.get(talker)?.gets_echo;
        (!gets_echo).then_some(talker)
    }

    /// A sender report in the clear (TS 24.380 13.3.5).
    fn open<'a>(&mut self, sender: Leg, report: &'a [u8]) -> Result<Cow<'a, [u8]>, Discard> {
        let peers = &mut self.call.peers;
        if peers.get(sender).is_some_and(Peer::protects_rtcp) {
            peers.open(sender, report, self.step.now)
        } else {
            Ok(report.into())
        }
    }

    fn admit_media(
        &mut self,
        sender: Leg,
        source: (Plane, u16),
        evidence: Evidence,
    ) -> Result<(), Discard> {
        match self.call.peers.admit(
            sender,
            source,
            evidence,
            || self.call.floor.may_talk(sender),
            self.step.now,
        ) {
            Verdict::Stranger => return Err(Discard::UnknownSource),
            Verdict::Moves => self.call.audiences.forget(),
            Verdict::Stays => {}
        }
        self.call.active = self.step.now;
        Ok(())
    }

    fn forward(&mut self, packet: &Routed) {
        if packet.route.down && packet.plane == Plane::Media && packet.content.may_be_speech() {
            self.call.guests.on_speech(&packet.datagram);
        }
        let Resources {
            drops,
            outgoing: spare,
            shared,
            ..
        } = self.resources;
        let runs = self.call.audiences.get(
            packet.route.voice,
            packet.plane,
            &self.call.floor,
            &self.call.peers,
        );
        for run in runs.iter().filter(|run| packet.goes(run.way)) {
            let Way {
                reader,
                socket,
                protected_for,
                ..
            } = run.way;
            let ports = &self.call.peers.readers[reader as usize].ports;
            let single_stream = self
                .call
                .single_stream
                .as_mut()
                .filter(|_| !run.way.is_local && !packet.is_protected);
            let datagram = if let Some(stream) = single_stream {
                let is_shared = self.call.floor.status().talkers > 1;
                match packet.in_single_stream(stream, run.way, is_shared, self.step.now, spare) {
                    Some(rewritten) => rewritten,
                    None => continue,
                }
            } else {
                match protected_for.and_then(|leg| self.call.peers.get(leg)?.protection.as_ref()) {
                    None => packet.numbered(run.way, spare),
                    Some(key)
                        if key
                            .protect_report(&packet.datagram, spare, &shared.indices)
                            .is_some() =>
                    {
                        &spare[..]
                    }
                    Some(_) => {
                        shared.metrics.side(ports.side).dropped(Discard::SendFailed);
                        continue;
                    }
                }
            };
            let copies = run
                .listeners()
                .filter(|(leg, _)| Some(*leg) != packet.spared)
                .map(|(_, to)| (datagram, to));
            let sent = ports.send(socket, copies, |_, to, error| {
                let failed = Sighting {
                    ports,
                    plane: socket,
                    peer: to,
                    inbound: false,
                    floor_control: None,
                };
                let legs = (&self.call.peers, &self.call.floor);
                let leg = self.call.peers.identify(reader as usize, socket, to);
                self.call
                    .drop_log
                    .note(legs, leg, failed, Discard::SendFailed);
                drops.count(&self.call.id, failed, Discard::SendFailed, Some(&error));
                self.call
                    .tap
                    .record(failed, Some(Discard::SendFailed), || None);
            });
            shared
                .metrics
                .side(ports.side)
                .media_out
                .inc_by(sent as u64);
        }
    }
}

/// Whether anybody could miss it: it is neither a keep-alive nor RTCP.
fn may_be_speech(datagram: &[u8]) -> bool {
    keep_alive::recognise(datagram).is_none()
        && matches!(Packet::parse(datagram), Some(Packet::Speech(_)) | None)
}

/// A media packet that may pass.
pub struct Routed<'a> {
    pub datagram: Cow<'a, [u8]>,
    pub sender: Leg,
    /// Its talker, unless that wants it back.
    pub spared: Option<Leg>,
    plane: Plane,
    content: Content,
    /// Its sender has no SDP, so `content` rests on the packet itself.
    is_guessed: bool,
    /// It is protected end to end, so no octet of it may change.
    is_protected: bool,
    pub route: Route,
}

impl Routed<'_> {
    fn number(&self) -> u8 {
        self.datagram[1] & PAYLOAD_TYPE
    }

    /// Whether these listeners get it. They would misread another format under one of their own numbers.
    pub fn goes(&self, way: Way) -> bool {
        let number = Some(self.number_for(way));
        let is_misread = match self.content {
            Content::Speech | Content::Unknown => false,
            Content::KeyPress => number == way.payload_type,
            Content::Other => number == way.payload_type || number == way.key_presses,
        };
        way.is_on(self.route) && !is_misread
    }

    pub fn number_for(&self, way: Way) -> u8 {
        let wanted = match self.content {
            _ if self.is_protected => None,
            Content::Speech => way.payload_type,
            Content::KeyPress => way.key_presses,
            Content::Unknown | Content::Other => None,
        };
        wanted.unwrap_or(self.number())
    }

    /// The kernel treats all packets of a stream alike, and logs no payload by which to tell them apart.
    pub fn suits_the_kernel(&self) -> bool {
        !self.is_guessed || self.content.may_be_speech()
    }

    /// `None` for RTCP.
    fn stream(&self, from: SocketAddr) -> Option<Stream> {
        let Packet::Speech(Header { ssrc, .. }) = Packet::parse(&self.datagram)? else {
            return None;
        };
        Some(Stream {
            from,
            ssrc,
            payload_type: self.number(),
        })
    }

    /// The packet as a controller with `single_ssrc` gets it, if it does. A sender report would
    /// describe a stream that it never sees. Of several talkers, the first goes up, or one who overrides.
    fn in_single_stream<'a>(
        &self,
        stream: &mut SingleStream,
        way: Way,
        is_shared: bool,
        now: Instant,
        spare: &'a mut BytesMut,
    ) -> Option<&'a [u8]> {
        let Packet::Speech(header) = Packet::parse(&self.datagram)? else {
            return None;
        };
        let may_take_over = !is_shared || self.route.voice == Voice::Overriding;
        if !may_take_over && stream.carries_another(self.sender, header.ssrc, now) {
            return None;
        }
        spare.clear();
        spare.extend_from_slice(&self.datagram);
        spare[1] = self.datagram[1] & !PAYLOAD_TYPE | self.number_for(way);
        stream.rewrite(spare, self.sender, header, now);
        Some(spare)
    }

    /// The packet as these listeners get it. It is copied only if they have another payload type.
    fn numbered<'a>(&'a self, way: Way, spare: &'a mut BytesMut) -> &'a [u8] {
        let wanted = self.number_for(way);
        if wanted == self.number() {
            return &self.datagram;
        }
        spare.clear();
        spare.extend_from_slice(&self.datagram);
        spare[1] = self.datagram[1] & !PAYLOAD_TYPE | wanted;
        spare
    }
}
