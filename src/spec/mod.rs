//! A call as the signalling plane describes it: the body of the API, and a `[[call]]` table of the configuration.

mod call;
mod invalid;
mod leg;
pub mod text;

pub use call::{CallSpec, QueueEntry, TalkerEntry, check_id};
pub use invalid::Invalid;
pub use leg::{LegKind, LegSpec, RelayEnd};
