//! A leg's record in format version 1.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use zeroize::ZeroizeOnDrop;

use super::LegRecord;
use super::dialog::{DialogEntryV1, DialogV1};
use super::form::{Stored, enum_form, struct_form};
use crate::floor::Hears;
use crate::session::{
    KeyPressTypes, LegBody, LegKind, LegSetup, Negotiated, OwnSsrcs, PackedText, RelayEnd, SdpType,
    Secret, Session, Side, SrtcpBody, Stage,
};
use crate::wire::sdp::Codec;
use crate::wire::{FieldIds, TrackInfoLength};

#[skip_serializing_none]
#[derive(Serialize, Deserialize)]
pub struct LegRecordV1 {
    spec: LegV1,
    ports: (u16, u16),
    own: OwnSsrcsV1,
    session: Option<Box<SessionV1>>,
    joined: u64,
    dialog: Option<Box<DialogV1>>,
    replaced_mki: Option<u32>,
}

impl From<&LegRecord> for LegRecordV1 {
    fn from(record: &LegRecord) -> Self {
        Self {
            spec: record.setup.body().to_form(),
            ports: record.ports,
            own: record.own.to_form(),
            session: record.session.to_form(),
            joined: record.joined,
            dialog: record.dialog.to_form(),
            replaced_mki: record.setup.replaced_mki().map(u32::from_be_bytes),
        }
    }
}

impl LegRecordV1 {
    /// `None` if a key in it is damaged.
    pub fn into_record(self, kind: LegKind) -> Option<LegRecord> {
        let mut setup = LegSetup::from_stored(&Stored::from_form(self.spec), kind).ok()?;
        setup.set_replaced_mki(self.replaced_mki.map(u32::to_be_bytes));
        Some(LegRecord {
            setup,
            ports: self.ports,
            own: Stored::from_form(self.own),
            session: Stored::from_form(self.session),
            joined: self.joined,
            dialog: Stored::from_form(self.dialog),
        })
    }
}

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    LegV1 for LegBody {
        id: Option<Arc<str>>,
        user: Option<Arc<str>>,
        floor: Option<SocketAddr>,
        media: Option<SocketAddr>,
        rtcp: Option<SocketAddr>,
        sdp: Option<String>,
        sdp_type: Option<SdpTypeV1>,
        latch: Option<bool>,
        srtcp: Option<Box<SrtcpV1>>,
        srtcp_next: Option<Box<SrtcpV1>>,
        protect_rtcp: Option<bool>,
        keepalive_ms: Option<u32>,
        relay: Option<Box<RelayEndV1>>,
        test: Option<bool>,
        profile: Option<Arc<str>>,
        side: Option<SideV1>,
        answer_timeout_ms: Option<u32>,
        queueing: Option<bool>,
        max_priority: Option<u8>,
        #[serde(rename = "type")]
        participant_type: Option<Arc<str>>,
        functional_alias: Option<Arc<str>>,
        privacy: Option<bool>,
        receive_only: Option<bool>,
        dispatcher: Option<bool>,
        initiator: Option<bool>,
        upgrade: Option<bool>,
        floor_request: Option<Arc<str>>,
        send_back: Option<bool>,
        chained: Option<bool>,
        hears: Option<HearsV1>,
        on_bearer: Option<bool>,
        partner: Option<Arc<str>>,
        strict: Option<bool>,
        single_ssrc: Option<bool>,
        priority_ceiling: Option<u8>,
        send_user_id: Option<bool>,
        aggregate: Option<bool>,
        heartbeat_ms: Option<u32>,
        tmgi: Option<Arc<str>>,
        control: Option<SocketAddr>,
        control_srtcp: Option<Box<SrtcpV1>>,
        audio_line: Option<u8>,
        floor_line: Option<u8>,
        floor_ssrc: Option<u32>,
        track_info_length: Option<TrackInfoLengthV1>,
        field_ids: Option<FieldIdsV1>,
        omit_fields: Option<Box<[u8]>>,
        reference: Option<u32>,
        negotiated: Option<Box<NegotiatedV1>>,
        dialog: Option<Box<DialogEntryV1>>,
    }
}

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    RelayEndV1 for RelayEnd {
        floor: SocketAddr,
        media: SocketAddr,
        sdp: Option<String>,
    }
}

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    SrtcpV1 for SrtcpBody {
        master_key: Option<SecretV1>,
        master_salt: Option<SecretV1>,
        mki: Option<String>,
        key: Option<SecretV1>,
        key_id: Option<String>,
        rand: Option<SecretV1>,
        cs_id: Option<u8>,
        file: Option<String>,
    }
}

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
pub struct SecretV1(String);

