//! Offer and answer for one leg (RFC 3264, TS 24.380 clause 14).

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use super::{LegKind, LegSpec, RelayEnd};
use crate::wire::sdp::{Codec, Description, Direction, Line, Ours, Parameters, Speech, Unusable};

/// What offer and answer settled for a leg. It stands in for the leg's keys of the same names.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Negotiated {
    #[schema(value_type = Option<String>)]
    pub floor: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub media: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub rtcp: Option<SocketAddr>,
    pub queueing: bool,
    pub max_priority: Option<u8>,
    pub floor_ssrc: Option<u32>,
    /// The SSRC of the peer's speech.
    pub media_ssrc: Option<u32>,
    /// The peer is sent no media.
    pub on_hold: bool,
}

/// Where a leg's offer and answer stand.
#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    pub stage: Stage,
    pub negotiated: Negotiated,
    /// `None` if the leg has no speech.
    pub codec: Option<Codec>,
    /// Our last offer or answer.
    pub ours: String,
    pub version: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    WeOffered,
    TheyAnswered,
    WeAnswered,
}

/// Random numbers that are chosen once for each leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnSsrcs {
    /// Our `mc_floor_ssrc`, which is also the ID of our description.
    pub floor_in: u32,
    /// The header SSRC towards a protected leg that asks for none.
    pub floor_out: u32,
    /// Our `mc_ssrc`, for a peer that names no SSRC of its own.
    pub media: u32,
}

/// What one leg's negotiation depends on.
pub struct Setting<'a> {
    pub kind: LegKind,
    pub spec: &'a LegSpec,
    pub own: OwnSsrcs,
    /// The leg's session so far, and the description that the peer gave for it.
    pub earlier: Option<(&'a Session, Option<&'a str>)>,
    /// The codec of the call's other legs.
    pub codec: Option<&'a Codec>,
    /// For a participant: what was settled with the controller, if that was by SDP.
    pub controller: Option<&'a Negotiated>,
}

/// A session that lacks only our ports.
pub struct Agreement {
    stage: Stage,
    pub negotiated: Negotiated,
    codec: Option<Codec>,
    /// `None` if our earlier offer stands.
    ours: Option<Ours>,
    /// The lines that gave the addresses of floor control, speech and RTCP.
    pub lines: [usize; 3],
    pub implicit_request: Option<ImplicitRequest>,
}

#[derive(Clone, Copy, Debug)]
pub struct ImplicitRequest {
    /// The peer can take a grant in our answer.
    pub takes_grant: bool,
    /// It came with the peer's first offer.
    pub is_joiner: bool,
    /// As negotiated, if the offer named one.
    pub priority: Option<u8>,
}

