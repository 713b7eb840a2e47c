//! General floor control operation: who gets the floor next, and for how long (6.3.4).

use std::time::Instant;

use super::{Server, dual, messages};
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::timer::{Repeat, millis};
use crate::floor::{Event, Mark, Settings, Step, Timers};
use crate::wire::codes::{deny, revoke};

#[derive(Debug, Default)]
pub struct General {
    /// Since when the floor has been free, until T4 has expired.
    idle_since: Option<Instant>,
    t7: Repeat,
    /// T9: those who talked too long, and when each may ask again.
    barred: Vec<(Path, Instant)>,
}

impl General {
    pub fn idle(now: Instant) -> Self {
        Self {
            idle_since: Some(now),
            ..Self::default()
        }
    }

    pub fn repeat_idle(&mut self, times: u8, settings: &Settings, now: Instant) {
        self.t7 = Repeat::start(now, millis(settings.timers.t7_ms), times);
    }

    /// 6.3.4.3.3 and 6.3.4.3.6, and our T9: the cause to deny a request, wherever the floor stands.
    pub fn bar(&self, group: &Group, request: &Request, now: Instant) -> Result<(), u16> {
        let is_barred = self
            .barred
            .iter()
            .any(|(barred, until)| *barred == request.path && now < *until);
        if group.roster.is_alone(&request.path) {
            return Err(deny::ONLY_ONE_PARTICIPANT);
        }
        if is_barred && !group.settings.is_pre_emptive(request) {
            Err(deny::RETRY_AFTER)
        } else {
            Ok(())
        }
    }
}

pub fn has_room(group: &Group) -> bool {
    group.talkers.len() < group.settings.max_talkers.into()
}

/// 6.3.4.3.2: to the head of the queue, or else into 'G: Floor Idle'.
pub fn pass_the_floor_on(server: &mut Server) {
    grant_all(server);
    let Server { role, group, step } = server;
    if group.talkers.is_empty() {
        group.announcer.forget_override();
        group.announce(messages::idle(group, false), &[], step);
        role.general.repeat_idle(
            group.settings.timers.c7.saturating_sub(1),
            &group.settings,
            step.now,
        );
        role.general.idle_since = Some(step.now);
    }
}

/// 6.3.4.3.4 and 6.3.4.3.5: T7 and T4.
pub fn run_idle_timers(server: &mut Server) {
    let Server { group, step, .. } = server;
    let remote = group
        .announcer
        .taken()
        .or(group.announcer.overriding())
        .filter(|_| group.talkers.is_empty());
    if remote.is_some_and(|remote| step.is_due(remote.borne_out + group.settings.longest_silence()))
    {
        step.mark_call(Mark::RemoteSilence);
        pass_the_floor_on(server);
    }
    let Server { role, group, step } = server;
    if role.general.t7.fire(step) {
        group.announce(messages::idle(group, false), &[], step);
    }
    let t4 = millis(group.settings.timers.t4_ms);
    if role
        .general
        .idle_since
        .take_if(|since| step.is_due(*since + t4))
        .is_some()
    {
        step.report(Event::Inactive);
    }
}

/// Grants from the head of the queue for as long as the floor has room.
pub fn grant_all(server: &mut Server) {
    loop {
        let Some(head) = server.group.queue.iter().next() else {
            return;
        };
        let (path, overriding) = (head.path.clone(), !has_room(server.group));
        if overriding && !dual::may_override(server.group, head) {
            return;
        }
        server
            .group
            .queue
            .remove(&path)
            .into_iter()
            .for_each(|request| grant(server, request, overriding));
    }
}

/// 6.3.4.4.2 and 6.3.4.4.7a, or for one who is `overriding` 6.3.6.3.2.
pub fn grant(Server { role, group, step }: &mut Server, request: Request, overriding: bool) {
    let (path, mut talker) = (
        request.path.clone(),
        Talker::new(request, overriding, step.now),
    );
    if talker.request.is_listed {
        talker.start_t20(&group.settings.timers, step.now);
    }
    if group.talkers.is_empty() {
        group.announcer.forget_override();
    }
    group.begin_permission(talker, step);
    (role.general.idle_since, role.general.t7) = (None, Repeat::STOPPED);
    remind(group, &path, step);
    if overriding {
        dual::tell_relays_of_the_start(group, step);
    }
    group.announce(
        messages::taken(group, overriding),
        &[path.participant],
        step,
    );
}

