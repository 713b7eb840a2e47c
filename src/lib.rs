//! The non-controlling MCPTT function of 3GPP TS 24.380 clause 6.5: a relay for floor control and speech at the
//! boundary between two mission-critical push-to-talk systems.
//!
//! The product is the `mcptt-relay` command. As a library, the crate offers the floor control codec in [`wire`].

mod cli;
mod config;
mod control;
mod discard;

#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod history;
mod http;
mod metrics;
mod scheduling;
mod session;
mod sip;
mod store;
mod tools;
mod transport;
pub mod wire;
mod worker;

pub use cli::run;
use mcptt_proto::floor;
