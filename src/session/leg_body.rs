//! One leg of a call, as JSON and TOML have it, and the rules that its keys must keep.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use super::{Addresses, DialogEntry, Invalid, Negotiated, Side, SrtcpBody, by_name, check_id};
use crate::floor::{Hears, Leg};
use crate::wire::codes::id;
use crate::wire::floor_request;
use crate::wire::{FieldIds, TrackInfoLength, sdp};

/// What one length octet can count.
pub(super) const MAX_URI: usize = 255;
pub(super) const MAX_TYPE: usize = 64;
const MAX_PARTNER: usize = 64;
/// No timer is so short that it could keep a core busy, nor longer than a day.
pub(super) const TIMER_MS: RangeInclusive<u32> = 10..=86_400_000;

/// A peer of a call: a participant, the controller or the bearer.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a leg: an object with its keys")]
#[schema(as = Leg)]
pub struct LegBody {
    /// A participant's name in the API.
    #[schema(min_length = 1, max_length = 255)]
    pub id: Option<Arc<str>>,
    /// A participant's MCPTT ID.
    #[schema(min_length = 1, max_length = 255)]
    pub user: Option<Arc<str>>,
    /// Where the peer sends floor control from, and receives it.
    #[schema(value_type = Option<String>, example = "127.0.0.1:6000")]
    pub floor: Option<SocketAddr>,
    /// The same for speech.
    #[schema(value_type = Option<String>, example = "127.0.0.1:6002")]
    pub media: Option<SocketAddr>,
    /// The same for the speech's RTCP: by default the port after `media`. Give `media` again to multiplex them.
    #[schema(value_type = Option<String>)]
    pub rtcp: Option<SocketAddr>,
    /// The peer's offer or answer, in place of its addresses. A leg with neither gets our offer.
    #[schema(max_length = 16384)]
    pub sdp: Option<String>,
    /// What `sdp` is, or that our offer is withdrawn. Left out, an `sdp` that follows our offer is its answer.
    pub sdp_type: Option<SdpType>,
    /// The peer's ports are learnt from its packets, which must come from the declared IP address.
    pub latch: Option<bool>,
    /// Protects floor control.
    #[serde(default, deserialize_with = "by_name")]
    pub srtcp: Option<Box<SrtcpBody>>,
    /// The key that is to follow `srtcp`. It is accepted at once, and takes its place when the peer first uses it.
    #[serde(default, deserialize_with = "by_name")]
    pub srtcp_next: Option<Box<SrtcpBody>>,
    /// `srtcp` protects the speech's RTCP too.
    pub protect_rtcp: Option<bool>,
    /// Each of the peer's ports is sent an empty RTP packet or RTCP report when nothing else has gone there for this long.
    #[schema(minimum = 100, maximum = 86_400_000)]
    pub keepalive_ms: Option<u32>,
    /// The relay's end of the leg. In a request, it fixes the ports.
    #[serde(default, deserialize_with = "by_name")]
    pub relay: Option<Box<RelayEnd>>,
    /// Its traffic is marked as a test in the history. Whatever `allow` says, its `floor` and `media` may be the
    /// relay's own addresses or loopback.
    pub test: Option<bool>,
    /// The profile from which the leg takes the keys that it lacks.
    #[schema(min_length = 1, max_length = 64)]
    pub profile: Option<Arc<str>>,

