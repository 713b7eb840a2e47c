//! The arbitration logic: who gets the floor next, and for how long (6.3.4, 6.3.6).
//!
//! Every request joins the queue first. [`Arbitration::settle`] then makes the talkers and the queue agree with the
//! policy and the timers, whatever upset them: a request, a release, a split or a change of settings.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::messages;
use crate::floor::announcer::Announcement;
use crate::floor::group::Group;
use crate::floor::path::Path;
use crate::floor::request::Request;
use crate::floor::talkers::{Permission, Talker};
use crate::floor::timer::{Repeat, millis};
use crate::floor::{Event, Hears, Step};
use crate::wire::Message;
use crate::wire::codes::{deny, revoke};

/// How often another relay is reminded of each request that it has in our queue. If its Floor Release was lost, this
/// is how it finds out.
const REMINDER_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub struct Arbitration {
    /// Since when the floor has been free, until T4 has expired.
    idle_since: Option<Instant>,
    t7: Repeat,
    /// T9: those who talked too long, and when each may ask again.
    barred: Vec<(Path, Instant)>,
}

impl Arbitration {
    /// Begins with a free floor, which nobody needs telling.
    pub fn idle(group: &mut Group, now: Instant) -> Self {
        group.announcer.record(&messages::idle(group, false), now);
        Self { idle_since: Some(now), ..Self::default() }
    }

    /// 6.3.2.3: the passive queue becomes the active one, and our talkers talk on.
    pub fn after_split(group: &mut Group, step: &mut Step) -> Self {
        group.end_permissions(Talker::has_released, false, step);
        for talker in group.talkers.iter_mut() {
            talker.restart_t2(step.now);
            if talker.is_provisional() {
                talker.permission = Permission::Granted;
            }
        }
        promote_a_lone_talker(group);
        let is_announced = |talker: &Talker| {
            let announced = if talker.overriding { group.announcer.overriding() } else { group.announcer.current() };
            announced.is_some_and(|Announcement { speakers, .. }| talker.request.is_among(speakers))
        };
        if group.announcer.all_speakers().count() != group.talkers.len() || !group.talkers.iter().all(is_announced) {
            announce_talkers(group, step);
        }
        let mut arbitration = Self::default();
        let mut open = group.queue.remove_where(|_| true);
        open.sort_by_key(|request| Reverse(request.priority));
        open.into_iter().for_each(|request| arbitration.admit(group, request, step));
        arbitration.pass_the_floor_on(group, step);
        arbitration
    }

    /// The participants may have been told more than was stored, so all are told again how the floor stands.
    pub fn after_restart(group: &mut Group, step: &mut Step) -> Self {
        promote_a_lone_talker(group);
        announce_talkers(group, step);
        if !group.talkers.is_empty() {
            return Self::default();
        }
        // A free floor can wait for T7, so thousands of quiet calls do not hold up those in which someone talks.
        Self { t7: Repeat::start(step.now, millis(group.settings.timers.t7_ms), 1), ..Self::idle(group, step.now) }
    }

    /// Puts a request in its place in the queue, or answers it at once.
    pub fn admit(&mut self, group: &mut Group, request: Request, step: &mut Step) {
        let path = request.path.clone();
        if let Some(talker) = group.talkers.get_mut(&path).filter(|talker| talker.has_missed_its_turn()) {
            talker.release();
            group.queue.insert_by_priority(request);
            return self.end_burst(group, &path, step);
        }
        if let Some(talker) = group.talkers.get_mut(&path) {
            talker.request.set_priority(request.priority);
            return group.talkers.get(&path).into_iter().for_each(|talker| remind(group, talker, step));
        }
        let verdict = self.bar(group, &request, step.now).and_then(|()| group.make_room(&request, !has_room(group)));
        match verdict {
            Ok(displaced) => displaced.into_iter().for_each(|least| group.deny(least, deny::QUEUE_FULL, step)),
            Err(cause) => {
                group.queue.remove(&path);
                return group.deny(request, cause, step);
            }
        }
        let keeps_its_place = group.queue.get(&path).is_some_and(|earlier| earlier.priority == request.priority);
        group.queue.store(request, step.now);
        if !keeps_its_place && let Some(request) = group.queue.remove(&path) {
            group.queue.insert_by_priority(request);
        }
    }

    fn bar(&self, group: &Group, request: &Request, now: Instant) -> Result<(), u16> {
        let is_barred = self.barred.iter().any(|(barred, until)| *barred == request.path && now < *until);
        if group.roster.is_alone(&request.path) {
            return Err(deny::ONLY_ONE_PARTICIPANT);
        }
        if is_barred && !group.settings.is_pre_emptive(request.priority) { Err(deny::RETRY_AFTER) } else { Ok(()) }
    }

