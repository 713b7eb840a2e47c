//! Packet captures.

pub mod writer;
