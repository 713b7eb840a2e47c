//! Keeps what radios show true when a Floor Taken or a Floor Idle has been lost.
//!
//! The speech shows such a loss: there is some that no Floor Taken accounts for, or there is none
//! although the floor is taken. The controller is polled first. If it does not say who talks, we tell
//! our users what we can hear.

use std::time::{Duration, Instant};

use super::{Context, turns};
use crate::floor::group::announcer::is_dual;
use crate::floor::group::talkers::Talker;
use crate::floor::timer::{SECOND, millis};
use crate::floor::{Mark, Note, Reason, Speaker};
use crate::wire::codes::{indicator, revoke};
use crate::wire::{Field, Message};

/// How many polls try to find out who talks, a retry interval apart.
const POLLS: u8 = 10;
/// Speech can outrun its Floor Taken or outlast its Floor Idle, but not by this much.
const ALLOWANCE: Duration = SECOND;

#[derive(Debug, Default)]
pub struct Display {
    polls_left: u8,
    /// The current Floor Taken, if it is about a remote user.
    remote: Option<RemoteTalker>,
    /// The SSRC of the last remote speech, and when that came.
    last_speech: Option<(u32, Instant)>,
    unexplained: Option<Unexplained>,
}

/// A remote stream that no Floor Taken accounts for.
#[derive(Clone, Copy, Debug)]
struct Unexplained {
    ssrc: u32,
    /// Its first and its last packet.
    since: Instant,
    last: Instant,
    is_asked_about: bool,
}

/// Many a Floor Taken names no SSRC, or not that of the speech. So it is taken to be about the
/// first stream that follows it, and any later stream shows that the floor has moved on.
#[derive(Debug)]
struct RemoteTalker {
    /// When its Floor Taken was passed on.
    announced: Instant,
    stream: Option<u32>,
    /// The controller has said the same again since that stream began.
    is_confirmed: bool,
    /// The Floor Taken is our own, and rests on nothing but the speech.
    is_assumed: bool,
}

impl Display {
    pub fn find_out_who_talks(&mut self) {
        self.polls_left = POLLS;
    }

    pub fn on_poll(&mut self) {
        self.polls_left = self.polls_left.saturating_sub(1);
    }

    /// Our users have been told that the floor is free, or taken by one of ours or by a remote user.
    pub fn on_announcement(&mut self, is_remote: bool, now: Instant) {
        self.remote = is_remote.then_some(RemoteTalker {
            announced: now,
            stream: None,
            is_confirmed: false,
            is_assumed: false,
        });
        (self.polls_left, self.unexplained) = (0, None);
    }

    /// The controller has said again what our users know.
    pub fn on_confirmed(&mut self, message: &Message) {
        self.polls_left = 0;
        let unexplained = self.unexplained.take();
        let Some(remote) = self.remote.as_mut().filter(|_| !is_dual(message)) else {
            return;
        };
        remote.is_assumed = false;
        // So that speech is its talker's, unless that has been heard under the SSRC that is named.
        if let Some(speech) = unexplained
            && (remote.stream.is_none() || remote.stream != message.named_ssrc())
        {
            (remote.stream, remote.is_confirmed) = (Some(speech.ssrc), true);
        }
    }
}

/// This runs for each packet, so it only takes notes. [`settle`] acts on them.
pub fn on_remote_speech(cx: &mut Context, ssrc: u32) {
    let (now, display, announcer) = (cx.step.now, &mut cx.up.display, &mut cx.group.announcer);
    let earlier = display.last_speech.replace((ssrc, now));
    // In a split call, a Floor Taken of our own may have replaced the remote talker's.
    let announced = announcer.taken().map(|taken| taken.made);
    display
        .remote
        .take_if(|remote| announced != Some(remote.announced) || !cx.group.talkers.is_empty());
    let mut is_explained = announcer
        .all_speakers()
        .any(|speaker| speaker.ssrc == Some(ssrc));
    if let Some(overriding) = &announcer.overriding {
        is_explained |= overriding
            .speakers
            .iter()
            .any(|speaker| speaker.ssrc.is_none());
    }
    if let Some(remote) = &mut display.remote {
        // A stream that was running before the Floor Taken may be the end of the last burst.
        let is_new = earlier.is_none_or(|(last, at)| last != ssrc || now >= at + ALLOWANCE);
        if remote.stream.is_none() && (is_new || is_explained) {
            remote.stream = Some(ssrc);
        }
        let names_no_ssrc = announcer
            .speakers()
            .iter()
            .any(|speaker| speaker.ssrc.is_none());
        is_explained |= remote.stream == Some(ssrc) && (names_no_ssrc || remote.is_confirmed);
    }
    announcer.confirm(announcer.voice_of(ssrc), now);

    match &mut display.unexplained {
        Some(known) if known.ssrc == ssrc => known.last = now,
        None if !is_explained => {
            display.unexplained = Some(Unexplained {
                ssrc,
                since: now,
                last: now,
                is_asked_about: false,
            });
            cx.step.notes.push(Note::TimerStarted);
        }
        _ => {}
    }
}

pub fn settle(cx: &mut Context) {
    explain_remote_speech(cx);
    free_a_silent_floor(cx);
}

