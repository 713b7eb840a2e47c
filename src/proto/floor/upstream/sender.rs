//! How the controller knows one of our paths, so that we can speak for it after its request has gone.

use crate::discard::Discard;
use crate::floor::group::request::Request;
use crate::floor::group::roster::Roster;
use crate::floor::path::Path;
use crate::floor::{Reference, Settings};
use crate::wire::codes::id;
use crate::wire::{Field, Kind, Message, TrackInfo};

#[derive(Clone, Debug)]
pub struct Sender {
    pub path: Path,
    /// The SSRCs of its floor control messages and of its speech.
    header: u32,
    stream: Option<u32>,
    /// As it goes up, with our reference.
    track_info: TrackInfo,
}

impl Sender {
    pub fn of(roster: &Roster, settings: &Settings, request: &Request) -> Option<Self> {
        let track_info = tracked(roster, settings, &request.path, &request.message)
            .ok()?
            .track_info()?;
        Some(Self {
            path: request.path.clone(),
            header: request.message.ssrc(),
            stream: request.ssrc,
            track_info,
        })
    }

    /// The one that a message with our reference in its Track Info is from or for.
    pub fn named_in(message: &Message, header: u32) -> Option<Self> {
        Some(Self {
            path: Path::popped_from(message)?.0,
            header,
            stream: None,
            track_info: message.track_info()?,
        })
    }

    /// The call itself.
    pub fn own(reference: Reference, header: u32, settings: &Settings) -> Self {
        let participant_type = settings.default_type.as_str().into();
        let track_info = TrackInfo {
            queueing_capability: 0,
            participant_type,
            references: vec![reference.0],
        };
        Self {
            path: Path::direct(reference),
            header,
            stream: None,
            track_info,
        }
    }

    /// A message from it, with no fields but the Track Info.
    pub fn says(&self, kind: Kind) -> Message {
        Message::new(kind, self.header).with(Field::TrackInfo(self.track_info.clone()))
    }

    /// Whether a server that goes by the header SSRC takes both for the same.
    pub fn is_alike(&self, other: &Self) -> bool {
        self.header == other.header
    }

    /// The same header SSRC, on the call's own path.
    pub fn under(&self, reference: Reference) -> Self {
        let track_info = TrackInfo {
            references: vec![reference.0],
            ..self.track_info.clone()
        };
        Self {
            path: Path::direct(reference),
            track_info,
            ..*self
        }
    }

    pub fn has_ssrc(&self, ssrc: u32) -> bool {
        self.header == ssrc || self.stream == Some(ssrc)
    }
}

/// A participant's message as it goes up: with its reference at the end of the Track Info, or in a new one (6.5.4.2).
pub fn tracked(
    roster: &Roster,
    settings: &Settings,
    path: &Path,
    message: &Message,
) -> Result<Message, Discard> {
    if message.track_info().is_some() {
        return message
            .push_reference(path.participant.0)
            .ok_or(Discard::TrackInfoFull);
    }
    let profile = roster.profile(path.participant)?;
    Ok(message.clone().with(Field::TrackInfo(TrackInfo {
        queueing_capability: profile.queueing.into(),
        participant_type: profile
            .participant_type
            .as_deref()
            .unwrap_or(&settings.default_type)
            .into(),
        references: vec![path.participant.0],
    })))
}

/// A Floor Request with what the controller needs to announce its talker: who asks, and whose speech to expect.
pub fn introduced(settings: &Settings, request: &Request) -> Message {
    let message = &request.message;
    let may_name = settings.send_user_id && request.path.is_direct() && !request.privacy;
    let user = request
        .user
        .clone()
        .filter(|_| may_name && message.uri(id::USER_ID).is_none());
    let apparent = message
        .named_ssrc()
        .or(settings.upstream_ssrc)
        .unwrap_or(message.ssrc());
    let message = message.clone().with_all(user.map(Field::UserId));
    match request.ssrc.filter(|&ssrc| ssrc != apparent) {
        Some(ssrc) => message.set(Field::Ssrc(ssrc)),
        None => message,
    }
}
