//! The fields of a message (TS 24.380 8.2.3), read and written.

use serde::Serialize;

use super::codes::id;
use super::kind::ACK_BIT;
use super::{Location, TrackInfo, padded};

/// One field, with its value understood.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "name", content = "value", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Field {
    /// Field 0.
    FloorPriority(u8),
    /// Field 1: how long the talker may speak, in seconds.
    Duration(u16),
    /// Field 2.
    RejectCause {
        /// Floor Deny and Floor Revoke each have their own list of causes.
        cause: u16,
        /// May be empty.
        phrase: String,
    },
    /// Field 3.
    QueueInfo {
        /// From 1. 254 is "not queued", and 255 "withheld".
        position: u8,
        /// The priority that the server gave the request.
        priority: u8,
    },
    /// Field 4.
    GrantedPartysIdentity(String),
    /// Field 5.
    PermissionToRequestTheFloor(bool),
    /// Field 6.
    UserId(String),
    /// Field 7.
    QueueSize(u16),
    /// Field 8.
    MessageSequenceNumber(u16),
    /// Field 9.
    QueuedUserId(String),
    /// Field 10: 0 participant, 1 participating, 2 controlling, 3 non-controlling function.
    Source(u16),
    /// Field 11.
    TrackInfo(TrackInfo),
    /// Field 12: the subtype that is acknowledged, without its acknowledgement bit.
    MessageType(u8),
    /// Field 13.
    FloorIndicator(u16),
    /// Field 14.
    Ssrc(u32),
    /// Field 15.
    ListOfGrantedUsers(Vec<String>),
    /// Field 16.
    ListOfSsrcs(Vec<u32>),
    /// Field 17.
    FunctionalAlias(String),
    /// Field 18.
    ListOfFunctionalAliases(Vec<String>),
    /// Field 19.
    Location(Location),
    /// Field 20.
    ListOfLocations(Vec<Location>),
    /// Field 21: 0 cancel request, 1 cancel result, 2 cancel notification.
    QueuedFloorRequestsPurpose(u16),
    /// Field 22.
    ListOfQueuedUsers(Vec<String>),
    /// Field 23.
    QueuedFloorRequestsResult(u16),
    /// Field 24: true to resume media, false to stop it.
    MediaFlowControlIndicator(bool),
    /// Field 25.
    FloorRevokeRequestUserId(String),
    /// A field with an unknown ID, or with a value that makes no sense for its ID.
    Uninterpreted {
        /// As it stands in the message.
        id: u8,
        /// Without padding.
        #[serde(with = "hex")]
        value: Vec<u8>,
    },
}

impl Field {
    /// The field's ID. An early Rel-13 field that was understood has the ID of its present twin.
    pub fn id(&self) -> u8 {
        match self {
            Self::FloorPriority(_) => id::FLOOR_PRIORITY,
            Self::Duration(_) => id::DURATION,
            Self::RejectCause { .. } => id::REJECT_CAUSE,
            Self::QueueInfo { .. } => id::QUEUE_INFO,
            Self::GrantedPartysIdentity(_) => id::GRANTED_PARTYS_IDENTITY,
            Self::PermissionToRequestTheFloor(_) => id::PERMISSION_TO_REQUEST,
            Self::UserId(_) => id::USER_ID,
            Self::QueueSize(_) => id::QUEUE_SIZE,
            Self::MessageSequenceNumber(_) => id::SEQUENCE_NUMBER,
            Self::QueuedUserId(_) => id::QUEUED_USER_ID,
            Self::Source(_) => id::SOURCE,
            Self::TrackInfo(_) => id::TRACK_INFO,
            Self::MessageType(_) => id::MESSAGE_TYPE,
            Self::FloorIndicator(_) => id::FLOOR_INDICATOR,
            Self::Ssrc(_) => id::SSRC,
            Self::ListOfGrantedUsers(_) => id::GRANTED_USERS,
            Self::ListOfSsrcs(_) => id::SSRCS,
            Self::FunctionalAlias(_) => id::FUNCTIONAL_ALIAS,
            Self::ListOfFunctionalAliases(_) => id::FUNCTIONAL_ALIASES,
            Self::Location(_) => id::LOCATION,
            Self::ListOfLocations(_) => id::LOCATIONS,
            Self::QueuedFloorRequestsPurpose(_) => id::QUEUED_REQUESTS_PURPOSE,
            Self::ListOfQueuedUsers(_) => id::QUEUED_USERS,
            Self::QueuedFloorRequestsResult(_) => id::QUEUED_REQUESTS_RESULT,
            Self::MediaFlowControlIndicator(_) => id::MEDIA_FLOW,
            Self::FloorRevokeRequestUserId(_) => id::REVOKE_USER_ID,
            Self::Uninterpreted { id, .. } => *id,
        }
    }

