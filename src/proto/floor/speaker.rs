//! A talker as Floor Taken describes it (8.2.9), whether it is ours or the partner's.

use crate::wire::codes::{id, indicator};
use crate::wire::{ANONYMOUS, Field, Kind, Location, Message};

/// What listeners may know about a talker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Speaker {
    pub user: Option<String>,
    pub ssrc: Option<u32>,
    pub alias: Option<String>,
    pub location: Location,
}

impl Speaker {
    /// Those whom a Floor Taken or a Floor Release Multi Talker names. A Taken that names nobody still has a talker.
    pub fn all_in(message: &Message) -> Vec<Self> {
        let users = message.uris(id::GRANTED_USERS).unwrap_or_default();
        let ssrcs = if let Some(Field::ListOfSsrcs(ssrcs)) = message.field(id::SSRCS) {
            ssrcs
        } else {
            Vec::new()
        };
        if users.is_empty() && ssrcs.is_empty() {
            let identity = if message.kind() == Kind::FloorTaken {
                id::GRANTED_PARTYS_IDENTITY
            } else {
                id::USER_ID
            };
            return vec![Self {
                user: message.uri(identity),
                ssrc: message.named_ssrc(),
                ..Self::details_in(message)
            }];
        }
        let aliases = message.uris(id::FUNCTIONAL_ALIASES).unwrap_or_default();
        let places = if let Some(Field::ListOfLocations(all)) = message.field(id::LOCATIONS) {
            all
        } else {
            Vec::new()
        };
        let named = |uri: &&String| !uri.is_empty() && *uri != ANONYMOUS;
        (0..users.len().max(ssrcs.len()))
            .map(|n| Self {
                user: users.get(n).filter(named).cloned(),
                ssrc: ssrcs.get(n).copied().filter(|&ssrc| ssrc != 0),
                alias: aliases.get(n).filter(named).cloned(),
                location: places.get(n).copied().unwrap_or_default(),
            })
            .collect()
    }

    /// Those who talk according to a Floor Taken or a Floor Idle.
    pub fn talking_in(message: &Message) -> Vec<Self> {
        if message.kind() == Kind::FloorIdle {
            Vec::new()
        } else {
            Self::all_in(message)
        }
    }

    /// The Functional Alias and the Location in a message.
    pub fn details_in(message: &Message) -> Self {
        let location = if let Some(Field::Location(at)) = message.field(id::LOCATION) {
            at
        } else {
            Location::default()
        };
        Self {
            alias: message.uri(id::FUNCTIONAL_ALIAS),
            location,
            ..Self::default()
        }
    }

    /// Whether this is the talker with that identity or that SSRC.
    pub fn is(&self, user: Option<&str>, ssrc: Option<u32>) -> bool {
        (user.is_some() && self.user.as_deref() == user) || (ssrc.is_some() && self.ssrc == ssrc)
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.is(other.user.as_deref(), other.ssrc)
    }
}

/// Fills in a Floor Taken. With the multi-talker bit it has the lists, and otherwise names the first speaker.
///
/// Permission to Request the Floor stands before the SSRC, because a known client hangs otherwise. The sequence number
/// is a placeholder until the message is handed out.
pub fn describe(
    taken: Message,
    speakers: &[Speaker],
    may_request: bool,
    bits: Option<u16>,
) -> Message {
    let common = [
        Field::PermissionToRequestTheFloor(may_request),
        Field::MessageSequenceNumber(0),
    ]
    .into_iter()
    .chain(bits.map(Field::FloorIndicator));
    match speakers {
        [speaker] if bits.unwrap_or(0) & indicator::MULTI_TALKER == 0 => taken
            .with_all(speaker.user.clone().map(Field::GrantedPartysIdentity))
            .with_all(common)
            .with_all(speaker.ssrc.map(Field::Ssrc))
            .with_all(speaker.alias.clone().map(Field::FunctionalAlias))
            .with(Field::Location(speaker.location)),
        _ => {
            let users = speakers
                .iter()
                .map(|speaker| speaker.user.as_deref().unwrap_or(ANONYMOUS).to_owned());
            let aliases = speakers
                .iter()
                .map(|speaker| speaker.alias.clone().unwrap_or_default());
            let any_alias = speakers.iter().any(|speaker| speaker.alias.is_some());
            taken
                .with_all(common)
                .with(Field::ListOfGrantedUsers(users.collect()))
                .with(Field::ListOfSsrcs(
                    speakers
                        .iter()
                        .map(|speaker| speaker.ssrc.unwrap_or(0))
                        .collect(),
                ))
                .with_all(any_alias.then(|| Field::ListOfFunctionalAliases(aliases.collect())))
                .with(Field::ListOfLocations(
                    speakers.iter().map(|speaker| speaker.location).collect(),
                ))
        }
    }
}
