//! The one scheduler of polls, and the finding that the partner is lost.
//!
//! A poll is a Floor Queue Position Request under a reference that belongs to no user, so it changes
//! nothing. Our own server answers it with who talks. Many servers do not answer it at all, or only
//! while one of their own users talks.

use std::time::{Duration, Instant};

use super::ledger::Belief;
use super::{Context, display, turns};
use crate::floor::timer::{SECOND, millis};
use crate::floor::{Event, Leg, OnPartnerLoss, Reason};
use crate::wire::Kind;

/// So many answers in a row on a free floor show that a server answers the heartbeat. A single one
/// could be owed to a burst that had just begun.
const HEARTBEATS_TO_TRUST: u32 = 2;

#[derive(Debug, Default)]
pub struct Prober {
    last_poll: Option<Instant>,
    is_unanswered: bool,
    /// How many polls in a row have been answered, on a free floor or since a split.
    pub answered_in_a_row: u32,
    /// The first heartbeat that has had no answer.
    missed_since: Option<Instant>,
    pub answers_heartbeat: bool,
}

impl Prober {
    pub fn has_polled(&self) -> bool {
        self.last_poll.is_some()
    }

    pub fn awaits_answer(&self) -> bool {
        self.is_unanswered
    }

    /// What was answered before now no longer counts.
    pub fn start_afresh(&mut self, now: Instant) {
        *self = Self {
            last_poll: Some(now),
            answers_heartbeat: self.answers_heartbeat,
            ..Self::default()
        };
    }
}

/// Polls, if any reason for that has waited for its interval.
pub fn poll_if_due(cx: &mut Context, needs_link_check: bool) {
    // A request that goes up again and again asks for a sign of life anyway.
    let looks_for_partner =
        cx.is_split() || (cx.up.link.is_lost && turns::head(cx.group).is_none());
    let wanted = [
        (Reason::PartnerLost, looks_for_partner.then_some(SECOND)),
        (Reason::WhoTalks, display::poll_interval(cx)),
        (Reason::LinkCheck, needs_link_check.then_some(SECOND)),
        (Reason::Heartbeat, heartbeat_interval(cx)),
    ];
    for (reason, interval) in wanted {
        let Some(interval) = interval else { continue };
        let last_poll = cx.up.prober.last_poll;
        if cx
            .step
            .is_due(last_poll.map_or(cx.step.now, |last| last + interval))
        {
            return poll(cx, reason);
        }
        // The hold-down counts answers, so a split call keeps to its one poll a second.
        if cx.is_split() {
            return;
        }
    }
}

pub fn poll(cx: &mut Context, reason: Reason) {
    let poll = cx
        .own_sender(cx.group.author.ssrc)
        .message(Kind::FloorQueuePositionRequest);
    cx.step.send(Leg::Controller, poll, Some(reason));
    cx.up.display.on_poll();
    let prober = &mut cx.up.prober;
    if prober.is_unanswered {
        prober.answered_in_a_row = 0;
    }
    (prober.last_poll, prober.is_unanswered) = (Some(cx.step.now), true);
    if reason == Reason::Heartbeat && prober.answers_heartbeat {
        prober.missed_since.get_or_insert(cx.step.now);
    }
}

pub fn on_poll_answered(cx: &mut Context) {
    let prober = &mut cx.up.prober;
    // Our own server answers one poll with several messages.
    if std::mem::take(&mut prober.is_unanswered) {
        prober.answered_in_a_row += 1;
    }
    on_answer(cx);
}

/// The controller has answered something. A split call waits for its hold-down before it believes that.
pub fn on_answer(cx: &mut Context) {
    cx.up.link.answered = Some(cx.step.now);
    cx.up.prober.missed_since = None;
    if cx.up.link.is_lost && !cx.is_split() {
        cx.up.link.is_lost = false;
        cx.up.ledger.doubt_releases();
        cx.step.report(Event::PartnerRestored);
    }
}

/// How long after the last poll the next heartbeat is due, if one is.
fn heartbeat_interval(cx: &mut Context) -> Option<Duration> {
    let interval = millis(cx.group.settings.heartbeat_ms?);
    if cx.is_split() || cx.up.is_examining {
        return None;
    }
    let is_busy =
        !cx.group.talkers.is_empty() || !cx.group.queue.is_empty() || cx.remote_user_talks();
    let prober = &mut cx.up.prober;
    if is_busy {
        (prober.answered_in_a_row, prober.missed_since) = (0, None);
        return None;
    }
    prober.answers_heartbeat |= prober.answered_in_a_row >= HEARTBEATS_TO_TRUST;
    let wants_another_answer =
        !prober.answers_heartbeat && prober.answered_in_a_row > 0 && !prober.is_unanswered;
    if wants_another_answer || prober.missed_since.is_some() {
        return Some(interval.min(cx.retry_interval()));
    }
    Some(interval)
}

/// The partner is lost when a request or a heartbeat is outstanding, and nothing has been answered
/// for `partner_timeout_ms`. Says whether the call is to split for that.
pub fn finds_partner_lost(cx: &mut Context) -> bool {
    let mut oldest = cx.up.prober.missed_since;
    for entry in cx.up.ledger.iter_mut() {
        let path = &entry.sender.path;
        // A server need not answer a talker who asks again (6.5.5.1), so that does not count.
        let waits = || {
            cx.group.queue.get(path).is_some()
                || cx
                    .group
                    .talkers
                    .get(path)
                    .is_some_and(|it| it.is_provisional())
        };
        let is_open = matches!(
            entry.belief,
            Belief::Asked { .. } | Belief::Revoked | Belief::Released { .. }
        );
        entry.unanswered_since.take_if(|_| !is_open || !waits());
        oldest = oldest.into_iter().chain(entry.unanswered_since).min();
    }
    let Some(since) = oldest else { return false };
    let silent_since = cx
        .up
        .link
        .answered
        .map_or(since, |answered| answered.max(since));
    if cx.up.is_examining
        || !cx
            .step
            .is_due(silent_since + millis(cx.group.settings.partner_timeout_ms))
    {
        return false;
    }
    // If it has only ceased to answer polls, it is not lost for that a second time.
    if cx.up.prober.missed_since.take().is_some() {
        cx.up.prober.answers_heartbeat = false;
    }
    if !cx.up.link.is_lost {
        cx.up.link.is_lost = true;
        cx.step.report(Event::PartnerLost);
    }
    cx.group.settings.on_partner_loss == OnPartnerLoss::Split
}