    /// Understands a value, if its ID is known and it makes sense.
    pub(super) fn read(field_id: u8, value: &[u8]) -> Option<Self> {
        let pair = || <[u8; 2]>::try_from(value).ok();
        let number = || pair().map(u16::from_be_bytes);
        Some(match id::current(field_id) {
            id::FLOOR_PRIORITY => Self::FloorPriority(pair()?[0]),
            id::DURATION => Self::Duration(number()?),
            id::REJECT_CAUSE => {
                let (&cause, phrase) = value.split_first_chunk()?;
                Self::RejectCause {
                    cause: u16::from_be_bytes(cause),
                    phrase: String::from_utf8_lossy(phrase).into(),
                }
            }
            id::QUEUE_INFO => {
                pair().map(|[position, priority]| Self::QueueInfo { position, priority })?
            }
            id::GRANTED_PARTYS_IDENTITY => Self::GrantedPartysIdentity(text(value)?),
            id::PERMISSION_TO_REQUEST => {
                Self::PermissionToRequestTheFloor(number().filter(|&n| n <= 1)? == 1)
            }
            id::USER_ID => Self::UserId(text(value)?),
            id::QUEUE_SIZE => Self::QueueSize(number()?),
            id::SEQUENCE_NUMBER => Self::MessageSequenceNumber(number()?),
            id::QUEUED_USER_ID => Self::QueuedUserId(text(value)?),
            id::SOURCE => Self::Source(number()?),
            id::TRACK_INFO => Self::TrackInfo(TrackInfo::read(value)?),
            id::MESSAGE_TYPE => Self::MessageType(pair()?[0] & (ACK_BIT - 1)),
            id::FLOOR_INDICATOR => Self::FloorIndicator(number()?),
            id::SSRC => <[u8; 6]>::try_from(value)
                .ok()
                .map(|[ssrc @ .., _, _]| Self::Ssrc(u32::from_be_bytes(ssrc)))?,
            id::GRANTED_USERS => Self::ListOfGrantedUsers(read_list(value, 1, take_uri)?),
            // Wireshark expects two spare octets after the count, so a peer that was checked against it may write them.
            id::SSRCS => Self::ListOfSsrcs(read_list(
                value,
                if value.len() % 4 == 3 { 3 } else { 2 },
                take_ssrc,
            )?),
            id::FUNCTIONAL_ALIAS => Self::FunctionalAlias(text(value)?),
            id::FUNCTIONAL_ALIASES => Self::ListOfFunctionalAliases(read_list(value, 1, take_uri)?),
            id::LOCATION => {
                let mut rest = value;
                Self::Location(Location::read(&mut rest).filter(|_| is_padding(rest))?)
            }
            id::LOCATIONS => Self::ListOfLocations(read_list(value, 1, Location::read)?),
            id::QUEUED_REQUESTS_PURPOSE => Self::QueuedFloorRequestsPurpose(number()?),
            id::QUEUED_USERS => Self::ListOfQueuedUsers(read_list(value, 1, take_uri)?),
            id::QUEUED_REQUESTS_RESULT => Self::QueuedFloorRequestsResult(number()?),
            id::MEDIA_FLOW => Self::MediaFlowControlIndicator(pair()?[0] & 0x80 != 0),
            id::REVOKE_USER_ID => Self::FloorRevokeRequestUserId(text(value)?),
            _ => return None,
        })
    }

    /// The whole field: ID, length, value and padding. `None` if the value is too long for the length.
    pub(super) fn encode(&self) -> Option<Vec<u8>> {
        let value = self.value()?;
        let mut field = vec![self.id()];
        if self.id() < id::FIRST_LONG {
            field.push(value.len().try_into().ok()?);
        } else {
            field.extend(u16::try_from(value.len()).ok()?.to_be_bytes());
        }
        field.extend(value);
        field.resize(padded(field.len()), 0);
        Some(field)
    }

