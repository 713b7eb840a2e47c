//! One line of the history's files, and one record in the API.
//!
//! This is a stored format, which every later release must read. Add keys that have a default, and add values. Never
//! rename, remove or redefine either. `tests/fixtures/history-1.jsonl` holds it to that.

use jiff::Timestamp;
use serde::{Deserialize, Serialize, Serializer};
use strum::IntoStaticStr;
use utoipa::ToSchema;

/// One request for the floor, with the burst that it led to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = HistoryRecord)]
pub struct Record {
    /// Random. It stays the same from the request to the end.
    pub id: String,
    /// When the request came or, if the relay saw none, when the burst began.
    #[serde(serialize_with = "in_milliseconds")]
    #[schema(value_type = String, format = DateTime)]
    pub time: Timestamp,
    pub call: String,
    /// The MCPTT ID, if it is known. `privacy` does not hide it here.
    pub user: Option<String>,
    /// Null for a talker at the partner.
    pub participant: Option<String>,
    /// The references of a user behind another relay.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ssrc: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u8>,
    pub outcome: Outcome,
    /// Absent while it goes on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<End>,
    /// The name of the cause for which it was denied or revoked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// That cause's number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause_code: Option<u16>,
    /// From the request to the grant, or else to the end. Absent if the relay saw no request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wait_ms: Option<u64>,
    /// From the grant to the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub length_ms: Option<u64>,
    #[serde(
        skip_serializing_if = "Option::is_none",
        serialize_with = "in_milliseconds"
    )]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub ended: Option<Timestamp>,
    /// The user was told a place in the queue.
    #[serde(default, skip_serializing_if = "is_false")]
    pub queued: bool,
    /// A participant was granted the floor, and sent no speech.
    #[serde(default, skip_serializing_if = "is_false")]
    pub silent: bool,
    /// It was an emergency at some time: an upgrade, or a request that the call's `preempt_priority`, or its default, makes one.
    #[serde(default, skip_serializing_if = "is_false")]
    pub emergency: bool,
    /// The participant has `privacy`.
    #[serde(default, skip_serializing_if = "is_false")]
    pub privacy: bool,
    /// It began before a restart or a takeover, and counts from that.
    #[serde(default, skip_serializing_if = "is_false")]
    pub resumed: bool,
    /// The speech packets that the relay took from the talker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub packets: Option<u64>,
    /// How many of them went up to the controller. Absent if there were none, or the call has no controller.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub packets_up: Option<u64>,
    /// The call had split during some of the speech, so only our side heard that.
    #[serde(default, skip_serializing_if = "is_false")]
    pub split: bool,
    /// The request was the controller's to answer when it came.
    #[serde(default, skip_serializing_if = "is_false")]
    pub asked_partner: bool,
    /// It was the controller that denied or revoked it, and not the relay.
    #[serde(default, skip_serializing_if = "is_false")]
    pub refused_by_partner: bool,
    /// It was the relay that denied or revoked it. Older records may have neither key.
    #[serde(default, skip_serializing_if = "is_false")]
    pub refused_by_relay: bool,
    /// It is test traffic: of `press`, `commission`, `say` or `replay`, or of a leg that has `test`.
    #[serde(default, skip_serializing_if = "is_false")]
    pub test: bool,
    /// How many alike it stands for, if a user kept repeating it. `ended` is then the last one's, and the rest the first's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema, IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[schema(as = HistoryOutcome)]
pub enum Outcome {
    Granted,
    Denied,
    /// It ended in the queue, or before an answer was due.
    Cancelled,
    /// It had no answer of any kind, although one was due.
    Unanswered,
    /// It is not decided yet, or was not when the relay stopped.
    Waiting,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema, IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[schema(as = HistoryEnd)]
pub enum End {
    Released,
    Denied,
    Revoked,
    Silence,
    /// The floor was announced as free, or as another's.
    FloorMoved,
    /// The user has given up waiting for an answer.
    Lapsed,
    /// A dispatcher took it out of the queue.
    Cleared,
    Left,
    CallEnded,
    RelayStopped,
}

/// Always with three decimals, so that times sort as text.
pub(super) fn in_milliseconds<S: Serializer>(
    time: &(impl Copy + Into<Option<Timestamp>>),
    to: S,
) -> Result<S::Ok, S::Error> {
    (*time)
        .into()
        .map(|time| format!("{time:.3}"))
        .serialize(to)
}

pub(super) fn is_false(flag: &bool) -> bool {
    !flag
}
