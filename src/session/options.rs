//! All of a leg's keys but its names, its addresses and its SRTCP keys, with their defaults filled in.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use super::recent::Recent;
use super::{LegBody, LegKind, Side};
use crate::floor::{Names, Profile};
use crate::wire::Dialect;

thread_local! {
    static RECENT: RefCell<Recent<Options, 32>> = const { RefCell::new(Recent::new()) };
}

/// Legs that agree in these share one copy.
#[derive(Debug, PartialEq)]
pub struct Options {
    pub of_kind: KindOptions,
    pub side: Side,
    pub latch: bool,
    pub is_test: bool,
    pub protects_rtcp: bool,
    pub keepalive: Option<Duration>,
    /// Our ports for speech and for floor control, if the leg may have no others.
    pub fixed_ports: Option<(u16, u16)>,
    pub dialect: Dialect,
    pub limits: SdpLimits,
    /// The keys as they were written. They serve only to show the leg and to store it.
    pub(super) written: LegBody,
}

#[derive(Debug, PartialEq)]
pub enum KindOptions {
    Participant(ParticipantOptions),
    Controller(ControllerOptions),
    /// A bearer needs no mapping if radios always listen to it.
    Bearer(Option<Mapping>),
}

#[derive(Debug, PartialEq)]
pub struct ParticipantOptions {
    /// It has no names.
    pub(super) profile: Profile,
    pub send_back: bool,
    /// It leaves if our first offer has had no answer for this long.
    pub answer_timeout: Option<Duration>,
    /// Only a participant on the partner side has this.
    pub hosted: Option<PartnerLink>,
    /// The talkers that it brings, as the document of TS 24.379 F.5.
    pub floor_request: Option<Arc<str>>,
}

#[derive(Debug, PartialEq)]
pub struct ControllerOptions {
    pub link: PartnerLink,
    pub strict: bool,
    pub single_ssrc: bool,
    pub send_user_id: bool,
    pub aggregate: Option<bool>,
}

/// What any leg towards a partner has, whichever of the two controls the floor.
#[derive(Debug, PartialEq)]
pub struct PartnerLink {
    pub partner: Option<Arc<str>>,
    pub heartbeat_ms: Option<u32>,
}

/// What maps a group to a bearer (TS 24.380 10.2).
#[derive(Debug, PartialEq)]
pub struct Mapping {
    pub tmgi: Vec<u8>,
    pub control: SocketAddr,
    pub audio_line: u8,
    pub floor_line: u8,
}

/// The most that offer and answer may grant a leg.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SdpLimits {
    pub may_queue: bool,
    pub max_priority: Option<u8>,
    pub may_talk: bool,
}

impl Options {
    /// `written` must lack the keys that are a leg's own.
    pub(super) fn shared(written: LegBody, kind: LegKind) -> Arc<Self> {
        let is_alike = |known: &Self| known.kind() == kind && known.written == written;
        RECENT.with_borrow_mut(|recent| recent.find_or_add(is_alike, || Self::new(&written, kind)))
    }

    fn new(keys: &LegBody, kind: LegKind) -> Self {
        let of_kind = match kind {
            LegKind::Participant => KindOptions::Participant(ParticipantOptions::new(keys)),
            LegKind::Controller => KindOptions::Controller(ControllerOptions {
                link: PartnerLink::new(keys),
                strict: keys.strict.unwrap_or_default(),
                single_ssrc: keys.single_ssrc.unwrap_or_default(),
                send_user_id: keys.send_user_id.unwrap_or_default(),
                aggregate: keys.aggregate,
            }),
            LegKind::Bearer => KindOptions::Bearer(Mapping::new(keys)),
        };
        let relay = keys.relay.as_ref();
        Self {
            of_kind,
            side: keys.side(kind),
            is_test: keys.test.unwrap_or_default(),
            latch: keys.latch.unwrap_or_default(),
            protects_rtcp: keys.protect_rtcp.unwrap_or_default(),
            keepalive: keys.keepalive_ms.map(|ms| Duration::from_millis(ms.into())),
            fixed_ports: relay.map(|relay| (relay.media.port(), relay.floor.port())),
            dialect: Dialect {
                floor_ssrc: keys.floor_ssrc,
                track_info_length: keys.track_info_length.unwrap_or_default(),
                field_ids: keys.field_ids.unwrap_or_default(),
                omit_fields: keys.omit_fields.clone().unwrap_or_default(),
            },
            limits: SdpLimits {
                may_queue: keys.queueing != Some(false),
                max_priority: keys.max_priority.or(keys.priority_ceiling),
                may_talk: keys.receive_only != Some(true),
            },
            written: keys.clone(),
        }
    }

    pub fn kind(&self) -> LegKind {
        match self.of_kind {
            KindOptions::Participant(_) => LegKind::Participant,
            KindOptions::Controller(_) => LegKind::Controller,
            KindOptions::Bearer(_) => LegKind::Bearer,
        }
    }

    pub fn participant(&self) -> Option<&ParticipantOptions> {
        match &self.of_kind {
            KindOptions::Participant(options) => Some(options),
            _ => None,
        }
    }

    pub fn controller(&self) -> Option<&ControllerOptions> {
        match &self.of_kind {
            KindOptions::Controller(options) => Some(options),
            _ => None,
        }
    }

    pub fn mapping(&self) -> Option<&Mapping> {
        match &self.of_kind {
            KindOptions::Bearer(mapping) => mapping.as_ref(),
            _ => None,
        }
    }

    /// `None` for a leg on the local side.
    pub fn partner_link(&self) -> Option<&PartnerLink> {
        match &self.of_kind {
            KindOptions::Participant(options) => options.hosted.as_ref(),
            KindOptions::Controller(options) => Some(&options.link),
            KindOptions::Bearer(_) => None,
        }
    }
}

impl ParticipantOptions {
    fn new(keys: &LegBody) -> Self {
        let mut profile = Profile::named(Names::default());
        profile.participant_type = keys.participant_type.as_deref().map(Into::into);
        profile.queueing = keys.queueing.unwrap_or_default();
        profile.max_priority = keys.max_priority.unwrap_or(u8::MAX);
        profile.privacy = keys.privacy.unwrap_or_default();
        profile.receive_only = keys.receive_only.unwrap_or_default();
        profile.dispatcher = keys.dispatcher.unwrap_or_default();
        profile.initiator = keys.initiator.unwrap_or_default();
        profile.chained = keys.chained.unwrap_or(true);
        profile.hears = keys.hears.unwrap_or_default();
        profile.on_bearer = keys.on_bearer.unwrap_or_default();
        profile.heartbeat_ms = keys.heartbeat_ms.and_then(NonZero::new);
        Self {
            profile,
            send_back: keys.send_back.unwrap_or_default(),
            answer_timeout: keys
                .answer_timeout_ms
                .map(|ms| Duration::from_millis(ms.into())),
            hosted: (keys.side == Some(Side::Partner)).then(|| PartnerLink::new(keys)),
            floor_request: keys.floor_request.clone(),
        }
    }
}

impl PartnerLink {
    fn new(keys: &LegBody) -> Self {
        Self {
            partner: keys.partner.clone(),
            heartbeat_ms: keys.heartbeat_ms,
        }
    }
}

impl Mapping {
    fn new(keys: &LegBody) -> Option<Self> {
        Some(Self {
            tmgi: keys.tmgi_octets()?,
            control: keys.control?,
            audio_line: keys.audio_line.unwrap_or(1),
            floor_line: keys.floor_line.unwrap_or(2),
        })
    }
}
