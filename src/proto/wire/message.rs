//! One floor control message: its bytes, and the edits that a relay makes to them.

use std::fmt;
use std::ops::Range;

use bytes::{BufMut, Bytes, BytesMut};

use super::codes::id;
use super::kind::ACK_BIT;
use super::{Field, Kind, TrackInfo, TrackInfoLength, padded};

pub(super) const HEADER: usize = 12;
pub(super) const VERSION_2: u8 = 0x80;
pub(super) const APP: u8 = 204;
pub(super) const NAME: &[u8; 4] = b"MCPT";
/// What the RTCP length can count.
const MAX_SIZE: usize = 4 << 16;

/// One well-formed, unpadded RTCP APP packet named `MCPT`. Cloning it copies no bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    kind: Kind,
    bytes: Bytes,
    /// The size of the Track Info field, which its length octet alone does not give. `None` if there is no such field,
    /// or if it fits no reading.
    track_info_size: Option<usize>,
}

/// Where a field lies among a message's bytes.
pub(super) struct Span {
    /// As it stands in the message.
    pub id: u8,
    /// From the ID to the end of the padding.
    pub whole: Range<usize>,
    pub value: Range<usize>,
}

impl Span {
    /// The field that starts at `start`, taking its length at its word. `None` if it overruns the bytes.
    pub fn at(bytes: &[u8], start: usize) -> Option<Self> {
        let &[field_id, high, low, _] = bytes.get(start..)?.first_chunk()?;
        let value = if field_id < id::FIRST_LONG {
            start + 2..start + 2 + usize::from(high)
        } else {
            start + 3..start + 3 + usize::from(u16::from_be_bytes([high, low]))
        };
        let whole = start..padded(value.end);
        (whole.end <= bytes.len()).then_some(Self {
            id: field_id,
            whole,
            value,
        })
    }

    pub fn is(&self, field_id: u8) -> bool {
        id::current(self.id) == field_id
    }
}

impl Message {
    /// A message with no fields, from the sender with this SSRC.
    pub fn new(kind: Kind, ssrc: u32) -> Self {
        let mut bytes = BytesMut::with_capacity(HEADER);
        bytes.put_slice(&[VERSION_2 | kind as u8, APP, 0, 0]);
        bytes.put_u32(ssrc);
        bytes.put_slice(NAME);
        Self::assemble(kind, bytes, None)
    }

    /// Takes a header and well-framed fields, and fills in the RTCP length.
    pub(super) fn assemble(
        kind: Kind,
        mut bytes: BytesMut,
        track_info_size: Option<usize>,
    ) -> Self {
        let words = (bytes.len() / 4 - 1) as u16;
        bytes[2..4].copy_from_slice(&words.to_be_bytes());
        Self {
            kind,
            bytes: bytes.freeze(),
            track_info_size,
        }
    }

    /// The message's type.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Whether the sender asks for a Floor Ack.
    pub fn asks_for_ack(&self) -> bool {
        self.bytes[0] & ACK_BIT != 0
    }

    /// The SSRC in the RTCP header.
    pub fn ssrc(&self) -> u32 {
        u32::from_be_bytes([self.bytes[4], self.bytes[5], self.bytes[6], self.bytes[7]])
    }

