//! Floor control messages as bytes (3GPP TS 24.380 clause 8). No I/O and no clock.
//!
//! A [`Message`] is its bytes, and is changed by editing them, so a field that this crate does not know survives.
//!
//! ```
//! use mcptt_proto::wire::{Field, Kind, Message, TrackInfoLength, parse_datagram};
//!
//! let request = Message::new(Kind::FloorRequest, 0x1234).with(Field::FloorPriority(5));
//! let read = parse_datagram(request.as_bytes(), TrackInfoLength::Full).remove(0)?;
//! assert_eq!(read.fields().collect::<Vec<_>>(), [Field::FloorPriority(5)]);
//! # Ok::<(), mcptt_proto::wire::Malformed>(())
//! ```

pub mod codes;
pub mod control;
mod datagram;
mod dialect;
mod field;
mod kind;
mod location;
pub mod mbms;
mod message;
pub mod rtp;
#[cfg(test)]
mod tests;
mod track_info;

pub use datagram::{Malformed, parse_datagram};
pub use dialect::{Dialect, FieldIds};
pub use field::Field;
pub use kind::Kind;
pub use location::Location;
pub use message::Message;
pub use track_info::{TrackInfo, TrackInfoLength};

/// Stands for a talker who is not to be named (RFC 3323).
pub const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

/// The longest datagram that the relay takes, in octets.
pub const MAX_DATAGRAM: usize = 4096;

/// `length`, rounded up to whole 32-bit words.
const fn padded(length: usize) -> usize {
    length.next_multiple_of(4)
}
