//! What the signalling plane decides about one participant.

use std::num::NonZero;

use arcstr::ArcStr;
use serde::{Deserialize, Serialize};

/// Who a participant is, and what it may do.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Profile {
    /// What it is called.
    pub names: Names,
    /// The Participant Type in its Track Info.
    pub participant_type: Option<ArcStr>,
    /// It can be queued (`mc_queueing`).
    pub queueing: bool,
    /// The highest priority that the operator allows it, in an emergency too.
    pub max_priority: u8,
    /// The highest priority that SDP has settled (`mc_priority`). It binds routine requests only.
    pub negotiated_priority: u8,
    /// Its name, alias and location are kept from others.
    pub privacy: bool,
    /// It may not talk.
    pub receive_only: bool,
    /// It may cancel others' requests and revoke talkers.
    pub dispatcher: bool,
    /// It may talk in a broadcast.
    pub initiator: bool,
    /// It may be a relay, and so speak for others.
    pub chained: bool,
    /// Whom it hears on the dual floor.
    pub hears: Hears,
    /// It gets what is meant for all through the bearer.
    pub on_bearer: bool,
    /// The SSRC of its speech, where signalling has told us.
    pub media_ssrc: Option<u32>,
    /// It is another system, and is probed this often. When it stops answering, it loses the floor
    /// and its places in the queue.
    pub heartbeat_ms: Option<NonZero<u32>>,
}

impl Profile {
    /// An ordinary participant, which cannot be queued. `id` is its name in events.
    pub fn new(id: &str, user: &str) -> Self {
        Self::named(Names::new(id, user, None))
    }

    /// The same, sharing names that its owner keeps anyway.
    pub fn named(names: Names) -> Self {
        Self {
            names,
            participant_type: None,
            queueing: false,
            max_priority: u8::MAX,
            negotiated_priority: u8::MAX,
            privacy: false,
            receive_only: false,
            dispatcher: false,
            initiator: false,
            chained: true,
            hears: Hears::Both,
            on_bearer: false,
            media_ssrc: None,
            heartbeat_ms: None,
        }
    }
}

/// Whom a participant hears while a talker is overridden.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Hears {
    /// Both talkers.
    #[default]
    Both,
    /// Only the one who overrides.
    Overriding,
    /// Only the one who is overridden.
    Overridden,
}

/// A participant's name, MCPTT ID and functional alias.
///
/// A node holds a hundred thousand of these in several places each, so they share one thin pointer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Names(ArcStr);

impl Names {
    /// None of them may hold a line feed, which parts them here. Each is cut at its first.
    pub fn new(id: &str, user: &str, alias: Option<&str>) -> Self {
        let mut parts = Vec::new();
        for part in [id, user].into_iter().chain(alias) {
            parts.push(part.split('\n').next().unwrap_or_default());
        }
        Self(parts.join("\n").into())
    }

    /// The name by which the call's owner knows it.
    pub fn id(&self) -> &str {
        self.part(0).unwrap_or_default()
    }

    /// Its MCPTT ID.
    pub fn user(&self) -> &str {
        self.part(1).unwrap_or_default()
    }

    /// The functional alias that listeners are shown if its request brings none.
    pub fn alias(&self) -> Option<&str> {
        self.part(2)
    }

    fn part(&self, index: usize) -> Option<&str> {
        self.0.split('\n').nth(index)
    }
}
