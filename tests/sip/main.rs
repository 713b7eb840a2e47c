//! The SIP side of the built binary: between two relays, behind a proxy, under bad input and across restarts.

mod agency;
mod bad_input;
mod endpoint;
mod groups;
mod other_programs;
mod restarts;
#[path = "../support/sip_text.rs"]
mod sip_text;
#[path = "../support/mod.rs"]
mod support;
#[path = "../deploy/tools.rs"]
mod tools;
mod two_agencies;