    pub fn settle(&mut self, group: &mut Group, step: &mut Step) {
        self.run_talkers_timers(group, step);
        self.grant_all(group, step);
        pre_empt(group, step);
        answer_those_who_wait(group, step);
        let remote = group.announcer.taken().or(group.announcer.overriding()).filter(|_| group.talkers.is_empty());
        if remote.is_some_and(|remote| step.is_due(remote.borne_out + group.settings.longest_silence())) {
            self.pass_the_floor_on(group, step);
        }
        if self.t7.fire(step) {
            group.announce(messages::idle(group, false), &[], step);
        }
        if self.idle_since.take_if(|since| step.is_due(*since + millis(group.settings.timers.t4_ms))).is_some() {
            step.report(Event::Inactive);
        }
    }

    /// T1, T2, T3, T8 and T20, with T11 and T12 for an overriding talker.
    fn run_talkers_timers(&mut self, group: &mut Group, step: &mut Step) {
        let timers = group.settings.timers;
        let limits = |talker: &Talker| match talker.overriding {
            true => (millis(timers.t11_ms), millis(timers.t12_ms)),
            false => (millis(timers.t1_ms), millis(timers.t2_ms)),
        };
        while let Some(path) = (group.talkers)
            .find(|talker| step.is_due(talker.heard() + limits(talker).0) || talker.t3_expires(&timers, step))
        {
            self.end_burst(group, &path, step);
        }
        while let Some(path) = group.talkers.find(|talker| {
            !talker.is_revoked() && talker.began().is_some_and(|began| step.is_due(began + limits(talker).1))
        }) {
            revoke(group, &path, revoke::BURST_TOO_LONG, step);
        }
        let is_due = |talker: &mut Talker| talker.t8_expires(&timers, step).is_some() || talker.t20_expires(step);
        let due: Vec<bool> = group.talkers.iter_mut().map(is_due).collect();
        group.talkers.iter().zip(due).filter(|(_, is_due)| *is_due).for_each(|(talker, _)| remind(group, talker, step));
    }

    /// Grants from the head of the queue for as long as the floor has room.
    fn grant_all(&mut self, group: &mut Group, step: &mut Step) {
        loop {
            let Some(head) = group.queue.iter().next() else { return };
            let (path, overriding) = (head.path.clone(), !has_room(group));
            if overriding && !may_override(group, head) {
                return;
            }
            let Some(request) = group.queue.remove(&path) else { return };
            let mut talker = Talker::new(request, overriding, step.now);
            if talker.request.is_listed {
                talker.start_t20(&group.settings.timers, step.now);
            }
            if group.talkers.is_empty() {
                group.announcer.forget_override();
            }
            group.begin_permission(talker, step);
            (self.idle_since, self.t7) = (None, Repeat::STOPPED);
            group.talkers.get(&path).into_iter().for_each(|talker| remind(group, talker, step));
            group.announce(messages::taken(group, overriding), &[path.participant], step);
        }
    }

    /// While none of ours talks, a call that has lost its partner passes on what still comes from there.
    pub fn on_remote_announcement(&mut self, group: &mut Group, announcement: Message, step: &mut Step) {
        self.t7 = Repeat::STOPPED;
        group.announce(announcement, &[], step);
    }

    /// A talker has released the floor, fallen silent, run out of grace or left.
    pub fn end_burst(&mut self, group: &mut Group, path: &Path, step: &mut Step) {
        let is_taken = group.talkers.len() > 1 || !group.queue.is_empty();
        let Some(ended) = group.end_permission(path, is_taken, step) else { return };
        if ended.revoked_for() == Some(revoke::BURST_TOO_LONG) {
            self.barred.retain(|(_, until)| step.now < *until);
            self.barred.push((path.clone(), step.now + millis(group.settings.timers.t9_ms)));
        }
        if group.talkers.is_empty() {
            return self.pass_the_floor_on(group, step);
        }
        // Floor Release Multi Talker would seem to be about that talker too.
        let has_its_ssrc = |talker: &Talker| talker.request.ssrc == ended.request.ssrc;
        if ended.overriding {
            let idle = group.announce(messages::idle(group, true), &[], step);
            if group.roster.profile(path.participant).is_ok_and(|profile| profile.hears == Hears::Overridden) {
                step.answer(path, idle);
            }
        } else if promote_a_lone_talker(group) || group.talkers.find(has_its_ssrc).is_some() {
            announce_talkers(group, step);
        } else {
            let release = messages::release_multi_talker(group, &ended);
            group.audience().1.send(&release, |_| true, &[], step);
            group.record_release(&release);
        }
        self.grant_all(group, step);
    }

    /// 6.3.4.3.2: to the head of the queue, or else it is idle.
    fn pass_the_floor_on(&mut self, group: &mut Group, step: &mut Step) {
        self.grant_all(group, step);
        if group.talkers.is_empty() {
            group.announcer.forget_override();
            group.announce(messages::idle(group, false), &[], step);
            self.t7 = Repeat::start(step.now, millis(group.settings.timers.t7_ms), group.settings.timers.c7);
            self.idle_since = Some(step.now);
        }
    }

