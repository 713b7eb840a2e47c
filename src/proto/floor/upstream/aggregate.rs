//! Standing as one participant before a server that cannot tell our users apart.
//!
//! Such a server keeps one floor state for our whole leg, as the standard's own does (6.3.5). So only one request is
//! before it at a time, the *head*, and the others take their turns here.

use std::time::{Duration, Instant};

use super::Relay;
use super::releases::Debt;
use super::sender::Sender;
use crate::floor::Settings;
use crate::floor::group::Group;
use crate::floor::group::request::Request;
use crate::floor::group::talkers::Talker;
use crate::floor::path::Path;
use crate::floor::stage::Stage;
use crate::floor::timer::millis;
use crate::wire::codes::{OTHER_REASON, deny, indicator, revoke};
use crate::wire::{Field, Kind};

const ASSUMED_PREEMPT_PRIORITY: u8 = 200;

/// What the controller has shown of itself.
#[derive(Debug, Default)]
pub struct Habits {
    kind: ServerKind,
    echoes: bool,
    /// When it last answered our talker while this request had no answer.
    passed_over: Option<(Path, Instant)>,
    /// The request whose Floor Deny has been put down to a stale floor once.
    doubted_denial: Option<Path>,
    /// One for whom it may hold the floor although none of our requests accounts for that.
    suspect: Option<Sender>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum ServerKind {
    #[default]
    Unknown,
    /// It has behaved as if it kept one state, but lost packets can look the same.
    Suspected,
    KeepsOneState,
    TellsUsersApart,
}

impl Habits {
    pub fn restored(has_given_itself_away: bool) -> Self {
        Self {
            kind: if has_given_itself_away {
                ServerKind::KeepsOneState
            } else {
                ServerKind::Unknown
            },
            ..Self::default()
        }
    }

    pub fn call_for_aggregation(&self, settings: &Settings) -> bool {
        settings.aggregate.unwrap_or(self.has_given_itself_away())
    }

    pub fn has_given_itself_away(&self) -> bool {
        matches!(self.kind, ServerKind::Suspected | ServerKind::KeepsOneState)
    }

    /// Whether the call aggregates on a suspicion that the answer to a poll could clear.
    pub fn is_suspected(&self, settings: &Settings) -> bool {
        self.kind == ServerKind::Suspected && settings.aggregate.is_none()
    }

    /// It answered without Track Info.
    pub fn give_away(&mut self) {
        self.kind = ServerKind::KeepsOneState;
    }

    /// It granted over our talker, or passed a request over. Says whether that is news.
    pub fn doubt(&mut self) -> bool {
        let is_news = self.kind == ServerKind::Unknown;
        self.kind = if is_news {
            ServerKind::Suspected
        } else {
            self.kind
        };
        is_news
    }

    /// It answered a poll with who talks, which a server with one state has no procedure for.
    pub fn trust(&mut self) {
        if self.kind != ServerKind::KeepsOneState {
            self.kind = ServerKind::TellsUsersApart;
        }
    }

    /// Whether it has ever echoed our Track Info.
    pub fn echoes(&self) -> bool {
        self.echoes
    }

    pub fn on_echo(&mut self) {
        self.echoes = true;
    }

    pub fn suspect(&mut self, sender: Sender) {
        self.suspect = Some(sender);
    }

    pub fn on_answer(&mut self, path: &Path) {
        self.passed_over
            .take_if(|(unanswered, _)| unanswered == path);
    }