impl Setting<'_> {
    pub fn negotiate(&self) -> Result<Agreement, Unusable> {
        let Some(text) = self.spec.sdp.as_deref() else { return Ok(self.offer()) };
        let theirs = Description::read(text)?;
        let is_repeated = self.earlier.is_some_and(|(_, earlier)| earlier == Some(text));
        let is_answer = match self.session().map(|session| session.stage) {
            Some(Stage::WeOffered) => true,
            Some(Stage::TheyAnswered) => is_repeated,
            Some(Stage::WeAnswered) | None => false,
        };
        let codec = theirs.speech.as_ref().map(|speech| self.choose_codec(speech, is_answer)).transpose()?;
        let mut negotiated = self.settle(&theirs)?;
        let (asked, speech_line) = (theirs.floor.parameters, theirs.speech.as_ref().map_or(0, |speech| speech.line));
        let lines = [theirs.floor.line, speech_line, speech_line];
        if is_answer {
            return Ok(Agreement {
                stage: Stage::TheyAnswered,
                negotiated,
                codec,
                ours: None,
                lines,
                implicit_request: None,
            });
        }

        let asks = asked.implicit_request && self.kind == LegKind::Participant && !negotiated.on_hold;
        let ssrc = asks.then(|| *negotiated.media_ssrc.get_or_insert(self.own.media));
        let ours = Ours {
            layout: theirs.layout,
            codec: codec.clone().unwrap_or_else(Codec::amr_wb),
            direction: theirs.speech.as_ref().map_or(Direction::Inactive, |speech| speech.direction.mirrored()),
            rtcp_mux: theirs.speech.is_some_and(|speech| speech.rtcp_mux),
            parameters: Parameters {
                queueing: negotiated.queueing,
                priority: asked.priority.and(negotiated.max_priority),
                implicit_request: asks,
                granted: false,
                ssrc,
                floor_ssrc: asked.floor_ssrc.map(|_| self.own.floor_in),
            },
        };
        let (is_joiner, priority) = (self.earlier.is_none(), ours.parameters.priority);
        let request = ImplicitRequest { takes_grant: asked.granted && is_joiner, is_joiner, priority };
        let implicit_request = (asks && !is_repeated).then_some(request);
        Ok(Agreement { stage: Stage::WeAnswered, negotiated, codec, ours: Some(ours), lines, implicit_request })
    }

    /// Until it is answered, the leg goes on as it was.
    fn offer(&self) -> Agreement {
        let codec = self.codec.or(self.own_codec()).cloned().unwrap_or_else(Codec::amr_wb);
        let earlier = self.session().and_then(|session| Description::read(&session.ours).ok());
        let ours = Ours {
            layout: earlier.map_or(vec![Line::Speech, Line::Floor], |earlier| earlier.layout),
            codec: codec.clone(),
            direction: Direction::SendRecv,
            rtcp_mux: false,
            parameters: Parameters {
                queueing: self.may_queue(),
                priority: self.highest_priority(Some(u8::MAX)),
                floor_ssrc: Some(self.own.floor_in),
                ..Parameters::default()
            },
        };
        let negotiated = self.session().map(|session| session.negotiated.clone()).unwrap_or_default();
        Agreement {
            stage: Stage::WeOffered,
            negotiated,
            codec: Some(codec),
            ours: Some(ours),
            lines: [0; 3],
            implicit_request: None,
        }
    }

    fn settle(&self, theirs: &Description) -> Result<Negotiated, Unusable> {
        let earlier = self.session().map(|session| session.negotiated.clone()).unwrap_or_default();
        let floor = theirs.floor.address.or(earlier.floor);
        let floor = floor
            .ok_or_else(|| Unusable::new(theirs.floor.line, "its `c=` line has no address to send floor control to"))?;
        let (media, rtcp) = match &theirs.speech {
            Some(Speech { address: None, .. }) => (earlier.media, earlier.rtcp),
            Some(speech) => (speech.address, if speech.rtcp_mux { speech.address } else { speech.rtcp }),
            None => (None, None),
        };
        let is_held = |speech: &Speech| {
            speech.address.is_none() || matches!(speech.direction, Direction::SendOnly | Direction::Inactive)
        };
        let asked = theirs.floor.parameters;
        // A participant that negotiates no priority has the default one (12.1.2.2).
        let default = (self.kind == LegKind::Participant && self.spec.max_priority.is_none()).then_some(0);
        Ok(Negotiated {
            floor: Some(floor),
            media,
            rtcp,
            queueing: asked.queueing && self.may_queue(),
            max_priority: self.highest_priority(asked.priority.or(default)),
            floor_ssrc: asked.floor_ssrc,
            media_ssrc: theirs.speech.as_ref().and_then(|speech| speech.ssrc).or(asked.ssrc).or(earlier.media_ssrc),
            on_hold: theirs.speech.as_ref().is_some_and(is_held),
        })
    }

    /// Packets pass untouched, so the whole call has one codec, under one payload type. Its first leg decides which.
    fn choose_codec(&self, speech: &Speech, is_answer: bool) -> Result<Codec, Unusable> {
        if let Some(wanted) = self.codec.or(self.own_codec().filter(|_| is_answer)) {
            return codec_like(wanted, &speech.codecs).map_err(|why| Unusable::new(speech.line, why));
        }
        let offered = || speech.codecs.iter().filter(|codec| codec.is_speech());
        let preferred = self.own_codec().and_then(|own| offered().find(|codec| codec.matches(own)));
        let chosen = preferred.or_else(|| offered().find(|codec| codec.is("AMR-WB"))).or_else(|| offered().next());
        chosen.cloned().ok_or_else(|| Unusable::new(speech.line, "it has no speech codec"))
    }

    fn may_queue(&self) -> bool {
        self.spec.queueing != Some(false) && self.controller.is_none_or(|controller| controller.queueing)
    }

    fn highest_priority(&self, asked: Option<u8>) -> Option<u8> {
        [asked, self.spec.max_priority, self.controller.and_then(|controller| controller.max_priority)]
            .into_iter()
            .flatten()
            .min()
    }

    fn session(&self) -> Option<&Session> {
        self.earlier.map(|(session, _)| session)
    }

    fn own_codec(&self) -> Option<&Codec> {
        self.session()?.codec.as_ref()
    }

    /// Writes our description. Its version goes up only if it has changed.
    pub fn conclude(&self, agreement: Agreement, end: &RelayEnd) -> Session {
        let (earlier, version) = self.session().map_or(("", 0), |session| (&session.ours, session.version));
        let write = |ours: &Ours, version| ours.write(self.own.floor_in, version, end.floor, end.media);
        let (ours, version) = match &agreement.ours {
            Some(ours) if write(ours, version) != earlier => {
                (write(ours, version.wrapping_add(1)), version.wrapping_add(1))
            }
            _ => (earlier.to_owned(), version),
        };
        Session { stage: agreement.stage, negotiated: agreement.negotiated, codec: agreement.codec, ours, version }
    }
}

/// The peer's form of the call's codec, under the call's payload type.
fn codec_like(wanted: &Codec, theirs: &[Codec]) -> Result<Codec, String> {
    let payload_type = wanted.payload_type;
    let alike = theirs.iter().find(|codec| codec.matches(wanted)).ok_or_else(|| {
        format!("it has no codec in common with the call, which uses {wanted}, and the relay does not transcode")
    })?;
    match theirs.iter().find(|codec| codec.payload_type == payload_type) {
        Some(same) if same.matches(wanted) => Ok(same.clone()),
        // A number keeps its meaning for the whole session (RFC 3264 8.3.2), so the peer would misread all speech.
        Some(other) => Err(format!(
            "it gives payload type {payload_type} to {other}, but the call's speech is {wanted} under that number, \
             and the relay does not change packets"
        )),
        None => Ok(Codec { payload_type, ..alike.clone() }),
    }
}