    /// The side of the relay that a participant is on. `partner` is for a partner's relay whose group we host.
    pub side: Option<Side>,
    /// A participant leaves if it has not answered our first offer within this time. By default it may take any.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub answer_timeout_ms: Option<u32>,
    /// Whether a participant can be queued. Default false.
    pub queueing: Option<bool>,
    /// The highest priority that a participant gets where the relay decides, in an emergency too. Default 255.
    #[schema(maximum = 255)]
    pub max_priority: Option<u8>,
    /// A participant's Participant Type.
    #[serde(rename = "type")]
    #[schema(min_length = 1, max_length = 64)]
    pub participant_type: Option<Arc<str>>,
    /// A participant's functional alias, which listeners are shown where its request brings none.
    #[schema(min_length = 1, max_length = 255)]
    pub functional_alias: Option<Arc<str>>,
    /// A participant's name, alias and location are kept from others, the controller included.
    pub privacy: Option<bool>,
    /// A participant's requests are denied. If it talks or waits when this is set, it is revoked or denied.
    pub receive_only: Option<bool>,
    /// A participant may cancel others' requests and revoke talkers. On a relay's leg, all its users may.
    pub dispatcher: Option<bool>,
    /// A participant may talk in a broadcast. Where none has it, the first to get the floor may.
    pub initiator: Option<bool>,
    /// The implicit request of a participant's offer is an upgrade to an emergency or imminent peril call.
    pub upgrade: Option<bool>,
    /// The talkers that a joining relay brings, as `application/vnd.3gpp.mcptt-floor-request+xml`.
    #[schema(max_length = 65536)]
    pub floor_request: Option<Arc<str>>,
    /// A participant is sent its own speech too, as a relay needs if its users hear only what comes from us.
    pub send_back: Option<bool>,
    /// A participant may itself be a relay, and bring references and User IDs of its users. Default true.
    pub chained: Option<bool>,
    /// Whom a participant hears on the dual floor.
    pub hears: Option<Hears>,
    /// A participant gets what is meant for all through the bearer.
    pub on_bearer: Option<bool>,

    /// The name of the peer's system in metrics, on the partner side. Default `default`.
    #[schema(min_length = 1, max_length = 64)]
    pub partner: Option<Arc<str>>,
    /// The call follows clause 6.5 to the letter: it adds nothing, and withholds nothing.
    pub strict: Option<bool>,
    /// All speech goes up under the leg's `floor_ssrc`, as one continuous RTP stream.
    pub single_ssrc: Option<bool>,
    /// The highest `mc_priority` that our SDP names to the controller. Default 255.
    #[schema(minimum = 1, maximum = 255)]
    pub priority_ceiling: Option<u8>,
    /// The controller is told who asks for the floor.
    pub send_user_id: Option<bool>,
    /// Whether the controller keeps one floor state for all our users, so that they have to take turns before it. Left
    /// out, the relay finds that out from its answers.
    pub aggregate: Option<bool>,
    /// A peer on the partner side is asked for a sign of life this often, so that a dead link shows. Off by default.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub heartbeat_ms: Option<u32>,

    /// The bearer's TMGI: 3 or 6 octets in hexadecimal. With it, the group is mapped to the bearer while people talk.
    pub tmgi: Option<Arc<str>>,
    /// The bearer's general purpose subchannel.
    #[schema(value_type = Option<String>)]
    pub control: Option<SocketAddr>,
    /// Protects that subchannel (MSCCK).
    #[serde(default, deserialize_with = "by_name")]
    pub control_srtcp: Option<Box<SrtcpBody>>,
    /// The number of the `m=audio` line in the bearer's announcement. Default 1.
    #[schema(minimum = 1, maximum = 15)]
    pub audio_line: Option<u8>,
    /// That of the `m=application` line for floor control. Default 2.
    #[schema(minimum = 1, maximum = 15)]
    pub floor_line: Option<u8>,

    /// The header SSRC that the peer wants to receive.
    pub floor_ssrc: Option<u32>,
    /// How the peer counts the length of Track Info.
    pub track_info_length: Option<TrackInfoLength>,
    /// Which field IDs the peer is sent.
    pub field_ids: Option<FieldIds>,
    /// IDs of fields that the peer is never sent.
    #[schema(value_type = Option<Vec<u16>>, max_items = 256)]
    pub omit_fields: Option<Box<[u8]>>,

