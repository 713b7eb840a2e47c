//! A whole call, as JSON and TOML have it.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use super::leg_body::{MAX_TYPE, MAX_URI, TIMER_MS};
use super::{
    ByName, DropEntry, GuestEntry, Invalid, LegBody, LegKind, QueueEntry, RemoteTalkerEntry,
    TalkerEntry, by_name,
};
use crate::floor::{CallType, MAX_QUEUE, MAX_TALKERS, OnPartnerLoss, Role, Timers};

const MAX_ID: usize = 255;
/// The most that `limits.participants` may be.
pub const MAX_PARTICIPANTS: usize = 100_000;

/// A call. An answer repeats the request and adds the read-only keys, which a request may carry to no effect.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a call: an object with its keys")]
#[schema(as = Call)]
pub struct CallBody {
    /// The call's name. In a request it must match the path.
    #[schema(min_length = 1, max_length = 255)]
    pub id: Option<Arc<str>>,
    #[schema(read_only)]
    pub role: Option<Role>,
    /// Who has set the call up, unless the API has.
    #[schema(read_only)]
    pub owner: Option<Owner>,
    /// The MCPTT group ID, under which it is mapped to a bearer.
    #[schema(min_length = 1, max_length = 255)]
    pub group: Option<String>,
    /// The partner's floor control server. A call that is created without one is controlling.
    #[serde(default, deserialize_with = "by_name")]
    pub controller: Option<Box<LegBody>>,
    #[serde(default, deserialize_with = "participants")]
    #[schema(value_type = Option<Vec<LegBody>>)]
    pub participants: Vec<LegBody>,
    /// A leg that is only sent to, such as the entry of a multicast bearer.
    #[serde(default, deserialize_with = "by_name")]
    pub bearer: Option<Box<LegBody>>,

    pub call_type: Option<CallType>,
    /// Only its initiator may talk.
    pub broadcast: Option<bool>,
    /// It is a temporary group session, or one of its constituent groups.
    pub temporary_group: Option<bool>,
    /// Each request takes the floor from the talker at once, and none is queued. It needs `max_talkers` to be 1.
    pub audio_cut_in: Option<bool>,
    /// The Participant Type of those who have none. Default `unknown`.
    #[schema(min_length = 1, max_length = 64)]
    pub default_type: Option<String>,
    /// A request at or above this priority is an emergency, and pre-empts a routine talker. Without the key, that is one
    /// at or above 200, or one above 0 whose Floor Indicator claims an emergency or an imminent peril.
    #[schema(maximum = 255)]
    pub preempt_priority: Option<u8>,
    /// A pre-emptive request overrides the talker instead of revoking it. It needs `max_talkers` to be 1.
    pub dual_floor: Option<bool>,
    /// How many may talk at once. Default 1.
    #[schema(minimum = 1, maximum = 32)]
    pub max_talkers: Option<u8>,
    /// How many requests may be queued. Default 1000. With 0, a non-controlling call leaves that to its controller.
    #[schema(maximum = 2000)]
    pub max_queue: Option<u16>,
    #[serde(default, deserialize_with = "by_name")]
    pub timers: Option<Timers>,
    pub on_partner_loss: Option<OnPartnerLoss>,
    /// How long the controller may leave a request unanswered, or a hosted partner its heartbeat. Default 1500.
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub partner_timeout_ms: Option<u32>,
    /// The call is ended after this long with no packet and no change, in place of `limits.idle_call_seconds`. 0 is
    /// never.
    #[schema(maximum = 4_294_967_295u32)]
    pub idle_seconds: Option<u32>,

    /// The local participants that have permission to talk.
    #[schema(read_only)]
    pub talkers: Option<Vec<TalkerEntry>>,
    /// The controller's own users who talk. Absent if none does.
    #[schema(read_only)]
    pub remote_talkers: Option<Vec<RemoteTalkerEntry>>,
    /// Those who speak or listen through the API. Absent if nobody does.
    #[schema(read_only)]
    pub guests: Option<Vec<GuestEntry>>,
    /// What has been dropped lately that somebody may miss. Absent if nothing has.
    #[schema(read_only)]
    pub drops: Option<Vec<DropEntry>>,
    /// The floor request queue, passive or active.
    #[schema(read_only)]
    pub queue: Option<Vec<QueueEntry>>,
    /// Whether the controller has stopped answering.
    #[schema(read_only)]
    pub partner_lost: Option<bool>,
    /// The hosted partners that have stopped answering, if any have.
    #[schema(read_only)]
    pub lost_participants: Option<Vec<Arc<str>>>,
    /// Whether the call's users take turns before the controller, as one participant. See its key `aggregate`.
    #[schema(read_only)]
    pub aggregating: Option<bool>,
}

/// Who sets calls up, beside the API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    Configuration,
    Sip,
}

/// Gives up on a list that no node would take. An empty leg needs a hundred times more memory than text.
fn participants<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<LegBody>, D::Error> {
    struct Legs;

    impl<'de> Visitor<'de> for Legs {
        type Value = Vec<LegBody>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list of legs")
        }

        fn visit_none<E: de::Error>(self) -> Result<Self::Value, E> {
            Ok(Vec::new())
        }

        fn visit_some<D: Deserializer<'de>>(self, list: D) -> Result<Self::Value, D::Error> {
            list.deserialize_seq(self)
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
            let mut legs = Vec::new();
            while let Some(ByName(leg)) = list.next_element()? {
                if legs.len() == MAX_PARTICIPANTS {
                    return Err(de::Error::custom(
                        "there are more than `limits.participants`",
                    ));
                }
                legs.push(leg);
            }
            Ok(legs)
        }
    }

    deserializer.deserialize_option(Legs)
}

