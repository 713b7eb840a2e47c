//! What the signalling plane decides about a call and about each participant.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{EnumCount, IntoStaticStr, VariantArray};
use utoipa::ToSchema;

use super::timer::{SECOND, millis};

/// The most that `max_talkers` may be.
pub const MAX_TALKERS: u8 = 32;
/// The most that `max_queue` may be.
pub const MAX_QUEUE: u16 = 2000;

/// Who decides about the floor.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, EnumCount, IntoStaticStr, VariantArray,
)]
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
    pub broadcast: bool,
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
    /// The header SSRC of all that goes up, if that is not left as it came.
    pub upstream_ssrc: Option<u32>,
    /// Whether the call has a broadcast bearer.
    pub bearer: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            broadcast: false,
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
            upstream_ssrc: None,
            bearer: false,
        }
    }
}

impl Settings {
    pub(super) fn is_pre_emptive(&self, priority: u8) -> bool {
        self.preempt_priority.is_some_and(|threshold| priority >= threshold)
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields, expecting = "an object with timers")]
pub struct Timers {
    /// The floor is free after this long with no speech.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t1_ms: u32,
    /// A talker is revoked this long after its first packet.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t2_ms: u32,
    /// The floor is free this long after a Floor Revoke.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t3_ms: u32,
    /// An `inactive` event follows this long with a free floor.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t4_ms: u32,
    /// The interval at which Floor Idle is repeated.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t7_ms: u32,
    /// How often Floor Idle is repeated.
    pub c7: u8,
    /// The interval at which Floor Revoke is repeated.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t8_ms: u32,
    /// One who talked too long may ask again after this long.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t9_ms: u32,
    /// T1 of an overriding talker.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t11_ms: u32,
    /// T2 of an overriding talker.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t12_ms: u32,
    /// The interval at which a Floor Granted from the queue is repeated.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub t20_ms: u32,
    /// How often that Floor Granted is repeated.
    pub c20: u8,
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
        }
    }
}

/// What a call does when its controller stops answering.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnPartnerLoss {
    /// Report it, and leave the rest to the signalling plane.
    #[default]
    Wait,
    /// Take the floor over, and merge again when the link is steady.
    Split,
}

/// Whom a participant hears while a talker is overridden.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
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
    /// Its name in the API.
    pub id: Arc<str>,
    /// Its MCPTT ID.
    pub user: Arc<str>,
    pub participant_type: Option<Arc<str>>,
    pub queueing: bool,
    pub max_priority: u8,
    pub privacy: bool,
    pub receive_only: bool,
    pub dispatcher: bool,
    /// It may be a relay, and so speak for others.
    pub chained: bool,
    pub hears: Hears,
    pub on_bearer: bool,
    /// The SSRC of its speech, where signalling has told us.
    pub media_ssrc: Option<u32>,
}