    /// A participant's temporary identifier in Track Info.
    #[schema(read_only)]
    pub reference: Option<u32>,
    #[schema(read_only)]
    pub negotiated: Option<Box<Negotiated>>,
    /// The SIP dialog that the leg belongs to.
    #[schema(read_only)]
    pub dialog: Option<Box<DialogEntry>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SdpType {
    Offer,
    Answer,
    /// The peer has refused our offer, so the leg goes on as it was. This goes without `sdp`.
    Rollback,
}

/// Where a leg sends to, and where the relay's packets to it come from.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with floor and media")]
pub struct RelayEnd {
    #[schema(value_type = String, example = "127.0.0.1:20002")]
    pub floor: SocketAddr,
    /// RTCP is on the port after it.
    #[schema(value_type = String, example = "127.0.0.1:20000")]
    pub media: SocketAddr,
    /// Our offer or answer, on a leg that is set up by SDP.
    #[schema(read_only)]
    pub sdp: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum LegKind {
    #[strum(to_string = "a participant")]
    Participant,
    #[strum(to_string = "the controller")]
    Controller,
    #[strum(to_string = "the bearer")]
    Bearer,
}

impl From<Leg> for LegKind {
    fn from(leg: Leg) -> Self {
        match leg {
            Leg::Controller => Self::Controller,
            Leg::Bearer => Self::Bearer,
            Leg::Participant(_) => Self::Participant,
        }
    }
}

impl LegBody {
    pub const ADDRESS_KEYS: [&str; 3] = ["floor", "media", "rtcp"];

    pub fn check(&self, kind: LegKind) -> Result<(), Invalid> {
        if let Some((key, owner)) = self.restricted_keys().find(|(_, owner)| *owner != kind) {
            return Err(Invalid::new(
                key,
                format_args!("is a key of {owner}, not of {kind}"),
            ));
        }
        if self.side(kind) == Side::Local {
            let why = "is only for the controller, or a participant with `side` partner";
            Invalid::unless(self.partner.is_none(), "partner", why)?;
            Invalid::unless(self.heartbeat_ms.is_none(), "heartbeat_ms", why)?;
        }
        if kind == LegKind::Participant {
            check_id(
                self.id
                    .as_deref()
                    .ok_or_else(|| Invalid::new("id", "is required"))?,
            )?;
            Invalid::unless(self.user.is_some(), "user", "is required")?;
        }
        Invalid::unless_text("user", self.user.as_deref(), MAX_URI)?;
        Invalid::unless_text(
            "functional_alias",
            self.functional_alias.as_deref(),
            MAX_URI,
        )?;
        self.check_options(kind)?;

        if kind == LegKind::Bearer {
            Invalid::unless(
                self.sdp.is_none() && self.latch.is_none(),
                "sdp",
                "the bearer only listens, so it takes neither `sdp` nor `latch`",
            )?;
            Invalid::unless(
                self.floor.is_some() || self.media.is_some(),
                "floor",
                "is required, or else `media`",
            )?;
            self.check_mapping()?;
        } else {
            Invalid::unless(
                self.sdp.is_none() || self.floor.or(self.media).is_none(),
                "sdp",
                "cannot go with `floor` or `media`",
            )?;
            Invalid::unless(
                self.floor.is_some() || self.media.is_none(),
                "floor",
                "is required with `media`",
            )?;
        }
        Invalid::unless(
            self.sdp
                .as_ref()
                .is_none_or(|text| text.len() <= sdp::MAX_SDP),
            "sdp",
            "is longer than 16 KiB",
        )?;
        if let Some(sdp_type) = self.sdp_type {
            Invalid::unless(
                self.is_negotiated(kind),
                "sdp_type",
                "is only for a leg that is set up by SDP",
            )?;
            let fits = self.sdp.is_none() == (sdp_type == SdpType::Rollback);
            Invalid::unless(
                fits,
                "sdp_type",
                "`offer` and `answer` go with `sdp`, and `rollback` without",
            )?;
        }
        for (key, srtcp) in [
            ("srtcp", &self.srtcp),
            ("srtcp_next", &self.srtcp_next),
            ("control_srtcp", &self.control_srtcp),
        ] {
            srtcp
                .as_deref()
                .map(SrtcpBody::master)
                .transpose()
                .map_err(|invalid| invalid.within(key))?;
        }
        if self.srtcp_next.is_some() {
            Invalid::unless(self.srtcp.is_some(), "srtcp_next", "needs `srtcp`")?;
            let why = "is not for the bearer, which sends nothing; replace its `srtcp`";
            Invalid::unless(kind != LegKind::Bearer, "srtcp_next", why)?;
        }
        Invalid::unless(
            self.protect_rtcp != Some(true) || self.srtcp.is_some(),
            "protect_rtcp",
            "needs `srtcp`",
        )?;
        Invalid::unless(
            self.upgrade != Some(true) || self.sdp.is_some(),
            "upgrade",
            "needs an offer in `sdp`",
        )?;
        let may_bring = self.floor_request.is_none() || self.chained != Some(false);
        Invalid::unless(
            may_bring,
            "floor_request",
            "cannot go with `chained` false: only a relay brings talkers",
        )?;
        if let Some(document) = &self.floor_request {
            floor_request::read(document).map_err(|why| Invalid::new("floor_request", why))?;
        }
        Invalid::unless(
            self.rtcp.is_none() || self.media.is_some(),
            "rtcp",
            "needs `media`",
        )?;
        if let Some(relay) = &self.relay {
            let (floor, media) = (relay.floor.port(), relay.media.port());
            Invalid::unless_within("relay.media", Some(media), 1..=u16::MAX - 1)?;
            let is_free = floor != 0 && floor != media && floor != media + 1;
            Invalid::unless(
                is_free,
                "relay.floor",
                "needs a port other than 0, the media port and the one after it",
            )?;
        }
        Ok(())
    }

