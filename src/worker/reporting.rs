//! Tells the metrics and the history what has happened in a call.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::floor_meter::Scope;
use super::resources::Shared;
use super::running::RunningCall;
use crate::floor::{self, Leg, Note, Role, Route, Step};
use crate::history::{Circumstances, Event, EventKind, Upward};
use crate::metrics::PartnerMetrics;
use crate::transport::peers::Peers;
use crate::transport::remote::Plane;

/// A partner, and for how long the oldest requests of one of its calls have waited, by urgency.
pub type Waits = (Arc<PartnerMetrics>, [Duration; 2]);

/// Takes a step's marks, and leaves its notes.
pub fn on_step(call: &mut RunningCall, step: &mut Step, shared: &Shared) {
    let role = call.floor.status().role;
    let is_test = &|leg| is_test(&call.peers, leg);
    let scope = Scope {
        partner: &call.partner,
        decider: match role {
            Role::NonControlling => &call.partner,
            Role::Controlling => &shared.metrics.no_partner,
        },
        is_test,
    };
    call.meter.follow(step, &scope);
    let marks = step.marks.as_deref().unwrap_or_default();
    call.drop_log
        .follow(&call.id, marks, shared.history.as_ref(), step.now);
    if let Some(history) = &shared.history {
        let circumstances = Circumstances {
            call: &call.id,
            role,
            is_test,
        };
        call.ledger.follow(&circumstances, step, history);
        for note in &step.notes {
            if let Note::Event(event) = note
                && let Some(event) = for_the_history(call, event)
            {
                history.note(event);
            }
        }
    }
    if let Some(marks) = &mut step.marks {
        marks.clear();
    }
}

/// A participant with no socket is a tester or a guest.
fn is_test(peers: &Peers, leg: Leg) -> bool {
    let peer = peers.get(leg);
    peer.is_none_or(|peer| peer.placed.setup.options().is_test)
}

fn event_of(call: &RunningCall, kind: EventKind) -> Event {
    let mut tests = call
        .peers
        .iter()
        .map(|it| it.placed.setup.options().is_test);
    Event {
        test: tests.next() == Some(true) && tests.all(|is_test| is_test),
        ..Event::new(&call.id, kind)
    }
}

fn for_the_history(call: &RunningCall, event: &floor::Event) -> Option<Event> {
    let hosted = |kind, participant: &str| Event {
        participant: Some(participant.into()),
        ..event_of(call, kind)
    };
    Some(match event {
        floor::Event::RoleChanged {
            role: Role::NonControlling,
        } => event_of(call, EventKind::Merged),
        floor::Event::RoleChanged {
            role: Role::Controlling,
        } => {
            let is_lost = call.floor.status().is_partner_lost;
            event_of(call, EventKind::Split).because(if is_lost {
                "partner_lost"
            } else {
                "ordered"
            })
        }
        floor::Event::PartnerLost => event_of(call, EventKind::PartnerLost),
        floor::Event::PartnerRestored => event_of(call, EventKind::PartnerRestored),
        floor::Event::ParticipantLost { participant } => {
            hosted(EventKind::PartnerLost, participant)
        }
        floor::Event::ParticipantRestored { participant } => {
            hosted(EventKind::PartnerRestored, participant)
        }
        _ => return None,
    })
}

/// Counts speech that has been let through towards its burst.
pub fn on_speech(call: &mut RunningCall, (sender, ssrc): (Leg, u32), route: Route, packets: u64) {
    if sender == Leg::Controller {
        // Speech that has a talker here is our own, sent back.
        if route.talker.is_some() {
            return;
        }
        call.meter.on_remote_speech();
    }
    if call.ledger.is_empty() {
        return;
    }
    let upward = match call.peers.get(Leg::Controller) {
        None => Upward::NotDue,
        Some(_) if sender == Leg::Controller => Upward::NotDue,
        Some(peer) if route.up && peer.destination(Plane::Media).is_some() => Upward::Sent,
        Some(_) if call.floor.status().role == Role::Controlling => Upward::Split,
        Some(_) => Upward::Withheld,
    };
    call.ledger.on_speech(sender, ssrc, packets, upward);
}

/// Reports what has become due, or `all` the drops. Returns the waits, if anybody waits.
pub fn sweep(call: &mut RunningCall, all: bool, now: Instant, shared: &Shared) -> Option<Waits> {
    call.drop_log.count(|leg, side, reason, count| {
        let hosted = leg.and_then(|leg| call.hosted.get_mut(leg));
        let partner = hosted.map_or(&*call.partner, |(_, partner)| partner);
        partner.floor.on_drops(side, reason, count);
    });
    call.drop_log
        .report(&call.id, shared.history.as_ref(), all, now);
    let waits = call.meter.sweep(now);
    (waits != [Duration::ZERO; 2]).then(|| (call.partner.clone(), waits))
}

/// Notes that this node takes a stored call up, or stops serving one that goes on.
pub fn on_service(call: &RunningCall, kind: EventKind, shared: &Shared) {
    if let Some(history) = &shared.history {
        let reason = if shared.store.is_shared() {
            "pair"
        } else {
            "restart"
        };
        history.note(event_of(call, kind).because(reason));
    }
}
