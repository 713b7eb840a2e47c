//! A call as the signalling plane describes it: the body of the API, and a `[[call]]` table of the configuration.

mod by_name;
mod call_body;
mod edit;
mod format;
mod invalid;
mod leg_body;
mod leg_setup;
mod negotiation;
mod patch;
mod profiles;
mod srtcp;
pub mod text;

pub use self::leg_setup::LegSetup;
pub use self::profiles::Profiles;
pub use by_name::{ByName, by_name};
pub use call_body::{CallBody, MAX_PARTICIPANTS, QueueEntry, TalkerEntry, check_id};
pub use edit::{Edited, carry_over};
#[cfg(any(test, fuzzing))]
pub use format::CallFormat;
pub use format::PayloadTypes;
pub use invalid::Invalid;
pub use leg_body::{LegBody, LegKind, RelayEnd, SdpType};
pub use negotiation::{Agreement, ImplicitRequest, Negotiated, OwnSsrcs, Session, Setting, Stage};
pub use patch::Patch;
pub use srtcp::{Secret, SrtcpBody};