    /// Checks the keys that a profile may have too.
    pub(super) fn check_options(&self, kind: LegKind) -> Result<(), Invalid> {
        Invalid::unless_text("type", self.participant_type.as_deref(), MAX_TYPE)?;
        Invalid::unless_text("partner", self.partner.as_deref(), MAX_PARTNER)?;
        Invalid::unless_within("heartbeat_ms", self.heartbeat_ms, TIMER_MS)?;
        Invalid::unless_within("keepalive_ms", self.keepalive_ms, 100..=*TIMER_MS.end())?;
        Invalid::unless_within("answer_timeout_ms", self.answer_timeout_ms, TIMER_MS)?;
        Invalid::unless_within("priority_ceiling", self.priority_ceiling, 1..=255)?;
        if self.strict == Some(true) {
            Invalid::unless(
                self.aggregate != Some(true),
                "aggregate",
                "cannot be true with `strict`: clause 6.5 passes every request on as it comes",
            )?;
            Invalid::unless(
                self.heartbeat_ms.is_none(),
                "heartbeat_ms",
                "cannot go with `strict`: clause 6.5 has no poll",
            )?;
        }
        let omitted = self.omit_fields.as_deref().unwrap_or_default();
        Invalid::unless(
            omitted.len() <= 256,
            "omit_fields",
            "lists more IDs than there are",
        )?;
        let omits_track_info = omitted
            .iter()
            .any(|&field| id::current(field) == id::TRACK_INFO);
        Invalid::unless(
            !omits_track_info || kind != LegKind::Controller,
            "omit_fields",
            "the controller needs Track Info",
        )
    }

    fn check_mapping(&self) -> Result<(), Invalid> {
        Invalid::unless_within("audio_line", self.audio_line, 1..=15)?;
        Invalid::unless_within("floor_line", self.floor_line, 1..=15)?;
        if self.tmgi.is_none() {
            let lines = self.audio_line.or(self.floor_line);
            let is_bare = self.control.is_none() && self.control_srtcp.is_none() && lines.is_none();
            return Invalid::unless(
                is_bare,
                "tmgi",
                "is required with the keys that map a group to the bearer",
            );
        }
        Invalid::unless(
            self.tmgi_octets().is_some(),
            "tmgi",
            "must be 3 or 6 octets in hexadecimal",
        )?;
        for (key, address) in [
            ("control", self.control),
            ("media", self.media),
            ("floor", self.floor),
        ] {
            Invalid::unless(address.is_some(), key, "is required with `tmgi`")?;
        }
        let [floor, media, _] = self
            .addresses()
            .in_full()
            .map(|address| address.map(|address| address.ip()));
        Invalid::unless(
            floor == media,
            "floor",
            "must have the IP address of `media`: radios are told only one",
        )
    }

    pub(super) fn tmgi_octets(&self) -> Option<Vec<u8>> {
        hex::decode(self.tmgi.as_ref()?.trim())
            .ok()
            .filter(|octets| matches!(octets.len(), 3 | 6))
    }

