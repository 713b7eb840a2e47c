//! The SIP dialog that a leg belongs to (RFC 3261 section 12).
//!
//! It is stored with its leg, in the same commit, so that neither outlives the other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::floor::CallType;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dialog {
    pub call_id: String,
    pub local_uri: String,
    pub local_tag: String,
    pub remote_uri: String,
    /// It is empty until our INVITE has been accepted.
    pub remote_tag: String,
    /// The URI in the peer's Contact.
    pub target: String,
    pub routes: Vec<String>,
    pub local_sequence: u32,
    pub remote_sequence: Option<u32>,
    /// `None` if the peer is our own participating function.
    pub partner: Option<Arc<str>>,
    /// The partner's group that the call is joined with.
    pub their_group: Option<String>,
    /// We take part as one ordinary client of the partner's.
    pub is_client: bool,
    /// The peer is to control the floor, as soon as the dialog has been confirmed.
    pub awaits_merge: bool,
    /// The type that the peer knows the call to have.
    pub call_type: CallType,
    pub allows_update: bool,
    pub timer: Option<SessionTimer>,
}

/// The session timer of RFC 4028.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SessionTimer {
    pub seconds: u32,
    pub we_refresh: bool,
    /// When the session was last refreshed, in seconds since 1970.
    pub refreshed: u64,
}

/// What finds a dialog in a SIP trace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = Dialog)]
pub struct DialogEntry {
    pub call_id: String,
    pub local_tag: String,
    pub remote_tag: String,
    /// The URI in the peer's Contact.
    pub target: String,
}

impl From<&Dialog> for DialogEntry {
    fn from(dialog: &Dialog) -> Self {
        Self {
            call_id: dialog.call_id.clone(),
            local_tag: dialog.local_tag.clone(),
            remote_tag: dialog.remote_tag.clone(),
            target: dialog.target.clone(),
        }
    }
}
