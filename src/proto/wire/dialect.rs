//! Writing a message the way one peer needs it.

use bytes::{BufMut, BytesMut};
use serde::{Deserialize, Serialize};

use super::codes::id;
use super::kind::ACK_BIT;
use super::message::HEADER;
use super::{Message, TrackInfoLength};

/// Which field IDs a peer is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum FieldIds {
    /// Today's IDs in what the relay builds. What it forwards keeps the IDs it came with.
    #[default]
    Standard,
    /// The IDs of the first Rel-13 versions, throughout.
    Early,
}

/// What one peer needs done to each message that it is sent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dialect {
    /// The header SSRC that the peer wants to receive.
    pub floor_ssrc: Option<u32>,
    /// How it counts the length of Track Info.
    pub track_info_length: TrackInfoLength,
    /// Which field IDs it knows.
    pub field_ids: FieldIds,
    /// The IDs of fields that it is never sent.
    pub omit_fields: Box<[u8]>,
}

impl Dialect {
    /// Appends the message to `out` as one packet.
    pub fn write(&self, message: &Message, out: &mut BytesMut) {
        let (bytes, start) = (message.as_bytes(), out.len());
        out.put_slice(&bytes[..HEADER]);
        if let Some(ssrc) = self.floor_ssrc {
            out[start + 4..start + 8].copy_from_slice(&ssrc.to_be_bytes());
        }
        for span in message.spans().filter(|span| {
            !self
                .omit_fields
                .iter()
                .any(|&omit| span.is(id::current(omit)))
        }) {
            let at = out.len();
            out.put_slice(&bytes[span.whole.clone()]);
            let field = &mut out[at..];
            if self.field_ids == FieldIds::Early {
                field[0] = id::early(span.id);
            }
            if span.is(id::TRACK_INFO) && message.track_info_span().is_some() {
                field[1] = self.track_info_length.length_of(field).unwrap_or(field[1]);
            }
            // Some clients set the acknowledgement bit here, and some servers reject exactly that.
            if span.is(id::MESSAGE_TYPE) && span.value.len() == 2 {
                field[2] &= !ACK_BIT;
            }
        }
        let words = ((out.len() - start) / 4 - 1) as u16;
        out[start + 2..start + 4].copy_from_slice(&words.to_be_bytes());
    }
}
