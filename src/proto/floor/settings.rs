//! What the signalling plane decides about a call and about each participant.

use std::time::Duration;

use arcstr::ArcStr;
use serde::{Deserialize, Serialize};
use strum::{EnumCount, IntoStaticStr, VariantArray};

use super::Names;
use super::timer::{SECOND, millis};
use crate::floor::group::request::Request;
use crate::wire::codes::indicator;

/// The most that `max_talkers` may be.
pub const MAX_TALKERS: u8 = 32;
/// The most that `max_queue` may be.
pub const MAX_QUEUE: u16 = 2000;

/// Who decides about the floor.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    EnumCount,
    IntoStaticStr,
    VariantArray,
)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Role {
    /// The controller does, at the partner.
    NonControlling,
    /// The call does.
    Controlling,
}

/// A call's policy.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub call_type: CallType,
    pub broadcast: bool,
    pub temporary_group: bool,
    pub audio_cut_in: bool,
    /// The Participant Type of those who have none.
    pub default_type: String,
    pub preempt_priority: Option<u8>,
    pub dual_floor: bool,
    pub max_talkers: u8,
    pub max_queue: u16,
    pub timers: Timers,
    pub on_partner_loss: OnPartnerLoss,
    pub partner_timeout_ms: u32,
    /// Whether requests tell the controller who asks.
    pub send_user_id: bool,
    /// Whether the controller is taken for one that cannot tell our users apart. `None` leaves that to be found out.
    pub aggregate: Option<bool>,
    /// How often a quiet controller is polled.
    pub heartbeat_ms: Option<u32>,
    /// The header SSRC of all that goes up, if that is not left as it came.
    pub upstream_ssrc: Option<u32>,
    pub bearer: Bearer,
}

/// What a call's broadcast bearer can do. A call that has none can do nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bearer {
    pub carries_floor_control: bool,
    pub carries_media: bool,
    /// Radios listen to it only while the group is mapped to it (clause 10).
    pub needs_mapping: bool,
}

/// The sort of call, which each Floor Indicator shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum CallType {
    #[default]
    Normal,
    Emergency,
    ImminentPeril,
    System,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            call_type: CallType::Normal,
            broadcast: false,
            temporary_group: false,
            audio_cut_in: false,
            default_type: "unknown".into(),
            preempt_priority: None,
            dual_floor: false,
            max_talkers: 1,
            max_queue: 1000,
            timers: Timers::default(),
            on_partner_loss: OnPartnerLoss::default(),
            partner_timeout_ms: 1500,
            send_user_id: false,
            aggregate: None,
            heartbeat_ms: None,
            upstream_ssrc: None,
            bearer: Bearer::default(),
        }
    }
}

impl Settings {
    pub(super) fn is_pre_emptive(&self, request: &Request) -> bool {
        request.is_upgrade
            || self
                .preempt_priority
                .is_some_and(|threshold| request.priority >= threshold)
    }

    /// The Floor Indicator of the call itself (8.2.3.15).
    pub(super) fn indicator(&self) -> u16 {
        let call_type = match self.call_type {
            CallType::Normal if self.broadcast => 0,
            CallType::Normal => indicator::NORMAL,
            CallType::Emergency => indicator::EMERGENCY,
            CallType::ImminentPeril => indicator::IMMINENT_PERIL,
            CallType::System => indicator::SYSTEM,
        };
        let flags = [
            (self.broadcast, indicator::BROADCAST),
            (self.temporary_group, indicator::TEMPORARY_GROUP),
            (
                self.max_queue > 0 && !self.audio_cut_in,
                indicator::QUEUEING,
            ),
        ];
        flags
            .into_iter()
            .filter(|(is_set, _)| *is_set)
            .fold(call_type, |bits, (_, bit)| bits | bit)
    }

    /// The bit of the Floor Indicator that a request has if it is an upgrade.
    pub(super) fn upgrade_bit(&self) -> u16 {
        if self.call_type == CallType::ImminentPeril {
            indicator::IMMINENT_PERIL
        } else {
            indicator::EMERGENCY
        }
    }

    /// How long an answer from the controller may take before the question is repeated.
    pub(super) fn beat(&self) -> Duration {
        (millis(self.partner_timeout_ms) / 3).clamp(millis(10), SECOND)
    }

    /// After this much silence no server still has the floor taken.
    pub(super) fn longest_silence(&self) -> Duration {
        (millis(self.timers.t1_ms) + millis(self.timers.t3_ms) + SECOND).max(10 * SECOND)
    }
}

/// The timers and counters of the floor control server (TS 24.380 clause 11). Times are in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object with timers")]
pub struct Timers {
    /// The floor is free after this long with no speech.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t1_ms: u32,
    /// A talker is revoked this long after its first packet.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t2_ms: u32,
    /// The floor is free this long after a Floor Revoke.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t3_ms: u32,
    /// An `inactive` event follows this long with a free floor.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t4_ms: u32,
    /// The interval at which Floor Idle is repeated.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t7_ms: u32,
    /// How often Floor Idle is sent in all.
    pub c7: u8,
    /// The interval at which Floor Revoke is repeated.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t8_ms: u32,
    /// One who talked too long may ask again after this long.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t9_ms: u32,
    /// T1 of an overriding talker.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t11_ms: u32,
    /// T2 of an overriding talker.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t12_ms: u32,
    /// The interval at which a Floor Granted from the queue is repeated.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t20_ms: u32,
    /// How often that Floor Granted is sent in all.
    pub c20: u8,
    /// The group is unmapped from its bearer after this long with no speech and no floor control.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t15_ms: u32,
    /// The interval at which Map Group To Bearer is repeated.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t16_ms: u32,
    /// The interval at which Unmap Group To Bearer is repeated.
    #[cfg_attr(feature = "openapi", schema(minimum = 10, maximum = 86_400_000))]
    pub t17_ms: u32,
    /// How often it is repeated.
    pub c17: u8,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            t1_ms: 4_000,
            t2_ms: 30_000,
            t3_ms: 3_000,
            t4_ms: 30_000,
            t7_ms: 1_000,
            c7: 10,
            t8_ms: 1_000,
            t9_ms: 5_000,
            t11_ms: 4_000,
            t12_ms: 30_000,
            t20_ms: 1_000,
            c20: 3,
            t15_ms: 30_000,
            t16_ms: 500,
            t17_ms: 200,
            c17: 3,
        }
    }
}

/// What a call does when its controller stops answering.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum OnPartnerLoss {
    /// Report it, and leave the rest to the signalling plane.
    #[default]
    Wait,
    /// Take the floor over, and merge again when the link is steady.
    Split,
}

/// Whom a participant hears while a talker is overridden.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Hears {
    #[default]
    Both,
    Overriding,
    Overridden,
}

/// Who a participant is, and what it may do.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub names: Names,
    pub participant_type: Option<ArcStr>,
    pub queueing: bool,
    pub max_priority: u8,
    pub privacy: bool,
    pub receive_only: bool,
    pub dispatcher: bool,
    /// It may talk in a broadcast.
    pub initiator: bool,
    /// It may be a relay, and so speak for others.
    pub chained: bool,
    pub hears: Hears,
    pub on_bearer: bool,
    /// The SSRC of its speech, where signalling has told us.
    pub media_ssrc: Option<u32>,
}
