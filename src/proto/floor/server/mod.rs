//! The controlling role: the floor control server of TS 24.380 6.3, arranged by its state machines.
//!
//! ```text
//! participant ◄─► participant_interface (6.3.5) ◄─► general (6.3.4) ◄─► dual (6.3.6)
//!                   └─ dispatcher                     ├─ pre_emption (6.3.4.4.7, .7a and .12)
//! signalling ─────────────────────────────────────────┴─ temporary_group (6.3.4.8)
//! ```
//!
//! The standard's states are not kept a second time. The general one is 'G: Floor Idle' while the
//! group has no talker, and 'G: pending Floor Revoke' while one is revoked. The dual one is 'D: Floor
//! Taken' while one overrides. A user is in 'U: permitted' or 'U: pending Floor Revoke' while it is
//! among the talkers.
//!
//! Every request joins the queue first. [`settle`] then makes the talkers and the queue agree with the
//! policy and the timers, whatever upset them: a request, a release, a split or new settings.

mod dispatcher;
mod dual;
pub mod general;
mod messages;
pub mod participant_interface;
mod pre_emption;
pub mod temporary_group;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Instant;

use super::group::Group;
use super::group::request::AccessClock;
use super::group::talkers::{Permission, Talker};
use super::path::Path;
use super::timer::{Repeat, millis};
use super::{Reference, Step};

/// The timers that belong to no talker. They are all that this role adds to the group.
#[derive(Debug, Default)]
pub struct Server {
    /// Since when the floor has been free, until T4 has expired.
    t4: Option<Instant>,
    t7: Repeat,
    /// T8 of each participant in 'U: not permitted but sends media'.
    t8: BTreeMap<Reference, Repeat>,
    /// Those who talked too long, and when each may ask again.
    t9: Vec<(Path, Instant)>,
}

/// A controlling call, for the length of one input.
pub struct Context<'a> {
    pub server: &'a mut Server,
    pub group: &'a mut Group,
    pub step: &'a mut Step,
}

/// 6.3.4.2.2: a call begins with a free floor, of which nobody has to be told.
pub fn start(
    Context {
        server,
        group,
        step,
    }: &mut Context,
) {
    group
        .announcer
        .record(&messages::idle(group, false), step.now);
    server.t4 = Some(step.now);
}

/// 6.3.2.3: the passive queue becomes the active one, and our talkers talk on.
pub fn after_split(cx: &mut Context) {
    let Context { group, step, .. } = cx;
    group.end_permissions(Talker::has_released, false, step);
    for talker in group.talkers.iter_mut() {
        if talker.began.is_some() {
            talker.began = Some(step.now);
        }
        if talker.is_provisional() {
            talker.permission = Permission::Granted;
        }
    }
    dual::terminate(group);
    if !all_know_who_talks(group) {
        general::announce_talkers(group, step);
    }

    let mut open = group.queue.remove_where(|_| true);
    open.sort_by_key(|request| Reverse(request.rank()));
    for mut request in open {
        if request.clock == AccessClock::Paused {
            request.clock = AccessClock::Stopped;
        }
        participant_interface::on_floor_request(cx, request);
    }
    general::pass_the_floor_on(cx);
}

fn all_know_who_talks(
    Group {
        announcer, talkers, ..
    }: &Group,
) -> bool {
    let is_announced = |talker: &Talker| {
        let announced = if talker.overriding {
            &announcer.overriding
        } else {
            &announcer.current
        };
        announced
            .as_ref()
            .is_some_and(|announced| talker.request.is_among(&announced.speakers))
    };
    announcer.all_speakers().count() == talkers.len() && talkers.iter().all(is_announced)
}

/// The participants may have been told more than was stored, so all are told again how the floor stands.
pub fn after_restart(cx: &mut Context) {
    dual::terminate(cx.group);
    general::announce_talkers(cx.group, cx.step);
    if cx.group.talkers.is_empty() {
        // The Floor Idle waits for T7, so that thousands of quiet calls do not delay the busy ones.
        start(cx);
        cx.server.t7 = Repeat::start(cx.step.now, millis(cx.group.settings.timers.t7_ms), 1);
    }
}

/// Listeners learn of a new call type at once. On a free floor the next message will tell them.
pub fn on_call_type_changed(Context { group, step, .. }: &mut Context) {
    if !group.talkers.is_empty() {
        general::announce_talkers(group, step);
    } else if !group.announcer.shows_a_talker() {
        group
            .announcer
            .record(&messages::idle(group, false), step.now);
    }
}

/// Sends whatever the state calls for by now.
pub fn settle(cx: &mut Context) {
    general::run_talkers_timers(cx);
    participant_interface::deny_listeners_of_a_broadcast(cx);
    general::grant_all(cx);
    pre_emption::make_way(cx);
    participant_interface::answer_those_who_wait(cx);
    participant_interface::repeat_revokes(cx);
    general::run_idle_timers(cx);
}
