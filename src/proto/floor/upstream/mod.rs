//! What we add to clause 6.5.
//!
//! The clause assumes that no packet is lost, and that the controller tells our users apart by Track
//! Info. But links lose packets, and most servers keep one floor state for our whole leg, as the
//! standard's own does (6.3.5). This module makes such a link and such a server look like the ideal.
//!
//! ```text
//! participants ─► from_users ───────► relay (6.5) ─► the group: what our users want ─┐
//!                                                                                    ├─► reconcile ─► controller
//! controller ─► addressee ─► answers, announcements ─► the ledger: what it holds ────┘
//! ```
//!
//! Handling a message only brings the group or the [`ledger`] up to date. [`reconcile`] compares the
//! two, and is the only place from which a Floor Request or a Floor Release goes up. The [`prober`]
//! is the only place from which a poll does.
//!
//! | Module | Job |
//! |---|---|
//! | [`server_kind`] | What has been learnt about the controller |
//! | [`link`] | What has come down lately: whether the link works, and whether a remote user talks |
//! | [`turns`] | The timers and decisions that a server would have for our users, where it has none |
//! | [`display`] | Finds out who talks, when a Floor Taken or a Floor Idle has been lost |
//! | [`rejoin`] | The way back for a call that has split because its partner was lost |

mod addressee;
mod announcements;
mod answers;
mod display;
pub mod from_users;
mod ledger;
mod link;
pub mod prober;
mod reconcile;
pub mod rejoin;
mod server_kind;
pub mod turns;

use std::time::{Duration, Instant};

use self::addressee::Addressee;
use self::announcements::Interrupted;
use self::display::Display;
use self::ledger::{Belief, Ledger, Sender};
use self::link::Link;
use self::prober::Prober;
use self::rejoin::Rejoin;
use self::server_kind::ServerKind;
use super::group::Group;
use super::group::talkers::{Permission, Talker};
use super::path::Path;
use super::relay::Relay;
use super::relay::expected::Expected;
use super::timer::millis;
use super::{Discard, Note, Reference, Role, Route, Settings, Snapshot, Step};
use crate::wire::Message;

/// What a call knows of its controller. It outlives a split, because the controller remembers too.
#[derive(Debug)]
pub struct Upstream {
    /// The call's own reference, under which it polls.
    pub reference: Reference,
    ledger: Ledger,
    kind: ServerKind,
    pub link: Link,
    prober: Prober,
    display: Display,
    pub rejoin: Rejoin,
    /// The controller's Floor Acks and results that our users wait for.
    answers_due: Expected,
    interrupted: Option<Interrupted>,
    /// See [`Command::Examine`](super::Command::Examine).
    pub is_examining: bool,
    /// When the call carried on from a snapshot.
    restarted: Option<Instant>,
}

/// A call that has a controller, for the length of one input.
pub struct Context<'a> {
    pub up: &'a mut Upstream,
    pub group: &'a mut Group,
    pub acks: &'a mut Expected,
    pub step: &'a mut Step,
}

impl Upstream {
    pub fn new(reference: Reference) -> Self {
        Self {
            reference,
            ledger: Ledger::default(),
            kind: ServerKind::default(),
            link: Link::default(),
            prober: Prober::default(),
            display: Display::default(),
            rejoin: Rejoin::default(),
            answers_due: Expected::default(),
            interrupted: None,
            is_examining: false,
            restarted: None,
        }
    }

    /// Whether our users take turns before the controller, as one participant.
    pub fn is_aggregating(&self, settings: &Settings) -> bool {
        !self.is_examining && settings.aggregate.unwrap_or(self.kind.keeps_one_state())
    }

    pub fn save(&self, group: &Group, snapshot: &mut Snapshot) {
        snapshot.partner_lost = self.link.is_lost;
        snapshot.rejoins = self.rejoin.is_waiting();
        snapshot.echoes = !self.kind.keeps_one_state();
        snapshot.answers_heartbeat = self.prober.answers_heartbeat;
        self.ledger.save(group, snapshot);
    }
}

impl Context<'_> {
    fn relay(&mut self) -> Relay<'_> {
        Relay {
            group: self.group,
            acks: self.acks,
            step: self.step,
        }
    }

    fn is_split(&self) -> bool {
        self.group.role == Role::Controlling
    }

    fn is_aggregating(&self) -> bool {
        self.up.is_aggregating(&self.group.settings)
    }

    /// Whether one user's messages are known to leave another's burst alone at the controller.
    fn tells_users_apart(&self) -> bool {
        let by_key = self.group.settings.aggregate.map(|aggregate| !aggregate);
        !self.up.is_examining && by_key.unwrap_or(self.up.kind.tells_users_apart())
    }

    /// One of our users who has the floor at the controller.
    fn holder(&self) -> Option<&Talker> {
        if self.is_split() {
            return None;
        }
        self.group
            .talkers
            .iter()
            .find(|talker| talker.holds_the_floor())
    }

    fn retry_interval(&self) -> Duration {
        self.group.settings.retry_interval()
    }

    /// Whether a remote user has to be taken for talking. The call is woken when that ends.
    fn remote_user_talks(&mut self) -> bool {
        let until = self.up.link.remote_talks_until(&self.group.settings);
        until.is_some_and(|until| !self.step.is_due(until))
    }

    /// The call itself, as the controller knows it under this header SSRC.
    fn own_sender(&self, header: u32) -> Sender {
        Sender::own(self.up.reference, header, &self.group.settings)
    }
}