pub fn check_id(id: &str) -> Result<(), Invalid> {
    Invalid::unless_text("id", Some(id), MAX_ID)
}

impl CallBody {
    /// Finds what is wrong with the keys that are not legs.
    pub(super) fn check_own_keys(&self) -> Result<(), Invalid> {
        Invalid::unless_text("group", self.group.as_deref(), MAX_URI)?;
        Invalid::unless_text("default_type", self.default_type.as_deref(), MAX_TYPE)?;
        Invalid::unless_within("max_talkers", self.max_talkers, 1..=MAX_TALKERS)?;
        Invalid::unless_within("max_queue", self.max_queue, 0..=MAX_QUEUE)?;
        Invalid::unless_within("partner_timeout_ms", self.partner_timeout_ms, TIMER_MS)?;
        let (is_dual, is_single) = (
            self.dual_floor == Some(true),
            self.max_talkers.unwrap_or(1) == 1,
        );
        Invalid::unless(
            !is_dual || is_single,
            "dual_floor",
            "cannot go with `max_talkers` above 1",
        )?;
        let can_cut_in = self.audio_cut_in != Some(true) || (is_single && !is_dual);
        Invalid::unless(
            can_cut_in,
            "audio_cut_in",
            "cannot go with `dual_floor`, or `max_talkers` above 1",
        )?;
        for (key, value) in self.timers.iter().flat_map(durations) {
            Invalid::unless_within(key, Some(value), TIMER_MS)
                .map_err(|invalid| invalid.within("timers"))?;
        }
        Ok(())
    }

    /// Finds what is wrong with the call in itself, whatever node it is for.
    pub fn check(&self) -> Result<(), Invalid> {
        self.check_own_keys()?;
        let needs_group = self
            .bearer
            .as_ref()
            .is_some_and(|bearer| bearer.tmgi.is_some());
        Invalid::unless(
            !needs_group || self.group.is_some(),
            "group",
            "is required with `bearer.tmgi`",
        )?;
        if let Some(controller) = &self.controller {
            self.check_with_controller(controller)?;
        }
        let mut names = HashSet::new();
        for (field, kind, leg) in self.legs() {
            let is_new = kind != LegKind::Participant || names.insert(&leg.id);
            let checked =
                leg.check(kind)
                    .and(Invalid::unless(is_new, "id", "another participant has it"));
            checked.map_err(|invalid| invalid.within(field))?;
        }
        Ok(())
    }

    /// Every leg, with the name of its field.
    pub fn legs(&self) -> impl Iterator<Item = (String, LegKind, &LegBody)> {
        let controller = self
            .controller
            .iter()
            .map(|leg| ("controller".to_owned(), LegKind::Controller, &**leg));
        let bearer = self
            .bearer
            .iter()
            .map(|leg| ("bearer".to_owned(), LegKind::Bearer, &**leg));
        let participants = self.participants.iter().enumerate();
        controller
            .chain(
                participants
                    .map(|(n, leg)| (format!("participants[{n}]"), LegKind::Participant, leg)),
            )
            .chain(bearer)
    }

    /// The call's own keys: no legs, and nothing read-only.
    pub fn own_keys(&self) -> Self {
        Self {
            group: self.group.clone(),
            call_type: self.call_type,
            broadcast: self.broadcast,
            temporary_group: self.temporary_group,
            audio_cut_in: self.audio_cut_in,
            default_type: self.default_type.clone(),
            preempt_priority: self.preempt_priority,
            dual_floor: self.dual_floor,
            max_talkers: self.max_talkers,
            max_queue: self.max_queue,
            timers: self.timers,
            on_partner_loss: self.on_partner_loss,
            partner_timeout_ms: self.partner_timeout_ms,
            idle_seconds: self.idle_seconds,
            ..Self::default()
        }
    }

    /// Finds what in the call's own keys cannot go with this controller.
    pub fn check_with_controller(&self, controller: &LegBody) -> Result<(), Invalid> {
        Invalid::unless(
            controller.strict != Some(true) || self.on_partner_loss != Some(OnPartnerLoss::Split),
            "on_partner_loss",
            "`split` cannot go with the controller's `strict`: clause 6.5 has no timer to find a partner lost",
        )
    }
}

fn durations(timers: &Timers) -> [(&'static str, u32); 13] {
    [
        ("t1_ms", timers.t1_ms),
        ("t2_ms", timers.t2_ms),
        ("t3_ms", timers.t3_ms),
        ("t4_ms", timers.t4_ms),
        ("t7_ms", timers.t7_ms),
        ("t8_ms", timers.t8_ms),
        ("t9_ms", timers.t9_ms),
        ("t11_ms", timers.t11_ms),
        ("t12_ms", timers.t12_ms),
        ("t15_ms", timers.t15_ms),
        ("t16_ms", timers.t16_ms),
        ("t17_ms", timers.t17_ms),
        ("t20_ms", timers.t20_ms),
    ]
}
