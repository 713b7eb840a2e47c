//! The causes of a Floor Deny and of a Floor Revoke, in plain words.

use crate::wire::codes::{OTHER_REASON, deny, revoke};

pub fn of_deny(cause: u16) -> String {
    let words = match cause {
        deny::ANOTHER_HAS_PERMISSION => "somebody else has the floor",
        deny::INTERNAL_ERROR => "an error in the server",
        deny::ONLY_ONE_PARTICIPANT => "nobody else is in the call",
        deny::RETRY_AFTER => "it asked again too soon",
        deny::RECEIVE_ONLY => "it may only listen",
        deny::NO_RESOURCES => "no resources",
        deny::QUEUE_FULL => "the queue is full",
        other => return unnamed(other),
    };
    words.into()
}

pub fn of_revoke(cause: u16) -> String {
    let words = match cause {
        revoke::ONLY_ONE_CLIENT => "nobody else is in the call",
        revoke::BURST_TOO_LONG => "it talked for too long",
        revoke::NO_PERMISSION => "it had no permission to talk",
        revoke::PRE_EMPTED => "a higher priority took over",
        revoke::NO_RESOURCES => "no resources",
        revoke::BY_ANOTHER_CLIENT => "another user stopped it",
        other => return unnamed(other),
    };
    words.into()
}

fn unnamed(cause: u16) -> String {
    match cause {
        0 | OTHER_REASON => "no reason was given".into(),
        _ => format!("cause {cause}"),
    }
}
