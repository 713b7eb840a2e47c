//! Forwarding speech in the kernel, across veth pairs.

mod comparison;
mod host;
mod lifetime;
mod rig;
#[path = "../support/mod.rs"]
mod support;
