//! Why a call sends a message that the standard does not ask for.

use strum::{EnumCount, IntoStaticStr, VariantArray};

/// The reason for a message that a call has made up, repeated or held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// A Floor Request or a Floor Release goes up again, because it had no answer.
    Unanswered,
    /// A Floor Request goes up because the controller may not have it: its user has waited for a
    /// turn, or there has been a Floor Idle, a merge or a restart.
    StillWanted,
    /// A queued request goes up again, to check that it is still queued.
    QueueCheck,
    /// Our talker's request goes up again, to check that it still has the floor.
    TalkerCheck,
    /// A user's own Floor Release goes up, now that it can end no other burst.
    HeldBack,
    /// A Floor Release goes up for something that the controller holds and no user wants.
    NotWanted,
    /// A poll looks whether a quiet controller is there, or a probe whether a hosted partner is.
    Heartbeat,
    /// A poll looks whether a lost controller is back.
    PartnerLost,
    /// A poll asks who talks.
    WhoTalks,
    /// A poll makes sure that we would hear a remote talker, before a Floor Release goes up.
    LinkCheck,
    /// A poll was asked for by [`Command::Poll`](super::Command::Poll).
    Test,
    /// A radio is told a position, so that it does not give its request up.
    KeepWaiting,
    /// A participant's message did not go up, and is answered here.
    AnsweredHere,
    /// A participant who has joined, or was spared a message, is told how the floor stands.
    Briefing,
    /// A talker who may have missed its Floor Granted is sent it again.
    GrantRepeated,
    /// The relay itself denies a request, or revokes a talker who may no longer talk.
    Refused,
    /// A radio is told that its request is over, although nobody has refused it.
    Dismissed,
    /// Our talker is revoked for an emergency, or for the controller's talker after a merge.
    PreEmpted,
    /// Nothing has been heard of a talker for so long that its burst must be over.
    Silence,
    /// Participants are told of a remote talker whose Floor Taken has not come.
    UnannouncedTalker,
    /// Participants are told again of a talker whom the start of an override seemed to stop.
    Override,
    /// Our server reminds a relay of a request that it has in the queue.
    Reminder,
}

impl Reason {
    /// The name used in metrics, logs and JSON, such as `who_talks`.
    pub fn name(self) -> &'static str {
        self.into()
    }
}
