//! One line of the files of events: what happens to a call, other than requests and bursts.
//!
//! This is a stored format too, under the same rules as [`super::record`].

use std::net::SocketAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use strum::{EnumString, IntoStaticStr};
use utoipa::ToSchema;

use super::record::{in_milliseconds, is_false};

/// Text from the network is cut to so many characters.
const MAX_TEXT: usize = 255;

/// Something that happened to a call or to one of its legs.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = HistoryEvent)]
pub struct Event {
    #[serde(serialize_with = "in_milliseconds")]
    #[schema(value_type = String, format = DateTime)]
    pub time: Timestamp,
    pub call: String,
    pub event: EventKind,
    pub user: Option<String>,
    /// A participant's name, `(controller)` or `(bearer)`. For a drop from an unknown source, the likely sender.
    pub participant: Option<String>,
    pub reason: Option<String>,
    /// The status with which SIP refused.
    pub status: Option<u16>,
    /// The leg's address for floor control, or that of a dropped packet's peer.
    #[schema(value_type = Option<String>)]
    pub address: Option<SocketAddr>,
    /// Where that packet should have come from, if the likely sender is known.
    #[schema(value_type = Option<String>)]
    pub expected: Option<SocketAddr>,
    /// That packet came from the IP address of a leg, but from another port.
    #[serde(default, skip_serializing_if = "is_false")]
    pub wrong_port: bool,
    /// The dropped packets were speech or its RTCP, and not floor control.
    #[serde(default, skip_serializing_if = "is_false")]
    pub media: bool,
    /// How many alike it stands for, if more than one.
    pub count: Option<u64>,
    /// When the last of them happened.
    #[serde(serialize_with = "in_milliseconds")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub ended: Option<Timestamp>,
    /// It concerns test traffic.
    #[serde(default, skip_serializing_if = "is_false")]
    pub test: bool,
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Deserialize,
    ToSchema,
    EnumString,
    IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[schema(as = HistoryEventKind)]
pub enum EventKind {
    CallCreated,
    CallEnded,
    Joined,
    Left,
    /// A leg has another address.
    Moved,
    /// A leg's SRTCP key was set, changed or removed.
    KeyChanged,
    Split,
    Merged,
    PartnerLost,
    PartnerRestored,
    /// This node stopped serving the call. The reason `pair` says that another may go on with it.
    Stopped,
    /// This node took the call up from the store. The reason `pair` says that another may have served it.
    Resumed,
    SipRefused,
    Dropped,
}

impl Event {
    /// It happens now.
    pub fn new(call: &str, event: EventKind) -> Self {
        Self {
            time: Timestamp::now(),
            call: shortened(call),
            event,
            user: None,
            participant: None,
            reason: None,
            status: None,
            address: None,
            expected: None,
            wrong_port: false,
            media: false,
            count: None,
            ended: None,
            test: false,
        }
    }

    #[must_use]
    pub fn because(self, reason: &str) -> Self {
        Self {
            reason: Some(shortened(reason)),
            ..self
        }
    }

    /// Takes in a later one that is alike.
    pub fn absorb(&mut self, later: &Self) {
        let count = self.count.unwrap_or(1);
        self.count = Some(count.saturating_add(later.count.unwrap_or(1)));
        self.ended = self.ended.max(Some(later.ended.unwrap_or(later.time)));
    }

    /// What two events that are alike have in common.
    pub fn likeness(&self) -> impl std::hash::Hash + Eq + use<> {
        (
            (self.call.clone(), self.event, self.reason.clone()),
            (self.user.clone(), self.participant.clone()),
            (self.status, self.address, self.media, self.test),
        )
    }
}

pub(super) fn shortened(text: &str) -> String {
    text.chars().take(MAX_TEXT).collect()
}
