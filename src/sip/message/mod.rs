//! Reading and writing SIP messages and their bodies. Nothing here keeps state.

pub mod content;
pub mod documents;
pub mod headers;
pub mod info;
mod refusal;

pub use self::refusal::{Refusal, Warning};
