//! What offer and answer have come to on one leg.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use super::format::{CallFormat, KeyPressTypes, PayloadTypes};
use super::recent::Recent;
use super::{Addresses, PackedText};
use crate::wire::sdp::Codec;

thread_local! {
    static CODECS: RefCell<Recent<Codec, 16>> = const { RefCell::new(Recent::new()) };
}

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
    /// Present if the peer has said that it sends no speech. A participant may then not have the floor.
    pub receive_only: Option<bool>,
}

/// The same, as a node keeps it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    pub addresses: Addresses,
    pub queueing: bool,
    pub max_priority: Option<u8>,
    pub floor_ssrc: Option<u32>,
    pub media_ssrc: Option<u32>,
    pub on_hold: bool,
    pub receive_only: bool,
}

impl Terms {
    /// They are empty until an offer has been answered, by either end.
    pub fn are_agreed(&self) -> bool {
        self.addresses.floor().is_some()
    }
}

impl From<&Terms> for Negotiated {
    fn from(terms: &Terms) -> Self {
        let [floor, media, rtcp] = terms.addresses.given();
        Self {
            floor,
            media,
            rtcp,
            queueing: terms.queueing,
            max_priority: terms.max_priority,
            floor_ssrc: terms.floor_ssrc,
            media_ssrc: terms.media_ssrc,
            on_hold: terms.on_hold,
            receive_only: terms.receive_only.then_some(true),
        }
    }
}

impl From<Negotiated> for Terms {
    fn from(shown: Negotiated) -> Self {
        Self {
            addresses: Addresses::new([shown.floor, shown.media, shown.rtcp]),
            queueing: shown.queueing,
            max_priority: shown.max_priority,
            floor_ssrc: shown.floor_ssrc,
            media_ssrc: shown.media_ssrc,
            on_hold: shown.on_hold,
            receive_only: shown.receive_only == Some(true),
        }
    }
}

/// Where a leg's offer and answer stand.
#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    pub stage: Stage,
    pub negotiated: Terms,
    /// As we describe it. `None` if the leg has no speech.
    pub codec: Option<Arc<Codec>>,
    /// The peer's payload type for it, and the call's, where those are not ours.
    pub their_type: Option<u8>,
    pub common_type: Option<u8>,
    pub key_presses: Option<KeyPressTypes>,
    /// Our last offer or answer.
    pub ours: PackedText,
    pub version: u32,
}

impl Session {
    /// One copy of a codec for all the legs that have it.
    pub fn share(codec: Codec) -> Arc<Codec> {
        CODECS
            .with_borrow_mut(|codecs| codecs.find_or_add(|known| *known == codec, || codec.clone()))
    }

    pub fn payload_types(&self) -> Option<PayloadTypes> {
        let (inbound, is_protected) = self
            .codec
            .as_ref()
            .map(|codec| (codec.payload_type, codec.is_protected()))?;
        let (outbound, common) = (
            self.their_type.unwrap_or(inbound),
            self.common_type.unwrap_or(inbound),
        );
        Some(PayloadTypes {
            inbound,
            outbound,
            common,
            is_protected,
            key_presses: self.key_presses,
        })
    }

    /// An offer of ours binds the call until it is withdrawn.
    pub fn format(&self) -> Option<CallFormat<'_>> {
        let is_agreed = self.negotiated.are_agreed();
        let codec = self
            .codec
            .as_deref()
            .filter(|_| is_agreed || self.stage == Stage::WeOffered)?;
        Some(CallFormat {
            codec,
            payload_type: self.payload_types()?.common,
            is_agreed,
            key_presses: self.key_presses.map(|types| types.inbound),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    WeOffered,
    TheyAnswered,
    /// Or we have withdrawn our offer. Either way, the peer's next description is an offer.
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
