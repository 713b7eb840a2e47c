//! One call's procedures (TS 24.380 clauses 6.3 and 6.5). No I/O and no clock.
//!
//! A [`Call`] is a plain value. It takes one input together with a [`Step`], which brings the time and collects what
//! to send and what happened. [`Call::deadline`] says when to wake it.
//!
//! Both roles work on the same talkers and the same list of requests, so a change of role moves nothing:
//!
//! - [`non_controlling`] is the non-controlling role, in which the list is the passive floor request queue;
//! - [`controlling`] is the controlling role, in which it is the active one;
//! - [`role`] changes between them, and [`partner`] does so when the controller is lost;
//! - [`snapshot`] carries either across a restart.

mod announcer;
mod call;
mod controlling;
mod distributor;
mod non_controlling;
mod partner;
mod path;
mod request;
mod role;
mod roster;
mod settings;
mod snapshot;
mod speaker;
mod step;
#[cfg(test)]
mod tests;
mod timer;

pub use call::Call;
pub use distributor::{Route, Voice};
pub use path::{Leg, Reference};
pub use role::Role;
pub use settings::{Hears, MAX_QUEUE, MAX_TALKERS, OnPartnerLoss, Profile, Settings, Timers};
pub use snapshot::{SavedClaim, SavedRequest, SavedTalker, Snapshot};
pub use step::{Event, Note, Outcome, Step};
