//! What engineers use beside the relay. Nothing that serves calls depends on it.

pub mod capture;
pub mod demo;
pub mod ladder;
pub mod replay;
#[cfg(feature = "amr-wb")]
pub mod sound;