pub fn on_controller_message(cx: &mut Context, message: Message) -> Result<(), Discard> {
    cx.up.link.on_heard(cx.step.now);
    let message = addressee::restore_ssrcs(cx.group, message);
    let (addressee, inner) = addressee::find(cx, &message)?;
    match addressee {
        Addressee::All => announcements::on_message_for_all(cx, inner),
        Addressee::Poll => announcements::on_poll_answered(cx, inner),
        Addressee::User(path) => {
            if message.track_info().is_none() {
                cx.step.notes.push(Note::Untracked);
            }
            answers::on_message(cx, &path, inner, &message)?;
        }
    }
    Ok(())
}

/// Our users have heard our own talkers directly, so what the controller sends back is dropped.
/// Other speech passes however the floor stands, because it can outrun its Floor Taken.
pub fn on_remote_media(
    cx: &mut Context,
    ssrc: u32,
    sequence: Option<u16>,
) -> Result<Route, Discard> {
    let now = cx.step.now;
    cx.up.link.on_heard(now);
    if cx.group.streams.returned_to(ssrc, sequence, now).is_some() {
        return Err(Discard::Echo);
    }
    if sequence.is_some() {
        cx.up.link.on_remote_speech(now);
    }
    if cx.is_split() && !cx.group.talkers.is_empty() {
        return Err(Discard::Split);
    }
    if sequence.is_some() {
        display::on_remote_speech(cx, ssrc);
    }
    let is_steady = !cx.group.streams.has_sent_up(ssrc, now);
    Ok(Route {
        is_steady,
        ..Route::down(cx.group.announcer.voice_of(ssrc), None)
    })
}

/// Sends whatever the state calls for by now. Says whether the call is to split for a lost partner.
pub fn settle(cx: &mut Context) -> bool {
    if !cx.is_split() {
        turns::settle(cx);
        if prober::finds_partner_lost(cx) {
            return true;
        }
    }
    display::settle(cx);
    let needs_link_check = reconcile::run(cx, None).needs_link_check;
    prober::poll_if_due(cx, needs_link_check);
    false
}

/// What the controller holds can change unseen from now on.
pub fn after_split(cx: &mut Context) {
    cx.up.ledger.doubt_all_that_is_held();
    cx.up.prober.start_afresh(cx.step.now);
    cx.up.interrupted = None;
}

/// Our talkers ask the controller too, unlike in 6.5.2.3.3, and are heard only here until it grants
/// them. If the signalling plane takes them there, they give that T3 to work first.
pub fn after_merge(cx: &mut Context, is_signalled: bool) {
    let Context {
        up, group, step, ..
    } = cx;
    group.end_permissions(Talker::is_revoked, true, step);
    up.ledger.doubt_all_that_is_held();
    for talker in group.talkers.iter_mut() {
        talker.permission = Permission::Provisional { since: step.now };
    }
    for talker in group.talkers.iter() {
        if is_signalled && let Some(sender) = Sender::of(group, &talker.request) {
            let until = step.now + millis(group.settings.timers.t3_ms);
            up.ledger.note(sender, Belief::Signalled { until });
        }
    }
    for request in group.queue.iter_mut() {
        request.is_listed = request.can_queue;
    }
    if group.talkers.is_empty() {
        up.display.find_out_who_talks();
    }
}

/// The controller is at another address, and so may be another one, or may have started afresh.
pub fn on_controller_moved(cx: &mut Context) {
    cx.up.kind = ServerKind::default();
    cx.up.prober = Prober::default();
    cx.up.ledger.doubt_all_that_is_held();
    display::on_controller_moved(cx);
}

/// The controller is taken to hold what the snapshot says, and is asked where that may have changed.
pub fn after_restart(cx: &mut Context, saved: &Snapshot) {
    let Context {
        up, group, step, ..
    } = cx;
    up.restarted = Some(step.now);
    up.link.is_lost = saved.partner_lost;
    up.prober.answers_heartbeat = saved.answers_heartbeat;
    if !saved.echoes {
        up.kind.on_answer_without_track_info();
    }
    up.ledger.restore(group, saved, step.now);
    if saved.rejoins {
        up.rejoin.begin(step.now);
        up.prober.start_afresh(step.now);
    }
    // A Floor Taken that we wrote ourselves is not the controller's word.
    let mut announced = group
        .announcer
        .taken()
        .into_iter()
        .chain(&group.announcer.overriding);
    if group.talkers.is_empty() && announced.any(|taken| taken.message.ssrc() != group.author.ssrc)
    {
        up.link.on_floor_moved(true, step.now);
        up.display.on_announcement(true, step.now);
        up.display.find_out_who_talks();
    }
}

/// Whether a Floor Release may be waiting for the end of a remote burst, or for an answer.
pub fn may_owe_a_release(cx: &mut Context) -> bool {
    let is_pending =
        |entry: &ledger::Entry| !matches!(entry.belief, Belief::Nothing | Belief::Released { .. });
    cx.up.ledger.iter().any(is_pending)
        && (cx.remote_user_talks() || cx.up.link.has_just_heard_idle(cx.step) || cx.up.link.is_lost)
}

/// The call is over, so nobody wants anything. There will be no second chance to say so.
pub fn on_end(cx: &mut Context) {
    reconcile::release_all(cx);
}

/// Whether the controller may still be serving a participant who is not in the call. One who joined
/// and left just before a restart is in no snapshot, so for a while after one that is anybody.
fn may_have_left(cx: &Context, path: &Path) -> bool {
    const AFTER_RESTART: Duration = Duration::from_secs(10);
    let is_just_restarted = cx
        .up
        .restarted
        .is_some_and(|at| cx.step.now < at + AFTER_RESTART);
    is_just_restarted || cx.up.ledger.knows(path.participant)
}
