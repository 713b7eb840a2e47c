//! Rules broken on purpose, by meddling with what a call sends.

use crate::floor::{Call, Decider, Leg, Note, Outgoing, Reason, Step, Voice};
use crate::wire::codes::id;
use crate::wire::{Field, Kind, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// A request goes up only when its user sends it.
    NoRepeats,
    /// What the relay repeats has lost its priority.
    RepeatsAreRoutine,
    /// A Floor Release goes up only when its user sends it.
    NoOwedReleases,
    /// The relay neither asks who talks, nor announces a talker that it hears.
    NoLookAtWhoTalks,
    /// The relay asks its questions with a Floor Release.
    PollsAreReleases,
    /// Those who wait get a Floor Idle too.
    IdleForAll,
    /// A Floor Revoke follows each grant that is passed on.
    StrayRevokes,
    ReferenceStays,
    SpeechIgnoresTheFloor,
    /// Each message goes up many times over.
    Chatter,
    /// A request goes up with all the fields that it came with.
    NothingHidden,
    /// The relay's own decisions are counted as the partner's.
    FalseCredit,
    /// Each Floor Taken names the same user.
    OneName,
}

impl Sabotage {
    /// `input` is the message that led to this step, if one did.
    pub fn meddle(self, call: &Call, input: Option<&Message>, step: &mut Step) {
        for note in &mut step.notes {
            if let (Self::FalseCredit, Note::Answered { by, .. }) = (self, note) {
                *by = Decider::Controller;
            }
        }
        let sent = std::mem::take(&mut step.messages);
        for Outgoing {
            to,
            message,
            reason,
        } in sent
        {
            let outgoing = |to, message| Outgoing {
                to,
                message,
                reason,
            };
            let is_own = input.is_none_or(|input| input.kind() != message.kind());
            let instead = |kind| Message::new(kind, message.ssrc()).with_all(message.fields());
            let message = match (self, message.kind()) {
                (Self::NoRepeats, Kind::FloorRequest)
                | (Self::NoOwedReleases, Kind::FloorRelease)
                    if is_own =>
                {
                    continue;
                }
                (Self::NoLookAtWhoTalks, _)
                    if matches!(reason, Some(Reason::WhoTalks | Reason::UnannouncedTalker)) =>
                {
                    continue;
                }
                (Self::RepeatsAreRoutine, Kind::FloorRequest) if is_own => {
                    message.without(id::FLOOR_PRIORITY)
                }
                (Self::PollsAreReleases, Kind::FloorQueuePositionRequest) => {
                    instead(Kind::FloorRelease)
                }
                (Self::StrayRevokes, Kind::FloorGranted) if input.is_some_and(|_| !is_own) => {
                    step.messages.push(outgoing(to, message.clone()));
                    instead(Kind::FloorRevoke)
                }
                (Self::IdleForAll, Kind::FloorIdle) if message.track_info().is_none() => {
                    step.messages.extend(
                        call.listeners(Voice::Plain)
                            .map(|leg| outgoing(leg, message.clone())),
                    );
                    continue;
                }
                (Self::ReferenceStays, Kind::FloorGranted) => {
                    input.filter(|_| !is_own).cloned().unwrap_or(message)
                }
                (Self::NothingHidden, Kind::FloorRequest) => {
                    message.with_all(input.and_then(|it| it.field(id::LOCATION)))
                }
                (Self::OneName, Kind::FloorTaken) => {
                    message.set(Field::GrantedPartysIdentity("u0".into()))
                }
                (Self::Chatter, _) if to == Leg::Controller => {
                    step.messages
                        .extend(std::iter::repeat_n(outgoing(to, message.clone()), 30));
                    message
                }
                _ => message,
            };
            step.messages.push(outgoing(to, message));
        }
    }
}
