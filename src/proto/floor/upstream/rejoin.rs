//! The way back for a call that has split because its partner was lost.
//!
//! It stays split for a *hold-down*, so that a bad link cannot make it flap. It merges once its polls
//! have been answered for that long. Many servers answer no poll, so after the hold-down each new
//! talker's Floor Request goes up too, and an answer to that will do as well.

use std::time::{Duration, Instant};

use super::addressee::{self, Addressee};
use super::answers::{believe, place_in};
use super::ledger::Belief;
use super::{Context, announcements, prober};
use crate::floor::path::Path;
use crate::floor::timer::{SECOND, millis};
use crate::floor::{Discard, Event, Step};
use crate::wire::codes::id;
use crate::wire::{Kind, Message};

/// The hold-down, in seconds. It doubles each time that the link fails soon after a rejoin.
const HOLD_DOWN: u32 = 3;
const MAX_HOLD_DOWN: u32 = 48;
const SOON: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct Rejoin {
    /// When the call split, while it waits to merge again.
    split: Option<Instant>,
    hold_down: u32,
    rejoined: Option<Instant>,
}

impl Rejoin {
    pub fn begin(&mut self, now: Instant) {
        let is_flapping = self.rejoined.is_some_and(|at| now < at + SOON);
        self.hold_down = if is_flapping {
            MAX_HOLD_DOWN.min(2 * self.hold_down)
        } else {
            HOLD_DOWN
        };
        self.split = Some(now);
    }

    /// The signalling plane has chosen the call's role.
    pub fn cancel(&mut self) {
        self.split = None;
    }

    pub fn is_waiting(&self) -> bool {
        self.split.is_some()
    }

    pub fn hold_down_is_over(&self, step: &mut Step) -> bool {
        self.split
            .is_some_and(|at| step.is_due(at + self.hold_down * SECOND))
    }
}

/// The talker whose request is to try the link.
pub fn talker_who_asks(cx: &mut Context) -> Option<Path> {
    if !cx.up.rejoin.hold_down_is_over(cx.step) {
        return None;
    }
    cx.group.talkers.find(|talker| !talker.is_revoked())
}

/// Handles a message to a split call. Says whether the call is to merge, and to handle it then.
pub fn on_message(cx: &mut Context, message: &Message) -> Result<bool, Discard> {
    let now = cx.step.now;
    cx.up.link.on_heard(now);
    let kind = message.kind();
    let is_announcement = matches!(kind, Kind::FloorTaken | Kind::FloorIdle);
    let (addressee, inner) = addressee::find(cx, message).or(Err(Discard::Split))?;
    let is_for_poll = matches!(addressee, Addressee::Poll);

    if is_for_poll {
        prober::on_poll_answered(cx);
        if cx.up.prober.answered_in_a_row > cx.up.rejoin.hold_down {
            return Ok(rejoins(cx));
        }
    }
    if let Addressee::User(path) = &addressee {
        let is_verdict =
            matches!(kind, Kind::FloorGranted | Kind::FloorDeny) || place_in(message).is_some();
        // A later answer is more likely the controller's own repeat, over a link that only works down.
        let patience = millis(cx.group.settings.partner_timeout_ms).max(SECOND);
        if is_verdict
            && matches!(cx.up.ledger.belief(path), Belief::Asked { since } if now < since + patience)
        {
            return Ok(rejoins(cx));
        }
        match kind {
            Kind::FloorGranted => believe(cx, path, message, Belief::Granted),
            Kind::FloorRevoke => believe(cx, path, message, Belief::Revoked),
            _ => {}
        }
    }

    let is_passed_on = is_announcement && cx.group.talkers.is_empty();
    match addressee {
        Addressee::All if is_announcement => announcements::on_message_for_all(cx, inner),
        _ if is_announcement => announcements::announce_if_news(cx, inner.without(id::TRACK_INFO)),
        _ => {}
    }
    if is_for_poll || is_passed_on {
        Ok(false)
    } else {
        Err(Discard::Split)
    }
}

fn rejoins(cx: &mut Context) -> bool {
    (cx.up.rejoin.split, cx.up.rejoin.rejoined) = (None, Some(cx.step.now));
    cx.up.link.is_lost = false;
    cx.step.report(Event::PartnerRestored);
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hold_down_doubles_while_the_link_flaps() {
        let (now, mut rejoin) = (Instant::now(), Rejoin::default());
        for expected in [3, 6, 12, 24, 48, 48] {
            rejoin.begin(now);
            assert_eq!(rejoin.hold_down, expected);
            rejoin.rejoined = Some(now);
        }
        rejoin.begin(now + SOON);
        assert_eq!(rejoin.hold_down, 3);
    }
}
