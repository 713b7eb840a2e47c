//! Who takes part in the demo, and what they can receive.

use strum::VariantArray;

use self::Actor::{City, County, Zed};
use crate::wire::Kind;
use crate::wire::sip::Summary;

/// The lanes of the ladder, from left to right. `City` and `County` are the relays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, VariantArray, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Actor {
    Alice,
    Bob,
    Carol,
    City,
    County,
    Zed,
}

impl Actor {
    pub fn is_a_relay(self) -> bool {
        matches!(self, City | County)
    }

    /// The relay that the stage's sockets for this actor talk to. The link has two ends, each standing in for the
    /// far relay.
    pub fn peer(self) -> Self {
        if matches!(self, City | Zed) {
            County
        } else {
            City
        }
    }

    pub fn ssrc(self) -> u32 {
        0x5EED_0000 + self as u32
    }

    /// A user's MCPTT ID, or a relay's public service identity.
    pub fn uri(self) -> String {
        if self.is_a_relay() {
            format!("sip:mcptt@{self}.example")
        } else {
            format!("sip:{self}@{}.example", self.peer())
        }
    }

    pub fn with_ssrc(ssrc: u32) -> Option<Self> {
        Self::VARIANTS.iter().copied().find(|it| it.ssrc() == ssrc)
    }

    pub fn with_uri(uri: &str) -> Option<Self> {
        Self::VARIANTS.iter().copied().find(|it| it.uri() == uri)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Plane {
    Sip,
    Floor,
    Media,
}

/// One of the stage's sockets.
pub type Port = (Actor, Plane);

/// The SIP methods that the story waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString)]
#[strum(serialize_all = "UPPERCASE")]
pub enum Method {
    Invite,
    Ack,
    Bye,
}

/// Something that an actor can receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum What {
    Request(Method),
    /// A 200 to such a request.
    Accepted(Method),
    Floor(Kind),
    Speech(Actor),
}

impl What {
    pub fn of_sip(message: &Summary) -> Option<Self> {
        let method = message.method.parse().ok()?;
        match message.status {
            None => Some(Self::Request(method)),
            Some(200) => Some(Self::Accepted(method)),
            Some(_) => None,
        }
    }
}

impl From<Kind> for What {
    fn from(kind: Kind) -> Self {
        Self::Floor(kind)
    }
}
