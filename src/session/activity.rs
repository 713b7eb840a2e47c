//! What goes on in a call, as the API shows it.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TalkerEntry {
    pub participant: Arc<str>,
    /// The references that the participant brought, if it is itself a relay.
    pub via: Option<Vec<u32>>,
    /// The MCPTT ID of the user behind that relay, if its request gave one.
    pub via_user: Option<String>,
    /// Present if it talks over another, on the dual floor.
    pub overriding: Option<bool>,
    /// Present if it is an emergency.
    pub emergency: Option<bool>,
}

#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct QueueEntry {
    pub participant: Arc<str>,
    /// The references that the participant brought, if it is itself a relay.
    pub via: Option<Vec<u32>>,
    /// The MCPTT ID of the user behind that relay, if its request gave one.
    pub via_user: Option<String>,
    pub priority: u8,
    /// The position that the controller gave it, which counts the partner's own users too.
    pub position: Option<u8>,
    /// Present if it is an emergency.
    pub emergency: Option<bool>,
}

/// One of the controller's own users, as its Floor Taken describes it.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RemoteTalkerEntry {
    /// Absent if the partner hides it.
    pub user: Option<String>,
    pub functional_alias: Option<String>,
    pub ssrc: Option<u32>,
    /// Present if the Floor Taken indicates an emergency or an imminent peril.
    pub emergency: Option<bool>,
}

/// A participant that speaks or listens through the API.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct GuestEntry {
    pub participant: Arc<str>,
    pub user: String,
    pub listens: bool,
}

/// Packets that were dropped for one reason, up to a minute ago.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct DropEntry {
    /// A participant's name, `(controller)` or `(bearer)`. For an unknown source, the likely sender, if any.
    pub participant: Option<Arc<str>>,
    /// The peer's address. Absent for the rest, if there are too many to tell apart.
    #[schema(value_type = Option<String>)]
    pub address: Option<SocketAddr>,
    pub reason: String,
    /// They were speech, and not floor control.
    pub media: bool,
    pub count: u64,
    /// Since the last of them.
    pub seconds_ago: u64,
}