impl Stored for Secret {
    type Form = SecretV1;

    fn to_form(&self) -> SecretV1 {
        SecretV1(self.expose().into())
    }

    fn from_form(mut form: SecretV1) -> Self {
        Self::new(std::mem::take(&mut form.0))
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    OwnSsrcsV1 for OwnSsrcs {
        floor_in: u32,
        floor_out: u32,
        media: u32,
    }
}

#[derive(Serialize, Deserialize)]
pub struct SessionV1 {
    stage: StageV1,
    negotiated: NegotiatedV1,
    codec: Option<CodecV1>,
    #[serde(skip_serializing_if = "Option::is_none")]
    their_type: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    common_type: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_presses: Option<KeyPressTypesV1>,
    ours: String,
    version: u32,
}

impl Stored for Session {
    type Form = SessionV1;

    fn to_form(&self) -> SessionV1 {
        SessionV1 {
            stage: self.stage.to_form(),
            negotiated: Negotiated::from(&self.negotiated).to_form(),
            codec: self.codec.as_deref().map(Codec::to_form),
            their_type: self.their_type,
            common_type: self.common_type,
            key_presses: self.key_presses.to_form(),
            ours: self.ours.unpack(),
            version: self.version,
        }
    }

    fn from_form(form: SessionV1) -> Self {
        Self {
            stage: Stored::from_form(form.stage),
            negotiated: Negotiated::from_form(form.negotiated).into(),
            codec: form.codec.map(|codec| Self::share(Codec::from_form(codec))),
            their_type: form.their_type,
            common_type: form.common_type,
            key_presses: Stored::from_form(form.key_presses),
            ours: PackedText::new(&form.ours),
            version: form.version,
        }
    }
}

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    NegotiatedV1 for Negotiated {
        floor: Option<SocketAddr>,
        media: Option<SocketAddr>,
        rtcp: Option<SocketAddr>,
        queueing: bool,
        max_priority: Option<u8>,
        floor_ssrc: Option<u32>,
        media_ssrc: Option<u32>,
        on_hold: bool,
        receive_only: Option<bool>,
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    KeyPressTypesV1 for KeyPressTypes {
        inbound: u8,
        outbound: u8,
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    CodecV1 for Codec {
        profile: String,
        payload_type: u8,
        encoding: String,
        parameters: Option<String>,
    }
}

enum_form! {
    StageV1 for Stage { WeOffered = "we_offered", TheyAnswered = "they_answered", WeAnswered = "we_answered" }
}
enum_form! { SideV1 for Side { Local = "local", Partner = "partner" } }
enum_form! { SdpTypeV1 for SdpType { Offer = "offer", Answer = "answer", Rollback = "rollback" } }
enum_form! { HearsV1 for Hears { Both = "both", Overriding = "overriding", Overridden = "overridden" } }

enum_form! { FieldIdsV1 for FieldIds { Standard = "standard", Early = "early" } }

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrackInfoLengthV1 {
    Full,
    Unpadded,
    Short,
}

impl Stored for TrackInfoLength {
    type Form = TrackInfoLengthV1;

    fn to_form(&self) -> TrackInfoLengthV1 {
        match self {
            Self::Unpadded => TrackInfoLengthV1::Unpadded,
            Self::Short => TrackInfoLengthV1::Short,
            _ => TrackInfoLengthV1::Full,
        }
    }

    fn from_form(form: TrackInfoLengthV1) -> Self {
        match form {
            TrackInfoLengthV1::Full => Self::Full,
            TrackInfoLengthV1::Unpadded => Self::Unpadded,
            TrackInfoLengthV1::Short => Self::Short,
        }
    }
}
