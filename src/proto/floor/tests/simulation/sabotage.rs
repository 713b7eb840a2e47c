//! Rules broken on purpose, by meddling with what a call sends.

use crate::floor::{Call, Leg, Step, Voice};
use crate::wire::codes::id;
use crate::wire::{Kind, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// A request goes up only when its user sends it.
    NoRepeats,
    /// What the relay repeats has lost its priority.
    RepeatsAreRoutine,
    /// A Floor Release goes up only when its user sends it.
    NoOwedReleases,
    NoPolls,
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
}

impl Sabotage {
    /// `input` is the message that led to this step, if one did.
    pub fn meddle(self, call: &Call, input: Option<&Message>, step: &mut Step) {
        let sent = std::mem::take(&mut step.messages);
        for (to, message) in sent {
            let is_own = input.is_none_or(|input| input.kind() != message.kind());
            let instead = |kind| Message::new(kind, message.ssrc()).with_all(message.fields());
            let message = match (self, message.kind()) {
                (Self::NoRepeats, Kind::FloorRequest)
                | (Self::NoOwedReleases, Kind::FloorRelease)
                    if is_own =>
                {
                    continue;
                }
                (Self::NoPolls, Kind::FloorQueuePositionRequest) if is_own => continue,
                (Self::RepeatsAreRoutine, Kind::FloorRequest) if is_own => {
                    message.without(id::FLOOR_PRIORITY)
                }
                (Self::PollsAreReleases, Kind::FloorQueuePositionRequest) => {
                    instead(Kind::FloorRelease)
                }
                (Self::StrayRevokes, Kind::FloorGranted) if input.is_some_and(|_| !is_own) => {
                    step.messages.push((to, message.clone()));
                    instead(Kind::FloorRevoke)
                }
                (Self::IdleForAll, Kind::FloorIdle) if message.track_info().is_none() => {
                    step.messages.extend(
                        call.listeners(Voice::Plain)
                            .map(|leg| (leg, message.clone())),
                    );
                    continue;
                }
                (Self::ReferenceStays, Kind::FloorGranted) => {
                    input.filter(|_| !is_own).cloned().unwrap_or(message)
                }
                (Self::Chatter, _) if to == Leg::Controller => {
                    step.messages
                        .extend(std::iter::repeat_n((to, message.clone()), 30));
                    message
                }
                _ => message,
            };
            step.messages.push((to, message));
        }
    }
}
