//! The SIP side in virtual time, on a real node. The acts of a peer are written as text.

mod client;
mod conference;
mod dialogs;
mod faults;
mod regrouped;
mod rig;
mod sessions;
#[path = "../../../tests/support/sip_text.rs"]
mod text;
mod two_relays;
