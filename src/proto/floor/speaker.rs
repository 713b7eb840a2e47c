//! A talker as a Floor Taken describes it (8.2.9), whether it is ours or the partner's.

use crate::wire::codes::id;
use crate::wire::{ANONYMOUS, Field, Kind, Location, Message};

/// What listeners may know about a talker.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Speaker {
    /// Its MCPTT ID.
    pub user: Option<String>,
    /// The SSRC of its speech.
    pub ssrc: Option<u32>,
    /// Its functional alias.
    pub alias: Option<String>,
    /// Where it is.
    pub location: Location,
}

impl Speaker {
    /// Those whom a Floor Taken or a Floor Release Multi Talker is about, and nobody for a Floor
    /// Idle. A Floor Taken that names nobody is still about one talker.
    pub(super) fn all_in(message: &Message) -> Vec<Self> {
        let identity = match message.kind() {
            Kind::FloorIdle => return Vec::new(),
            Kind::FloorTaken => id::GRANTED_PARTYS_IDENTITY,
            _ => id::USER_ID,
        };
        let users = message.uris(id::GRANTED_USERS).unwrap_or_default();
        let ssrcs = message.listed_ssrcs();
        if users.is_empty() && ssrcs.is_empty() {
            let (user, ssrc) = (message.uri(identity), message.named_ssrc());
            return vec![Self {
                user,
                ssrc,
                ..Self::details_in(message)
            }];
        }

        let aliases = message.uris(id::FUNCTIONAL_ALIASES).unwrap_or_default();
        let locations = match message.field(id::LOCATIONS) {
            Some(Field::ListOfLocations(locations)) => locations,
            _ => Vec::new(),
        };
        let is_a_name = |uri: &&String| !uri.is_empty() && *uri != ANONYMOUS;
        let mut speakers = Vec::new();
        for index in 0..users.len().max(ssrcs.len()) {
            speakers.push(Self {
                user: users.get(index).filter(is_a_name).cloned(),
                ssrc: ssrcs.get(index).copied().filter(|&ssrc| ssrc != 0),
                alias: aliases.get(index).filter(is_a_name).cloned(),
                location: locations.get(index).copied().unwrap_or_default(),
            });
        }
        speakers
    }

    /// The Functional Alias and the Location in a message.
    pub(super) fn details_in(message: &Message) -> Self {
        let mut speaker = Self {
            alias: message.uri(id::FUNCTIONAL_ALIAS),
            ..Self::default()
        };
        if let Some(Field::Location(location)) = message.field(id::LOCATION) {
            speaker.location = location;
        }
        speaker
    }

    /// Whether this is the talker with that identity or that SSRC.
    pub(super) fn is(&self, user: Option<&str>, ssrc: Option<u32>) -> bool {
        (user.is_some() && self.user.as_deref() == user) || (ssrc.is_some() && self.ssrc == ssrc)
    }

    /// Whether two announcements are about one talker. Names decide where both have one, since a
    /// server may send all its talkers under one SSRC.
    pub fn is_same_talker_as(&self, other: &Self) -> bool {
        match (&self.user, &other.user) {
            (Some(this), Some(that)) => this == that,
            (None, None) => self.ssrc == other.ssrc,
            _ => self.ssrc.is_some() && self.ssrc == other.ssrc,
        }
    }

    /// Whether they have the identity or the SSRC in common.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.is(other.user.as_deref(), other.ssrc)
    }
}

/// Adds the lists that describe several talkers to a Floor Taken.
pub fn with_lists(taken: Message, speakers: &[Speaker]) -> Message {
    // Every entry of a list has to be a URI (8.2.3.20), also for a talker who has none.
    let uri = |uri: &Option<String>| uri.as_deref().unwrap_or(ANONYMOUS).to_owned();
    let users = speakers.iter().map(|speaker| uri(&speaker.user));
    let ssrcs = speakers.iter().map(|speaker| speaker.ssrc.unwrap_or(0));
    let mut taken = taken
        .with(Field::ListOfGrantedUsers(users.collect()))
        .with(Field::ListOfSsrcs(ssrcs.collect()));
    if speakers.iter().any(|speaker| speaker.alias.is_some()) {
        let aliases = speakers.iter().map(|speaker| uri(&speaker.alias));
        taken = taken.with(Field::ListOfFunctionalAliases(aliases.collect()));
    }
    let locations = speakers.iter().map(|speaker| speaker.location);
    taken.with(Field::ListOfLocations(locations.collect()))
}
