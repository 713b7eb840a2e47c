//! MCPTT floor control (3GPP TS 24.380) with no I/O.
#![allow(missing_docs)]

pub mod discard;
pub mod floor;
pub mod wire;
