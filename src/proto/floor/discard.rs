//! Why a call took a packet no further.

/// The reason for which a call has dropped a message or a media packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message says what it means")]
pub enum Discard {
    #[error("its sender is not in the call")]
    UnknownSource,
    #[error("it lacks a field without which it means nothing")]
    Malformed,
    #[error("a participant sent a server's message, or the reverse")]
    WrongDirection,
    #[error("its last reference names no participant")]
    UnknownReference,
    #[error("it is for one participant, and nothing says which")]
    NoAddressee,
    #[error("no Floor Ack is expected")]
    AckNotDue,
    #[error("its Track Info has no room for our reference")]
    TrackInfoFull,
    #[error("its sender may not ask for that")]
    NotAuthorised,
    #[error("it came from the controller of a call that has split")]
    Split,
    #[error("its sender does not have the floor")]
    NoPermission,
    #[error("it is our own talker's media, sent back by the controller")]
    Echo,
    #[error("it is RTCP that has no meaning beyond its own hop")]
    Rtcp,
    #[error("the participant's state has no procedure for it (6.5.5.1)")]
    NoProcedure,
}
