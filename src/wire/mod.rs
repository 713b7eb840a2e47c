//! Floor control messages as bytes (3GPP TS 24.380 clause 8).
//!
//! These are the types of [`mcptt_proto::wire`], and a program that needs nothing else can depend
//! on that crate alone.
//!
//! ```
//! use mcptt_relay::wire::{Field, Kind, Message, TrackInfoLength, parse_datagram};
//!
//! let request = Message::new(Kind::FloorRequest, 0x1234).with(Field::FloorPriority(5));
//! let read = parse_datagram(request.as_bytes(), TrackInfoLength::Full).remove(0)?;
//! assert_eq!(read.fields().collect::<Vec<_>>(), [Field::FloorPriority(5)]);
//! # Ok::<(), mcptt_relay::wire::Malformed>(())
//! ```

// The formats that surround floor control, which the procedures themselves never read.
pub(crate) mod floor_request;
pub(crate) mod sdp;
pub(crate) mod sip;
pub(crate) mod srtcp;

pub(crate) use mcptt_proto::wire::{
    ANONYMOUS, Dialect, FieldIds, MAX_DATAGRAM, codes, control, mbms, rtp,
};
pub use mcptt_proto::wire::{
    Field, Kind, Location, Malformed, Message, TrackInfo, TrackInfoLength, parse_datagram,
};
