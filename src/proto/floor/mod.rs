//! One call's procedures (TS 24.380 clauses 6.3 and 6.5). No I/O and no clock.
//!
//! A [`Call`] is a plain value. It takes one input together with a [`Step`], which brings the time and collects what
//! to send and what happened. [`Call::deadline`] says when to wake it.
//!
//! A call is in one role at a time, [`non_controlling`] or [`controlling`]. Either works on the same [`group`]: the
//! [`roster`], the [`queue`] of open requests, the [`talkers`], and the [`announcer`], which tells all who talks.
//! A [`request`] is one value from the press to its end, which moves from the queue to the talkers.

mod call;
mod current_speaker;
mod group;
mod mark;
mod names;
mod path;
mod server;
mod settings;
mod snapshot;
mod speaker;
mod stage;
mod step;
#[cfg(test)]
pub mod tests;
mod timer;
mod upstream;

pub use call::Call;
pub use current_speaker::CurrentSpeaker;
pub use group::conversation::Mapping;
pub use group::distributor::{Route, Voice};
pub use group::request::Implicit;
pub use mark::{Asker, Ending, Mark, Turn};
pub use names::Names;
pub use path::{Leg, Reference};
pub use settings::{
    Bearer, CallType, Hears, MAX_QUEUE, MAX_TALKERS, OnPartnerLoss, Profile, Role, Settings, Timers,
};
pub use snapshot::{SavedQueueEntry, SavedRequest, SavedTalker, Snapshot};
pub use speaker::Speaker;
pub use step::{Event, Note, Outcome, Step};