    /// Withdraws all that leaving participants hold.
    pub fn on_leaving(&mut self, group: &mut Group, is_leaving: impl Fn(&Path) -> bool, step: &mut Step) {
        group.queue.remove_where(|request| is_leaving(&request.path));
        while let Some(path) = group.talkers.find(|talker| is_leaving(talker.path())) {
            self.end_burst(group, &path, step);
        }
    }
}

fn has_room(group: &Group) -> bool {
    group.talkers.len() < group.settings.max_talkers.into()
}

fn may_override(group: &Group, request: &Request) -> bool {
    let is_pre_emptive = |request: &Request| group.settings.is_pre_emptive(request.priority);
    let is_routine = group.talkers.len() == 1 && !group.talkers.iter().any(|talker| is_pre_emptive(&talker.request));
    group.settings.dual_floor && is_routine && is_pre_emptive(request)
}

/// How many talkers have been revoked and have not stopped yet.
fn leaving(group: &Group) -> usize {
    group.talkers.iter().filter(|talker| talker.is_revoked()).count()
}

/// Revokes the talkers that the policy has no room for, and one more for each pre-emptive request that waits.
fn pre_empt(group: &mut Group, step: &mut Step) {
    let settings = &group.settings;
    let is_overridden = settings.dual_floor && group.talkers.iter().any(|talker| talker.overriding);
    let excess = group.talkers.len().saturating_sub(usize::from(settings.max_talkers) + usize::from(is_overridden));
    let urgent = group.queue.iter().take_while(|request| settings.is_pre_emptive(request.priority)).count();
    // A dual floor has room for one emergency, and makes none for a second.
    let has_emergency = group.talkers.iter().any(|talker| settings.is_pre_emptive(talker.request.priority));
    let wanted = excess + if settings.dual_floor && has_emergency { 0 } else { urgent };

    while leaving(group) < wanted {
        let must_go = leaving(group) < excess;
        let weakest = (group.talkers.iter())
            .filter(|talker| {
                !talker.is_revoked() && (must_go || !group.settings.is_pre_emptive(talker.request.priority))
            })
            .min_by_key(|talker| (talker.overriding, talker.request.priority));
        let Some(path) = weakest.map(|talker| talker.path().clone()) else { break };
        revoke(group, &path, revoke::PRE_EMPTED, step);
    }
}

/// Tells each its place. One who cannot be queued waits only for the talker that it pre-empts.
fn answer_those_who_wait(group: &mut Group, step: &mut Step) {
    let (leaving, settings, mut ahead) = (leaving(group), &group.settings, 0);
    let refused = group.queue.remove_where(|request| {
        let waits = request.can_queue || (ahead < leaving && settings.is_pre_emptive(request.priority));
        ahead += usize::from(waits);
        !waits
    });
    refused.into_iter().for_each(|request| group.deny(request, deny::ANOTHER_HAS_PERMISSION, step));
    for (index, request) in group.queue.iter_mut().enumerate() {
        request.is_listed = true;
        let place = messages::place(index, request);
        let reminder = request.told_at().filter(|_| !request.path.is_direct()).map(|at| at + REMINDER_INTERVAL);
        let is_due = request.is_untold(place) || reminder.is_some_and(|at| step.is_due(at));
        if request.can_queue && is_due && !step.is_partial {
            request.tell(place, group.ssrc, step);
        }
    }
}

pub fn revoke(group: &mut Group, path: &Path, cause: u16, step: &mut Step) {
    group.talkers.get_mut(path).into_iter().for_each(|talker| talker.on_revoked(cause, step));
    group.talkers.get(path).into_iter().for_each(|talker| remind(group, talker, step));
}

/// Tells a talker where it stands.
fn remind(group: &Group, talker: &Talker, step: &mut Step) {
    let revoke = talker.revoked_for().map(|cause| messages::revoke(group, talker, cause));
    step.answer(talker.path(), revoke.unwrap_or_else(|| messages::granted(group, talker)));
}

/// With nobody left to override, a talker is an ordinary one. Says whether that is a change.
fn promote_a_lone_talker(group: &mut Group) -> bool {
    group.talkers.len() == 1 && group.talkers.iter_mut().any(|talker| std::mem::take(&mut talker.overriding))
}

/// A lone talker is left out, unless it is behind a relay, which has to learn what has become of it.
fn announce_talkers(group: &mut Group, step: &mut Step) {
    if !group.talkers.iter().any(|talker| talker.overriding) {
        group.announcer.forget_override();
    }
    for overriding in [false, true] {
        let paths = group.talkers.iter().filter(|talker| talker.overriding == overriding).map(Talker::path);
        let except = match paths.collect::<Vec<_>>()[..] {
            [] => continue,
            [only] if only.is_direct() => Some(only.participant),
            _ => None,
        };
        group.announce(messages::taken(group, overriding), except.as_slice(), step);
    }
}
