//! The procedures of one group call: TS 24.380 clauses 6.3 and 6.5.
//!
//! A [`Call`] is a plain value. Each input comes with a [`Step`], which brings the time and collects
//! what to send and what has happened.
//!
//! # A map of the source
//!
//! | Module | Job |
//! |---|---|
//! | `call`, `command`, `status` | The interface: inputs, and what a call shows of itself |
//! | `roles` | Which procedures a call runs at present, and the changes between them |
//! | `group` | What both roles work on: the participants, their requests, and who talks |
//! | `hosted` | The heartbeat towards participants that are other systems |
//! | `server` | The floor control server, clause 6.3 |
//! | `relay` | The non-controlling function, clause 6.5, and nothing else |
//! | `upstream` | What we add to clause 6.5, for links that lose packets and servers that cannot tell our users apart. A call with [`Settings::strict`] runs without it. |

mod call;
mod command;
mod current_speaker;
mod discard;
mod group;
mod hosted;
mod mark;
mod path;
mod profile;
mod reason;
mod relay;
mod roles;
mod route;
mod server;
mod settings;
mod snapshot;
mod speaker;
mod status;
mod step;
#[cfg(test)]
mod tests;
mod timer;
mod upstream;

pub use call::Call;
pub use command::{Command, Implicit};
pub use current_speaker::CurrentSpeaker;
pub use discard::Discard;
pub use group::conversation::Mapping;
pub use mark::{Asker, Ending, Mark, Turn};
pub use path::{Leg, Reference};
pub use profile::{Hears, Names, Profile};
pub use reason::Reason;
pub use route::{Route, Voice};
pub use settings::{
    Bearer, CallType, MAX_QUEUE, MAX_TALKERS, OnPartnerLoss, Role, Settings, Timers,
};
pub use snapshot::{SavedQueueEntry, SavedRequest, SavedTalker, Snapshot};
pub use speaker::Speaker;
pub use status::{Class, Status, TalkerView, View, WaiterView};
pub use step::{Decider, Event, Note, Outcome, Outgoing, Step};