    /// It has granted our talker again. Says whether it has now ignored the same request twice over.
    pub fn on_talker_answered(
        &mut self,
        unanswered: Option<&Request>,
        beat: Duration,
        now: Instant,
    ) -> bool {
        let Some((request, since)) =
            unanswered.and_then(|request| Some((request, request.stage.asking_since()?)))
        else {
            return false;
        };
        self.passed_over
            .take_if(|(path, at)| *path != request.path || *at < since);
        now >= self
            .passed_over
            .get_or_insert_with(|| (request.path.clone(), now))
            .1
            + beat / 2
    }
}

/// Our talker, or else the open request of the highest priority, the earliest first.
pub fn head(group: &Group) -> Option<&Request> {
    let talker = group.talkers.iter().find(|talker| !talker.has_released());
    talker
        .map(|talker| &talker.request)
        .or_else(|| group.queue.head())
}

/// Does for those behind the head what the server would, if it could tell them apart.
pub fn take_turns(relay: &mut Relay) {
    pre_empt(relay);
    run_talkers_timers(relay);
    let Some(head) = head(relay.group).map(|request| request.path.clone()) else {
        return;
    };
    while let Some(path) = relay
        .group
        .talkers
        .find(|talker| talker.is_provisional() && *talker.path() != head)
    {
        relay.cut_off(&path, revoke::PRE_EMPTED);
    }
    let Relay {
        group,
        uplink,
        step,
        ..
    } = relay;
    let is_making_way = group.talkers.iter().any(Talker::is_revoked);
    let next = urgent(group)
        .filter(|_| is_making_way)
        .map(|request| request.path.clone());
    let may_wait = |request: &Request| {
        request.can_queue || request.path == head || Some(&request.path) == next.as_ref()
    };
    for request in group.queue.remove_where(|request| !may_wait(request)) {
        uplink.owe(group, &request, Debt::None, step.now);
        group.deny(request, deny::ANOTHER_HAS_PERMISSION, step);
    }
    for request in group
        .queue
        .iter_mut()
        .filter(|request| request.path != head)
    {
        (request.stage, request.is_listed) = (Stage::Held, request.can_queue);
        // Only another's request can have made its position worse.
        if group.talkers.is_empty() || request.told().is_none_or(|place| request.is_untold(place)) {
            request.tell_to_wait(group.author, step);
        }
    }
}

/// Where the call has no `preempt_priority`, the controller would have known what pre-empts. It is not asked.
fn is_urgent(request: &Request, settings: &Settings) -> bool {
    let claims_it = request.priority > 0 && request.message.indicates(indicator::EMERGENCY);
    request.is_upgrade
        || settings.preempt_priority.map_or(
            claims_it || request.priority >= ASSUMED_PREEMPT_PRIORITY,
            |least| request.priority >= least,
        )
}

fn urgent(group: &Group) -> Option<&Request> {
    group
        .queue
        .head()
        .filter(|request| is_urgent(request, &group.settings))
}

fn pre_empt(relay: &mut Relay) {
    let group = &mut *relay.group;
    let is_routine =
        |talker: &Talker| !talker.has_released() && !is_urgent(&talker.request, &group.settings);
    let Some(path) = urgent(group).and_then(|_| {
        group
            .talkers
            .find(|talker| is_routine(talker) && !talker.is_revoked())
    }) else {
        return;
    };
    let revoke = group
        .author
        .with_cause(Kind::FloorRevoke, revoke::PRE_EMPTED);
    match group
        .talkers
        .get_mut(&path)
        .filter(|talker| talker.holds_the_floor())
    {
        Some(talker) => {
            talker.on_revoked(revoke::PRE_EMPTED, relay.step);
            relay.step.answer(&path, revoke);
        }
        None => relay.cut_off(&path, revoke::PRE_EMPTED),
    }
}

/// T3, T8 and T20, and T1 for a turn that is not used. The server runs none of them for a turn that was waited for, or ended, here.
fn run_talkers_timers(relay: &mut Relay) {
    let (timers, revoke) = (
        relay.group.settings.timers,
        relay.group.build(Kind::FloorRevoke),
    );
    while let Some(path) = relay
        .group
        .talkers
        .find(|talker| talker.t3_expires(&timers, relay.step))
    {
        relay.end_burst(&path);
    }
    let is_unused = |talker: &Talker| {
        talker.may_not_know() && relay.step.is_due(talker.heard() + millis(timers.t1_ms))
    };
    if let Some(path) = relay.group.talkers.find(is_unused) {
        relay.cut_off(&path, OTHER_REASON);
    }
    for talker in relay.group.talkers.iter_mut() {
        let repeat = match talker.t8_expires(&timers, relay.step) {
            Some(cause) => Some(revoke.clone().with(Field::RejectCause {
                cause,
                phrase: String::new(),
            })),
            None => talker
                .t20_expires(relay.step)
                .then(|| talker.grant.clone())
                .flatten(),
        };
        repeat
            .into_iter()
            .for_each(|message| relay.step.answer(talker.path(), message));
    }
}

/// The head has been denied or queued. If nobody talks, the server may be holding the floor for one of our paths whose
/// Floor Release it never got. Says whether there is hope of that.
pub fn look_for_a_stale_floor(relay: &mut Relay, head: &Path, is_denied: bool) -> bool {
    let Relay {
        group,
        uplink,
        step,
        ..
    } = relay;
    let has_been_tried = is_denied && uplink.habits.doubted_denial.as_ref() == Some(head);
    let nobody_talks =
        group.talkers.holder().is_none() && !uplink.remote_talks(&group.settings, step);
    if nobody_talks && !has_been_tried && uplink.releases.unpaid().next().is_none() {
        // One server gives a leg's floor to whoever first says anything, be it only a poll.
        let poll = uplink
            .has_polled()
            .then(|| Sender::own(uplink.reference, group.author.ssrc, &group.settings));
        let suspect = uplink.habits.suspect.clone().or(poll.filter(|_| is_denied));
        for sender in suspect.iter().chain(
            uplink
                .questions
                .requesters()
                .filter(|sender| sender.path != *head),
        ) {
            uplink
                .releases
                .owe(sender.clone(), Debt::Likely(1), step.now);
        }
    }
    let has_hope = nobody_talks && uplink.releases.unpaid().next().is_some();
    uplink.habits.doubted_denial = (is_denied && has_hope).then(|| head.clone());
    has_hope
}