fn explain_remote_speech(cx: &mut Context) {
    let display = &mut cx.up.display;
    let Some(Unexplained {
        ssrc,
        since,
        last,
        is_asked_about,
    }) = display.unexplained
    else {
        return;
    };
    if !cx.step.is_due(since + ALLOWANCE) {
        return;
    }
    let is_named = cx
        .group
        .announcer
        .all_speakers()
        .any(|speaker| speaker.ssrc == Some(ssrc));
    let has_stopped = last + ALLOWANCE / 2 < since + ALLOWANCE;
    if has_stopped || is_named {
        display.unexplained = None;
        return;
    }
    if let Some(remote @ RemoteTalker { stream: None, .. }) = &mut display.remote {
        // The stream has gone on through the Floor Taken, so it is that talker's after all.
        (remote.stream, display.unexplained) = (Some(ssrc), None);
        return;
    }
    if !is_asked_about {
        display.unexplained = Some(Unexplained {
            ssrc,
            since,
            last,
            is_asked_about: true,
        });
        display.polls_left = display.polls_left.max(2);
        on_unannounced_speech(cx);
    }
    if !cx
        .step
        .is_due(since + ALLOWANCE + cx.group.settings.retry_interval())
    {
        return;
    }

    let Context {
        up, group, step, ..
    } = cx;
    up.display.unexplained = None;
    let is_its_stream = up
        .display
        .remote
        .as_ref()
        .is_some_and(|remote| remote.stream == Some(ssrc));
    let has_talker = group.talkers.iter().any(|talker| !talker.has_released());
    if !is_its_stream && !has_talker && group.announcer.overriding.is_none() {
        group.end_permissions(|_| true, true, step);
        let speaker = Speaker {
            ssrc: Some(ssrc),
            ..Speaker::default()
        };
        let taken = group.author.floor_taken(Some(&speaker), &[], None);
        group.announce(taken, &[], Some(Reason::UnannouncedTalker), step);
        up.display.remote = Some(RemoteTalker {
            announced: step.now,
            stream: Some(ssrc),
            is_confirmed: false,
            is_assumed: true,
        });
        // Whatever the controller says next will have the talker's name.
        if up.kind.tells_users_apart() {
            up.display.find_out_who_talks();
        }
    }
}

/// Somebody talks at the partner, so our own talkers may have lost the floor.
fn on_unannounced_speech(cx: &mut Context) {
    turns::check_our_talkers(cx);
    // A merge that has had no answer leaves our talker talking, but not over the controller's.
    while let Some(path) = cx
        .group
        .talkers
        .find(|talker| turns::has_waited_for_verdict(cx.group, talker, cx.step))
    {
        turns::cut_off(cx, &path, revoke::PRE_EMPTED, Reason::PreEmpted);
    }
}

/// Tells our users what the controller would have, had it not gone or its message not been lost.
fn free_a_silent_floor(cx: &mut Context) {
    let Context {
        up, group, step, ..
    } = cx;
    let timers = &group.settings.timers;
    let talks = |overriding| {
        group
            .talkers
            .iter()
            .any(|it| it.overriding == overriding && !it.has_released())
    };

    if let Some(announced) = &group.announcer.overriding
        && !talks(true)
        && step.is_due(announced.confirmed + millis(timers.t11_ms) + SECOND)
    {
        let bits = group.author.indicator.unwrap_or(indicator::NORMAL) | indicator::DUAL_FLOOR;
        let idle = group.author.floor_idle().set(Field::FloorIndicator(bits));
        step.mark_call(Mark::RemoteSilence);
        group.end_permissions(|talker| talker.overriding, false, step);
        group.announce(idle, &[], Some(Reason::Silence), step);
        return;
    }
    // A remote talker whom the controller has announced may be silent for T1.
    let is_remote = up
        .display
        .remote
        .as_ref()
        .is_some_and(|remote| !remote.is_assumed)
        || group.announcer.speakers().len() > 1;
    let limit = if is_remote {
        millis(timers.t1_ms) + SECOND
    } else {
        millis(group.settings.partner_timeout_ms)
    };
    if let Some(announced) = group.announcer.taken()
        && !talks(false)
        && step.is_due(announced.confirmed + limit)
    {
        step.mark_call(Mark::RemoteSilence);
        group.end_permissions(|talker| !talker.overriding, false, step);
        group.announce(group.author.floor_idle(), &[], Some(Reason::Silence), step);
    }
}

/// A remote burst goes on only if its speech comes from the new address too.
pub fn on_controller_moved(cx: &mut Context) {
    let Context {
        up, group, step, ..
    } = cx;
    if up.display.remote.is_some()
        && let Some(announced) = &mut group.announcer.current
    {
        let t1_ago = step.now.checked_sub(millis(group.settings.timers.t1_ms));
        announced.confirmed = announced.confirmed.min(t1_ago.unwrap_or(step.now));
        up.link.on_floor_moved(false, step.now);
    }
}

/// How often the controller is to be asked who talks, if it is to be at all.
pub fn poll_interval(cx: &mut Context) -> Option<Duration> {
    // A server that keeps one state does not say, and a poll can even get it to give its floor away.
    let may_clear_itself = cx.up.kind.is_suspected() && cx.group.settings.aggregate.is_none();
    if cx.up.is_examining || (cx.is_aggregating() && !may_clear_itself) {
        return None;
    }
    if cx.up.display.polls_left > 0 {
        return Some(cx.retry_interval());
    }
    let (announcer, talkers) = (&cx.group.announcer, &cx.group.talkers);
    // On a shared floor one talker's speech hides another's silence, so there speech proves nothing.
    let is_unlisted =
        |talker: &Talker| !talker.overriding && !talker.is_among(announcer.speakers());
    let is_shared = announcer.all_speakers().count() > 1 || talkers.iter().any(is_unlisted);
    let announced = announcer.taken().into_iter().chain(&announcer.overriding);
    let since = announced
        .map(|it| if is_shared { it.made } else { it.confirmed })
        .min()?;
    let interval = millis(cx.group.settings.timers.t1_ms) / 4;
    cx.step.is_due(since + interval).then_some(interval)
}