/// 6.3.4.4.3, .4 and .9, 6.3.4.5.5 and .6, and 6.3.5.6.3: T1, T2, T20, T3 and T8. For an overriding talker, 6.3.6.3.3
/// and .4: T11 and T12.
pub fn run_talkers_timers(server: &mut Server) {
    let settings = &server.group.settings;
    let timers = Timers {
        t3_ms: if settings.audio_cut_in {
            0
        } else {
            settings.timers.t3_ms
        },
        ..settings.timers
    };
    let is_over = |talker: &Talker, step: &mut Step| {
        step.is_due(talker.heard() + talker.longest_pause(&timers))
            || talker.t3_expires(&timers, step)
    };
    while let Some(path) = server
        .group
        .talkers
        .find(|talker| is_over(talker, server.step))
    {
        end_burst(server, &path);
    }
    let is_too_long = |talker: &Talker, step: &mut Step| {
        !talker.is_revoked()
            && talker
                .began()
                .is_some_and(|began| step.is_due(began + talker.longest_burst(&timers)))
    };
    while let Some(path) = server
        .group
        .talkers
        .find(|talker| is_too_long(talker, server.step))
    {
        revoke(server.group, &path, revoke::BURST_TOO_LONG, server.step);
        if server
            .group
            .talkers
            .get(&path)
            .is_some_and(|talker| talker.overriding)
        {
            end_burst(server, &path);
        }
    }
    let Server { group, step, .. } = server;
    let due = group.talkers.iter_mut().filter_map(|talker| {
        (talker.t8_expires(&timers, step).is_some() || talker.t20_expires(step))
            .then(|| talker.path().clone())
    });
    due.collect::<Vec<_>>()
        .iter()
        .for_each(|path| remind(group, path, step));
}

/// 6.3.4.5.2: into 'G: pending Floor Revoke'.
pub fn revoke(group: &mut Group, path: &Path, cause: u16, step: &mut Step) {
    group
        .talkers
        .get_mut(path)
        .into_iter()
        .for_each(|talker| talker.on_revoked(cause, step));
    remind(group, path, step);
}

/// Tells a talker where it stands.
pub fn remind(group: &Group, path: &Path, step: &mut Step) {
    let Some(talker) = group.talkers.get(path) else {
        return;
    };
    let revoke = talker
        .revoked_for()
        .map(|cause| messages::revoke(group, talker, cause));
    step.answer(
        path,
        revoke.unwrap_or_else(|| messages::granted(group, talker, step.now)),
    );
}

/// 6.3.4.4.3, .6 and .11, and 6.3.4.5.4 to .6: a talker has released the floor, fallen silent, run out of grace or left.
pub fn end_burst(server: &mut Server, path: &Path) {
    let Server { role, group, step } = server;
    let is_taken = group.talkers.len() > 1 || !group.queue.is_empty();
    let Some(ended) = group.end_permission(path, is_taken, step) else {
        return;
    };
    if ended.revoked_for() == Some(revoke::BURST_TOO_LONG) {
        role.general.barred.retain(|(_, until)| step.now < *until);
        role.general
            .barred
            .push((path.clone(), step.now + millis(group.settings.timers.t9_ms)));
    }
    // Floor Release Multi Talker would seem to be about that talker too.
    let has_its_ssrc = |talker: &Talker| talker.request.ssrc == ended.request.ssrc;
    if ended.overriding && !group.talkers.is_empty() {
        dual::on_override_ended(group, path, step);
    } else if dual::terminate(group) {
        dual::on_overridden_ended(group, step);
    } else if group.talkers.find(has_its_ssrc).is_some() {
        announce_talkers(group, step);
    } else if group.settings.max_talkers > 1 || !group.talkers.is_empty() {
        let release = messages::release_multi_talker(group, &ended);
        group.audience().1.send(&release, |_| true, &[], step);
        if !group.talkers.is_empty() {
            group.record_release(&release);
        }
    }
    if group.talkers.is_empty() {
        pass_the_floor_on(server)
    } else {
        grant_all(server)
    }
}

/// A lone talker is left out, unless it is behind a relay, which has to learn what has become of it.
pub fn announce_talkers(group: &mut Group, step: &mut Step) {
    if !group.talkers.iter().any(|talker| talker.overriding) {
        group.announcer.forget_override();
    }
    for overriding in [false, true] {
        let paths = group
            .talkers
            .iter()
            .filter(|talker| talker.overriding == overriding)
            .map(Talker::path);
        let except = match paths.collect::<Vec<_>>()[..] {
            [] => continue,
            [only] if only.is_direct() => Some(only.participant),
            _ => None,
        };
        group.announce(messages::taken(group, overriding), except.as_slice(), step);
    }
}
