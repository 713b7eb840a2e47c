//! Our tags. Each says which group it belongs to, so that a message finds its group without a table.

use std::fmt;

use sha2::{Digest, Sha256};

/// Stands for a group's name where that cannot be written: in a tag, and in the session identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupKey(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tag {
    pub group: GroupKey,
    random: u64,
}

impl GroupKey {
    pub fn of(id: &str) -> Self {
        let digest = Sha256::digest(id);
        Self(
            digest[..8]
                .iter()
                .fold(0, |key, &octet| key << 8 | u64::from(octet)),
        )
    }

    /// The user part of the MCPTT session identity, which is the URI in our Contact.
    pub fn session_user(self) -> String {
        format!("session-{:016x}", self.0)
    }

    pub fn from_session_user(user: &str) -> Option<Self> {
        u64::from_str_radix(user.strip_prefix("session-")?, 16)
            .ok()
            .map(Self)
    }

    pub fn new_tag(self) -> Tag {
        Tag {
            group: self,
            random: rand::random(),
        }
    }
}

impl Tag {
    pub fn parse(text: &str) -> Option<Self> {
        let number = u128::from_str_radix(text, 16)
            .ok()
            .filter(|_| text.len() == 32)?;
        Some(Self {
            group: GroupKey((number >> 64) as u64),
            random: number as u64,
        })
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.group.0, self.random)
    }
}