    fn value(&self) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        match self {
            Self::FloorPriority(octet) | Self::MessageType(octet) => out.extend([*octet, 0]),
            Self::Duration(number)
            | Self::QueueSize(number)
            | Self::MessageSequenceNumber(number)
            | Self::Source(number)
            | Self::FloorIndicator(number)
            | Self::QueuedFloorRequestsPurpose(number)
            | Self::QueuedFloorRequestsResult(number) => out.extend(number.to_be_bytes()),
            Self::RejectCause { cause, phrase } => {
                out.extend(cause.to_be_bytes().into_iter().chain(phrase.bytes()))
            }
            Self::QueueInfo { position, priority } => out.extend([position, priority]),
            Self::GrantedPartysIdentity(uri)
            | Self::UserId(uri)
            | Self::QueuedUserId(uri)
            | Self::FunctionalAlias(uri)
            | Self::FloorRevokeRequestUserId(uri) => out.extend(uri.bytes()),
            Self::PermissionToRequestTheFloor(permitted) => out.extend([0, u8::from(*permitted)]),
            Self::TrackInfo(track_info) => track_info.write(&mut out)?,
            Self::Ssrc(ssrc) => out.extend(ssrc.to_be_bytes().into_iter().chain([0, 0])),
            Self::ListOfGrantedUsers(uris)
            | Self::ListOfFunctionalAliases(uris)
            | Self::ListOfQueuedUsers(uris) => {
                out.push(uris.len().try_into().ok()?);
                for uri in uris {
                    out.push(uri.len().try_into().ok()?);
                    out.extend(uri.bytes());
                }
            }
            Self::ListOfSsrcs(ssrcs) => {
                out.extend([ssrcs.len().try_into().ok()?, 0_u8]);
                out.extend(ssrcs.iter().flat_map(|ssrc| ssrc.to_be_bytes()));
            }
            Self::Location(location) => location.write(&mut out),
            Self::ListOfLocations(locations) => {
                out.push(locations.len().try_into().ok()?);
                locations
                    .iter()
                    .for_each(|location| location.write(&mut out));
            }
            Self::MediaFlowControlIndicator(resume) => out.extend([u8::from(*resume) << 7, 0]),
            Self::Uninterpreted { value, .. } => out.extend(value),
        }
        Some(out)
    }
}

/// Whether a field with this ID can have a value of this length. `None` for an unknown ID.
pub(super) fn is_possible_length(field_id: u8, length: usize) -> Option<bool> {
    use id::*;
    Some(match current(field_id) {
        GRANTED_PARTYS_IDENTITY | USER_ID | QUEUED_USER_ID | FUNCTIONAL_ALIAS | REVOKE_USER_ID => {
            true
        }
        GRANTED_USERS | FUNCTIONAL_ALIASES | QUEUED_USERS | LOCATION | LOCATIONS => length >= 1,
        REJECT_CAUSE => length >= 2,
        SSRC => length == 6,
        SSRCS => length % 4 >= 2,
        TRACK_INFO => length % 4 == 2,
        known if known <= REVOKE_USER_ID => length == 2,
        _ => return None,
    })
}

fn text(octets: &[u8]) -> Option<String> {
    str::from_utf8(octets).ok().map(str::to_owned)
}

/// Some writers count a value's padding in its length.
fn is_padding(rest: &[u8]) -> bool {
    rest.len() < 4 && rest.iter().all(|&octet| octet == 0)
}

fn take_uri(octets: &mut &[u8]) -> Option<String> {
    let length = *octets.split_off_first()?;
    text(octets.split_off(..usize::from(length))?)
}

fn take_ssrc(octets: &mut &[u8]) -> Option<u32> {
    octets
        .split_off(..4)?
        .try_into()
        .ok()
        .map(u32::from_be_bytes)
}

/// Reads a list whose count is the first of `head` octets.
fn read_list<T>(
    mut value: &[u8],
    head: usize,
    take: fn(&mut &[u8]) -> Option<T>,
) -> Option<Vec<T>> {
    let count = value.split_off(..head)?[0];
    let items = (0..count).map(|_| take(&mut value)).collect();
    if is_padding(value) { items } else { None }
}