    /// The packet, ready to send.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Every field, in order.
    pub fn fields(&self) -> impl Iterator<Item = Field> + '_ {
        self.spans().map(|span| {
            self.read(&span).unwrap_or_else(|| Field::Uninterpreted {
                id: span.id,
                value: self.bytes[span.value].into(),
            })
        })
    }

    /// The Track Info, if there is one that makes sense.
    pub fn track_info(&self) -> Option<TrackInfo> {
        match self.field(id::TRACK_INFO)? {
            Field::TrackInfo(track_info) => Some(track_info),
            _ => None,
        }
    }

    /// Sets or clears the acknowledgement bit. A type that has no such bit is left as it is.
    #[must_use]
    pub fn with_ack(self, ack: bool) -> Self {
        if ack == self.asks_for_ack() || !self.kind.may_ask_for_ack() {
            return self;
        }
        self.splice(0..1, &[self.bytes[0] ^ ACK_BIT])
    }

    /// Sets the SSRC in the RTCP header.
    #[must_use]
    pub fn with_ssrc(self, ssrc: u32) -> Self {
        if ssrc == self.ssrc() {
            self
        } else {
            self.splice(4..8, &ssrc.to_be_bytes())
        }
    }

    /// Appends a field. One that is too long for its length octet is left out, and a Track Info displaces the last.
    #[must_use]
    pub fn with(self, field: Field) -> Self {
        let Some(octets) = field
            .encode()
            .filter(|octets| self.bytes.len() + octets.len() <= MAX_SIZE)
        else {
            return self;
        };
        let is_track_info = id::current(field.id()) == id::TRACK_INFO;
        let base = if is_track_info {
            self.without(id::TRACK_INFO)
        } else {
            self
        };
        let mut message = base.splice(base.bytes.len()..base.bytes.len(), &octets);
        if is_track_info {
            message.track_info_size = TrackInfoLength::Full.size_of(&octets);
        }
        message
    }

    /// Appends each of these fields; handy with an `Option`.
    #[must_use]
    pub fn with_all(self, fields: impl IntoIterator<Item = Field>) -> Self {
        fields.into_iter().fold(self, Self::with)
    }

    /// Gives the first field of this sort a new value, where it stands and under the ID it came with, or appends it.
    #[must_use]
    pub fn set(self, field: Field) -> Self {
        match (self.span(field.id()), field.encode()) {
            (Some(span), Some(octets)) if !span.is(id::TRACK_INFO) => {
                self.splice(span.whole.start + 1..span.whole.end, &octets[1..])
            }
            _ => self.with(field),
        }
    }

    /// Removes every field with this ID, or with its early twin.
    #[must_use]
    pub fn without(mut self, field_id: u8) -> Self {
        while let Some(span) = self.span(field_id) {
            self = self.splice(span.whole, &[]);
        }
        if field_id == id::TRACK_INFO {
            self.track_info_size = None;
        }
        self
    }

    /// Appends a reference to the Track Info. `None` if there is none, or if it is full under any reading.
    pub fn push_reference(&self, reference: u32) -> Option<Self> {
        let field = self.track_info_span()?.whole;
        let mut octets = [&self.bytes[field.clone()], &reference.to_be_bytes()].concat();
        TrackInfoLength::Full.length_of(&octets)?;
        octets[1] += 4;
        Some(Self {
            track_info_size: Some(octets.len()),
            ..self.splice(field, &octets)
        })
    }

    /// Takes the last reference off the Track Info, and the whole field with it if it was the only one.
    pub fn pop_reference(&self) -> Option<(u32, Self)> {
        let references = self.track_info()?.references;
        let (&last, others) = references.split_last()?;
        if others.is_empty() {
            return Some((last, self.clone().without(id::TRACK_INFO)));
        }
        let field = self.track_info_span()?.whole;
        let mut octets = self.bytes[field.start..field.end - 4].to_vec();
        octets[1] -= 4;
        Some((
            last,
            Self {
                track_info_size: Some(octets.len()),
                ..self.splice(field, &octets)
            },
        ))
    }

    /// The first field with this ID, or with its early twin, that makes sense.
    pub fn field(&self, field_id: u8) -> Option<Field> {
        self.spans()
            .filter(|span| span.is(field_id))
            .find_map(|span| self.read(&span))
    }

    /// The value of a field that holds one number.
    pub fn number(&self, field_id: u8) -> Option<u16> {
        match self.field(field_id)? {
            Field::FloorPriority(octet) | Field::MessageType(octet) => Some(octet.into()),
            Field::RejectCause { cause: number, .. }
            | Field::Duration(number)
            | Field::MessageSequenceNumber(number)
            | Field::Source(number)
            | Field::FloorIndicator(number)
            | Field::QueuedFloorRequestsPurpose(number)
            | Field::QueuedFloorRequestsResult(number) => Some(number),
            _ => None,
        }
    }

    /// The value of a field that holds one URI, unless it is empty.
    pub fn uri(&self, field_id: u8) -> Option<String> {
        match self.field(field_id)? {
            Field::GrantedPartysIdentity(uri)
            | Field::UserId(uri)
            | Field::FunctionalAlias(uri)
            | Field::FloorRevokeRequestUserId(uri) => Some(uri).filter(|uri| !uri.is_empty()),
            _ => None,
        }
    }

    /// Whether it has such a field, be that readable or not.
    pub fn has(&self, field_id: u8) -> bool {
        self.span(field_id).is_some()
    }

    /// The value of a field that lists URIs.
    pub fn uris(&self, field_id: u8) -> Option<Vec<String>> {
        match self.field(field_id)? {
            Field::ListOfGrantedUsers(uris)
            | Field::ListOfFunctionalAliases(uris)
            | Field::ListOfQueuedUsers(uris) => Some(uris),
            _ => None,
        }
    }

    /// The SSRC field: the participant that the message is about, as against its sender.
    pub fn named_ssrc(&self) -> Option<u32> {
        match self.field(id::SSRC)? {
            Field::Ssrc(ssrc) => Some(ssrc),
            _ => None,
        }
    }

    /// The List of SSRCs. It is empty if there is none.
    pub fn listed_ssrcs(&self) -> Vec<u32> {
        match self.field(id::SSRCS) {
            Some(Field::ListOfSsrcs(ssrcs)) => ssrcs,
            _ => Vec::new(),
        }
    }

    /// The Floor Priority, which is 0 if there is none.
    pub fn priority(&self) -> u8 {
        self.number(id::FLOOR_PRIORITY).unwrap_or(0) as u8
    }

    /// The position and the priority in the Queue Info.
    pub fn queue_info(&self) -> Option<(u8, u8)> {
        match self.field(id::QUEUE_INFO)? {
            Field::QueueInfo { position, priority } => Some((position, priority)),
            _ => None,
        }
    }

    /// Whether this bit of the Floor Indicator is set.
    pub fn indicates(&self, bit: u16) -> bool {
        self.number(id::FLOOR_INDICATOR)
            .is_some_and(|bits| bits & bit != 0)
    }

    /// How its sender counts the length of Track Info, if it has one.
    pub fn track_info_length(&self) -> Option<TrackInfoLength> {
        let field = &self.as_bytes()[self.track_info_span()?.whole];
        TrackInfoLength::Full
            .preference()
            .into_iter()
            .find(|reading| reading.length_of(field) == Some(field[1]))
    }

    /// Whether a field has its ID of the first Rel-13 versions.
    pub fn has_early_ids(&self) -> bool {
        self.spans().any(|span| span.id != id::current(span.id))
    }

    pub(super) fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        let at = |start: usize| match (self.bytes.get(start), self.track_info_size) {
            (Some(&field_id), Some(size)) if id::current(field_id) == id::TRACK_INFO => {
                Some(Span {
                    id: field_id,
                    whole: start..start + size,
                    value: start + 2..start + size,
                })
            }
            _ => Span::at(&self.bytes, start),
        };
        std::iter::successors(at(HEADER), move |span| at(span.whole.end))
    }

    pub(super) fn track_info_span(&self) -> Option<Span> {
        self.track_info_size.and_then(|_| self.span(id::TRACK_INFO))
    }

    fn span(&self, field_id: u8) -> Option<Span> {
        self.spans().find(|span| span.is(field_id))
    }

    fn read(&self, span: &Span) -> Option<Field> {
        Field::read(span.id, &self.bytes[span.value.clone()])
    }

    fn splice(&self, old: Range<usize>, new: &[u8]) -> Self {
        let mut bytes = BytesMut::with_capacity(self.bytes.len() - old.len() + new.len());
        bytes.put_slice(&self.bytes[..old.start]);
        bytes.put_slice(new);
        bytes.put_slice(&self.bytes[old.end..]);
        Self::assemble(self.kind, bytes, self.track_info_size)
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:?}{} from {:#010x} ",
            self.kind,
            if self.asks_for_ack() { "+ack" } else { "" },
            self.ssrc()
        )?;
        f.debug_list().entries(self.fields()).finish()
    }
}
