//! What becomes of each request, for whoever keeps a history.
//!
//! Events cannot serve for that. They name a participant and not its user, and they report a request
//! that is dismissed as one that is denied.

use std::sync::Arc;

use super::Speaker;
use super::group::request::Request;

/// One fact for a history.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Mark {
    /// A request has taken a turn.
    Of(Asker, Turn),
    /// The partner's users whom our participants now take to be talking.
    RemoteTalkers(Vec<Speaker>),
    /// The call has given up on a remote talker of whom nothing is heard.
    RemoteSilence,
    /// The call carries on from a snapshot. The marks up to [`Self::Restored`] say what it found.
    Restoring,
    /// It has said all that it found.
    Restored,
    /// The call is over.
    Ended,
    /// A talker has asked again, as it does to declare an emergency.
    AskedAgain(Asker),
}

/// A turn in the life of a request. A user has at most one that waits and one that has the floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// It was made, for the first time or again.
    Asked,
    /// It was first given a place in a queue.
    Queued,
    /// It was denied with this cause.
    Denied(u16),
    /// It no longer waits, and was neither granted nor denied.
    Closed(Ending),
    /// It has the floor.
    Granted,
    /// Its first speech has come.
    Spoke,
    /// It was revoked with this cause.
    Revoked(u16),
    /// Its burst is over. A burst can be marked so more than once, and the first mark is the truest.
    Stopped(Ending),
}

/// Why a wait or a burst has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Its user has sent a Floor Release.
    Released,
    /// It was revoked.
    Revoked,
    /// T1 or T11 has run out.
    Silence,
    /// The controller has said that the floor is free, or another's.
    FloorMoved,
    /// It had no answer for so long that its user has given up.
    Lapsed,
    /// A dispatcher has taken it out of the queue.
    Cleared,
    /// Its participant has left the call.
    Left,
}

/// Who makes a request, and on what terms.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Asker {
    /// The participant's reference, and the references that it brought.
    pub path: (u32, Vec<u32>),
    /// The participant's name.
    pub participant: Arc<str>,
    /// The user's MCPTT ID, if it is known.
    pub user: Option<String>,
    /// The participant has asked for privacy.
    pub privacy: bool,
    /// The SSRC that its speech is expected to have.
    pub ssrc: Option<u32>,
    /// Its effective priority.
    pub priority: u8,
    /// It is an [emergency](super::Settings::preempt_priority).
    pub is_emergency: bool,
}

impl Asker {
    pub(super) fn of(request: &Request) -> Self {
        Self {
            path: (request.path.participant.0, request.path.references().into()),
            participant: request.name.clone(),
            user: request.user.clone(),
            privacy: request.privacy,
            ssrc: request.ssrc,
            priority: request.priority,
            is_emergency: request.is_emergency,
        }
    }
}
