//! What the signalling plane decides about a call.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{EnumCount, IntoStaticStr, VariantArray};

use super::timer::{SECOND, millis};
use crate::wire::Message;
use crate::wire::codes::indicator;

/// Without `preempt_priority`, a request of this priority is an emergency whatever its indicator says.
pub(super) const DEFAULT_EMERGENCY_PRIORITY: u8 = 200;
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

/// A call's policy. Start from the default, and set what differs.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The type that each Floor Indicator shows.
    pub call_type: CallType,
    /// Only the initiator may talk.
    pub broadcast: bool,
    /// It is a temporary group, or one of the groups that make one up.
    pub temporary_group: bool,
    /// Each request takes the floor from the talker at once.
    pub audio_cut_in: bool,
    /// The Participant Type of those who have none.
    pub default_type: String,
    /// A request at or above this priority is an emergency, and so is an upgrade of the call.
    ///
    /// With `None`, an emergency is a request at or above 200, or one of any priority above 0 whose
    /// Floor Indicator claims an emergency or an imminent peril.
    pub preempt_priority: Option<u8>,
    /// An emergency overrides the talker instead of revoking it.
    pub dual_floor: bool,
    /// How many may talk at once, from 1 to [`MAX_TALKERS`].
    pub max_talkers: u8,
    /// How many routine requests may be queued, up to [`MAX_QUEUE`].
    pub max_queue: u16,
    /// The server's timers. A relay judges its controller's silence by them.
    pub timers: Timers,
    /// The non-controlling role is clause 6.5 to the letter. It then ignores `on_partner_loss`,
    /// `aggregate` and `heartbeat_ms`. A change takes effect once nobody talks or waits.
    pub strict: bool,
    /// What the call does when its controller stops answering.
    pub on_partner_loss: OnPartnerLoss,
    /// How long the controller may leave a request unanswered.
    pub partner_timeout_ms: u32,
    /// Requests tell the controller who asks.
    pub send_user_id: bool,
    /// Whether our users take turns before the controller, because it cannot tell them apart. `None`
    /// leaves that to be found out.
    pub aggregate: Option<bool>,
    /// How often a quiet controller is polled.
    pub heartbeat_ms: Option<u32>,
    /// The header SSRC that the call's owner writes into every message that goes up.
    pub upstream_ssrc: Option<u32>,
    /// The owner sends all speech up under `upstream_ssrc` too.
    pub single_ssrc: bool,
    /// What the call's bearer can do.
    pub bearer: Bearer,
}

/// What a call's broadcast bearer can do. A call that has none can do nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bearer {
    /// It has an address for floor control.
    pub carries_floor_control: bool,
    /// It has an address for speech.
    pub carries_media: bool,
    /// Radios listen to it only while the group is mapped to it (clause 10).
    pub needs_mapping: bool,
}

/// The sort of call, which each Floor Indicator shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum CallType {
    /// A normal group call.
    #[default]
    Normal,
    /// An emergency call.
    Emergency,
    /// An imminent peril call.
    ImminentPeril,
    /// A system call.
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
            strict: false,
            on_partner_loss: OnPartnerLoss::default(),
            partner_timeout_ms: 1500,
            send_user_id: false,
            aggregate: None,
            heartbeat_ms: None,
            upstream_ssrc: None,
            single_ssrc: false,
            bearer: Bearer::default(),
        }
    }
}

impl Settings {
    /// The one definition of an emergency, for a Floor Request of this effective priority.
    pub(super) fn is_emergency(&self, priority: u8, request: &Message) -> bool {
        if let Some(least) = self.preempt_priority {
            return priority >= least;
        }
        let claims = indicator::EMERGENCY | indicator::IMMINENT_PERIL;
        priority >= DEFAULT_EMERGENCY_PRIORITY || (priority > 0 && request.indicates(claims))
    }

    /// The Floor Indicator of the call itself (8.2.3.15).
    pub(super) fn indicator(&self) -> u16 {
        let mut bits = match self.call_type {
            CallType::Normal if self.broadcast => 0,
            CallType::Normal => indicator::NORMAL,
            CallType::Emergency => indicator::EMERGENCY,
            CallType::ImminentPeril => indicator::IMMINENT_PERIL,
            CallType::System => indicator::SYSTEM,
        };
        if self.broadcast {
            bits |= indicator::BROADCAST;
        }
        if self.temporary_group {
            bits |= indicator::TEMPORARY_GROUP;
        }
        if self.max_queue > 0 && !self.audio_cut_in {
            bits |= indicator::QUEUEING;
        }
        bits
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
    pub(super) fn retry_interval(&self) -> Duration {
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
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t1_ms: u32,
    /// A talker is revoked this long after its first packet.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t2_ms: u32,
    /// The floor is free this long after a Floor Revoke.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t3_ms: u32,
    /// An `inactive` event follows this long with a free floor.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t4_ms: u32,
    /// The interval at which Floor Idle is repeated.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t7_ms: u32,
    /// How often Floor Idle is sent in all.
    #[cfg_attr(feature = "openapi", schema(nullable))]
    pub c7: u8,
    /// The interval at which Floor Revoke is repeated.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t8_ms: u32,
    /// One who talked too long may ask again after this long.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t9_ms: u32,
    /// T1 of an overriding talker.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t11_ms: u32,
    /// T2 of an overriding talker.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t12_ms: u32,
    /// The interval at which a Floor Granted from the queue is repeated.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t20_ms: u32,
    /// How often that Floor Granted is sent in all.
    #[cfg_attr(feature = "openapi", schema(nullable))]
    pub c20: u8,
    /// The group is unmapped from its bearer after this long with no speech and no floor control.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t15_ms: u32,
    /// The interval at which Map Group To Bearer is repeated.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t16_ms: u32,
    /// The interval at which Unmap Group To Bearer is repeated.
    #[cfg_attr(
        feature = "openapi",
        schema(nullable, minimum = 10, maximum = 86_400_000)
    )]
    pub t17_ms: u32,
    /// How often it is repeated.
    #[cfg_attr(feature = "openapi", schema(nullable))]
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
