//! The Track Info field (TS 24.380 8.2.3.13), and the three readings of its length octet.

use serde::{Deserialize, Serialize, Serializer};

use super::padded;

/// The path that a message took through non-controlling functions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct TrackInfo {
    /// 1 if the participant at the start of the path can be queued.
    pub queueing_capability: u8,
    /// Free text about that participant. Octets, because a server must echo it whatever it holds.
    #[serde(serialize_with = "as_text")]
    pub participant_type: Vec<u8>,
    /// One Floor Participant Reference for each function passed, the nearest to the participant first.
    pub references: Vec<u32>,
}

fn as_text<S: Serializer>(octets: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&String::from_utf8_lossy(octets))
}

impl TrackInfo {
    /// Reads a field's value, its Participant Type padded.
    pub(super) fn read(value: &[u8]) -> Option<Self> {
        let (&[queueing_capability, type_length], rest) = value.split_first_chunk()?;
        let (participant_type, references) = rest.split_at_checked(padded(type_length.into()))?;
        let (references, []) = references.as_chunks() else {
            return None;
        };
        Some(Self {
            queueing_capability,
            participant_type: participant_type[..type_length.into()].to_vec(),
            references: references.iter().copied().map(u32::from_be_bytes).collect(),
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) -> Option<()> {
        let type_length = self.participant_type.len();
        out.extend([self.queueing_capability, type_length.try_into().ok()?]);
        out.extend(&self.participant_type);
        out.resize(out.len() + padded(type_length) - type_length, 0);
        out.extend(
            self.references
                .iter()
                .flat_map(|reference| reference.to_be_bytes()),
        );
        Some(())
    }
}

/// What a peer counts in Track Info's length octet, for a Participant Type of T octets and n references.
///
/// The standard reworded the rule over its releases, and implementations froze different readings. The rest of the
/// field is laid out alike in all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TrackInfoLength {
    /// 2 + padded T + 4n: the whole value, as in any other field.
    #[default]
    Full,
    /// 2 + T + 4n.
    Unpadded,
    /// 1 + 4n.
    Short,
}

impl TrackInfoLength {
    /// What the length octet counts besides the references.
    fn base(self, type_length: u8) -> usize {
        match self {
            Self::Full => 2 + padded(type_length.into()),
            Self::Unpadded => 2 + usize::from(type_length),
            Self::Short => 1,
        }
    }

    /// The length octet for a whole field, from its ID to its last reference.
    pub(super) fn length_of(self, field: &[u8]) -> Option<u8> {
        let type_length = *field.get(3)?;
        let references = field.len().checked_sub(4 + padded(type_length.into()))?;
        (self.base(type_length) + references).try_into().ok()
    }

    /// The size of the field that `octets` starts with, if this reading fits its length octet.
    pub(super) fn size_of(self, octets: &[u8]) -> Option<usize> {
        let &[_, length, _, type_length] = octets.first_chunk()?;
        let references = usize::from(length).checked_sub(self.base(type_length))?;
        let size = 4 + padded(type_length.into()) + references;
        (references % 4 == 0 && size <= octets.len()).then_some(size)
    }

    /// The readings to try for a peer that writes this one. Only `Unpadded` and `Short` can both fit and differ.
    pub(super) fn preference(self) -> [Self; 3] {
        match self {
            Self::Short => [Self::Full, Self::Short, Self::Unpadded],
            Self::Full | Self::Unpadded => [Self::Full, Self::Unpadded, Self::Short],
        }
    }
}