    /// The keys that are set, among those that only one kind of leg has.
    fn restricted_keys(&self) -> impl Iterator<Item = (&'static str, LegKind)> {
        use LegKind::{Bearer, Controller, Participant};
        let keys = [
            ("id", self.id.is_some(), Participant),
            ("user", self.user.is_some(), Participant),
            ("queueing", self.queueing.is_some(), Participant),
            ("max_priority", self.max_priority.is_some(), Participant),
            ("type", self.participant_type.is_some(), Participant),
            (
                "functional_alias",
                self.functional_alias.is_some(),
                Participant,
            ),
            ("privacy", self.privacy.is_some(), Participant),
            ("receive_only", self.receive_only.is_some(), Participant),
            ("dispatcher", self.dispatcher.is_some(), Participant),
            ("initiator", self.initiator.is_some(), Participant),
            ("upgrade", self.upgrade.is_some(), Participant),
            ("floor_request", self.floor_request.is_some(), Participant),
            ("send_back", self.send_back.is_some(), Participant),
            ("chained", self.chained.is_some(), Participant),
            ("hears", self.hears.is_some(), Participant),
            ("on_bearer", self.on_bearer.is_some(), Participant),
            ("side", self.side.is_some(), Participant),
            (
                "answer_timeout_ms",
                self.answer_timeout_ms.is_some(),
                Participant,
            ),
            ("strict", self.strict.is_some(), Controller),
            ("single_ssrc", self.single_ssrc.is_some(), Controller),
            ("send_user_id", self.send_user_id.is_some(), Controller),
            ("aggregate", self.aggregate.is_some(), Controller),
            (
                "priority_ceiling",
                self.priority_ceiling.is_some(),
                Controller,
            ),
            ("tmgi", self.tmgi.is_some(), Bearer),
            ("control", self.control.is_some(), Bearer),
            ("control_srtcp", self.control_srtcp.is_some(), Bearer),
            ("audio_line", self.audio_line.is_some(), Bearer),
            ("floor_line", self.floor_line.is_some(), Bearer),
        ];
        keys.into_iter()
            .filter(|(_, is_set, _)| *is_set)
            .map(|(key, _, owner)| (key, owner))
    }

    /// Whether offer and answer decide its addresses.
    pub fn is_negotiated(&self, kind: LegKind) -> bool {
        kind != LegKind::Bearer && self.floor.is_none()
    }

    pub fn side(&self, kind: LegKind) -> Side {
        match kind {
            LegKind::Controller => Side::Partner,
            LegKind::Participant | LegKind::Bearer => self.side.unwrap_or(Side::Local),
        }
    }

    /// The keys that many legs can have in common.
    pub(super) fn options(&self) -> Self {
        let fixed_ports = |relay: &RelayEnd| {
            Box::new(RelayEnd {
                sdp: None,
                ..*relay
            })
        };
        Self {
            id: None,
            user: None,
            functional_alias: None,
            floor: None,
            media: None,
            rtcp: None,
            sdp: None,
            sdp_type: None,
            // `true` belongs to one offer, and is kept with that.
            upgrade: self.upgrade.filter(|&is_upgrade| !is_upgrade),
            srtcp: None,
            srtcp_next: None,
            control_srtcp: None,
            relay: self.relay.as_deref().map(fixed_ports),
            reference: None,
            negotiated: None,
            dialog: None,
            ..self.clone()
        }
    }

    /// The same with its SRTCP keys named by their MKIs alone, which in a request keeps them.
    #[must_use]
    pub fn without_secrets(mut self) -> Self {
        for (_, key) in self.keys_mut() {
            *key = key.public();
        }
        self
    }

    /// Its SRTCP keys, each with the name of its field.
    pub fn keys_mut(&mut self) -> impl Iterator<Item = (&'static str, &mut SrtcpBody)> {
        [
            ("srtcp", &mut self.srtcp),
            ("srtcp_next", &mut self.srtcp_next),
            ("control_srtcp", &mut self.control_srtcp),
        ]
        .into_iter()
        .filter_map(|(field, key)| Some((field, key.as_deref_mut()?)))
    }

    pub fn addresses(&self) -> Addresses {
        Addresses::new([self.floor, self.media, self.rtcp])
    }

    pub fn name(&self) -> Arc<str> {
        self.id.clone().unwrap_or_default()
    }
}
