//! A call as the signalling plane describes it.
//!
//! The API's JSON and the configuration's TOML are read into *bodies*, which are bags of optional
//! keys. A body is checked once and becomes a [`Policy`] and a [`LegSetup`] for each leg. The rest
//! of the relay works with those, and turns them back into bodies only to show or store them.

mod activity;
mod addresses;
mod by_name;
mod call_body;
mod dialog;
mod edit;
mod format;
pub mod group;
mod group_body;
mod invalid;
mod keys;
mod leg_body;
mod leg_setup;
mod negotiation;
mod options;
mod packed;
mod patch;
mod policy;
mod profiles;
mod recent;
mod sdp_session;
mod side;
mod srtcp;
pub mod text;
pub mod uri;

pub use activity::{DropEntry, GuestEntry, QueueEntry, RemoteTalkerEntry, TalkerEntry};
pub use addresses::Addresses;
pub use by_name::{ByName, by_name};
pub use call_body::{CallBody, MAX_PARTICIPANTS, Owner, check_id};
pub use dialog::{Dialog, DialogEntry, SessionTimer};
pub use edit::{Edited, carry_over};
#[cfg(any(test, fuzzing))]
pub use format::CallFormat;
pub use format::{KeyPressTypes, PayloadTypes};
pub use group::Group;
pub use group_body::{GroupBody, GroupKind};
pub use invalid::Invalid;
pub use leg_body::{LegBody, LegKind, RelayEnd, SdpType};
pub use leg_setup::{LegSetup, Purpose, Reach, SdpStep};
pub use negotiation::{Agreement, ImplicitRequest, Setting};
pub use options::{Options, SdpLimits};
pub use packed::PackedText;
pub use patch::Patch;
pub use policy::Policy;
pub use profiles::Profiles;
pub use sdp_session::{Negotiated, OwnSsrcs, Session, Stage, Terms};
pub use side::Side;
pub use srtcp::{Secret, SrtcpBody};
