//! A floor control message as octets (TS 24.380 8.1, 8.2).

/// The subtypes of 8.2.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Request = 0,
    Granted = 1,
    Taken = 2,
    Deny = 3,
    Release = 4,
    Idle = 5,
    Revoke = 6,
    RevokeRequest = 7,
    PositionRequest = 8,
    Position = 9,
    Ack = 10,
    Cancel = 14,
    ReleaseMultiTalker = 15,
}

/// The field IDs of 8.2.3.
pub mod field {
    pub const PRIORITY: u8 = 0;
    pub const DURATION: u8 = 1;
    pub const CAUSE: u8 = 2;
    pub const QUEUE_INFO: u8 = 3;
    pub const GRANTED_PARTY: u8 = 4;
    pub const USER_ID: u8 = 6;
    pub const SOURCE: u8 = 10;
    pub const TRACK_INFO: u8 = 11;
    pub const MESSAGE_TYPE: u8 = 12;
    pub const INDICATOR: u8 = 13;
    pub const SSRC: u8 = 14;
    pub const GRANTED_USERS: u8 = 15;
    pub const ALIAS: u8 = 17;
    pub const LOCATION: u8 = 19;
}

const ACK_BIT: u8 = 0x10;
const HEADER: usize = 12;

#[derive(Clone, Debug)]
pub struct Packet(pub Vec<u8>);

impl Packet {
    pub fn new(kind: Type, ssrc: u32) -> Self {
        Self([[0x80 | kind as u8, 204, 0, 2], ssrc.to_be_bytes(), *b"MCPT"].concat())
    }

    pub fn with(mut self, id: u8, value: &[u8]) -> Self {
        self.0.extend([id, value.len() as u8].iter().chain(value));
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self.0[3] = (self.0.len() / 4 - 1) as u8;
        self
    }

    /// Adds the Track Info of the message that this answers.
    pub fn echoing(self, other: &Self) -> Self {
        other
            .field(field::TRACK_INFO)
            .into_iter()
            .fold(self, |packet, track| packet.with(field::TRACK_INFO, track))
    }

    pub fn with_ack(mut self, wanted: bool) -> Self {
        self.0[0] |= if wanted { ACK_BIT } else { 0 };
        self
    }

    pub fn kind(&self) -> Type {
        use Type::*;
        let low = [
            Request,
            Granted,
            Taken,
            Deny,
            Release,
            Idle,
            Revoke,
            RevokeRequest,
        ];
        let mut all =
            low.into_iter()
                .chain([PositionRequest, Position, Ack, Cancel, ReleaseMultiTalker]);
        all.find(|&kind| kind as u8 == self.0[0] & 0x0F)
            .expect("a subtype of 8.2.2")
    }

    pub fn ssrc(&self) -> u32 {
        u32::from_be_bytes(*self.0[4..].first_chunk().unwrap())
    }

    pub fn field(&self, wanted: u8) -> Option<&[u8]> {
        let mut rest = &self.0[HEADER..];
        while let [id, length, after @ ..] = rest {
            if *id == wanted {
                return Some(&after[..usize::from(*length)]);
            }
            rest = &rest[(2 + usize::from(*length)).next_multiple_of(4)..];
        }
        None
    }

    pub fn named_ssrc(&self) -> Option<u32> {
        self.field(field::SSRC)
            .map(|value| u32::from_be_bytes(*value.first_chunk().unwrap()))
    }

    pub fn priority(&self) -> u8 {
        self.field(field::PRIORITY).map_or(0, |value| value[0])
    }

    /// Whether its Floor Indicator has the dual floor bit.
    pub fn is_dual(&self) -> bool {
        self.field(field::INDICATOR)
            .is_some_and(|bits| bits[0] & 0x02 != 0)
    }

    /// The Floor Ack that it asks for, if it does.
    pub fn ack(&self, source: u8, ssrc: u32) -> Option<Self> {
        let ack = || Self::new(Type::Ack, ssrc).with(field::SOURCE, &[0, source]);
        (self.0[0] & ACK_BIT != 0).then(|| ack().with(field::MESSAGE_TYPE, &[self.kind() as u8, 0]))
    }
}
