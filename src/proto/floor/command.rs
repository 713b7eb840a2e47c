//! What the signalling plane tells a call.

use foldhash::HashSet;

use super::group::request::Request;
use super::path::Path;
use super::relay::server_interface::tracked;
use super::roles::{InRole, Roles};
use super::server::{self, general, participant_interface, temporary_group};
use super::settings::DEFAULT_EMERGENCY_PRIORITY;
use super::upstream::{self, Upstream, from_users, prober, turns};
use super::{
    CurrentSpeaker, Decider, Ending, Leg, Mark, Profile, Reason, Reference, Role, Settings,
    Snapshot, Step, Turn, relay,
};
use crate::wire::codes::{deny, revoke};
use crate::wire::{Field, Kind, Message};

/// An instruction from the application and signalling plane, for [`Call::apply`](super::Call::apply).
#[derive(Debug)]
#[non_exhaustive]
pub enum Command {
    /// Adds participants, and sends them nothing. This is for those that a call starts with.
    Enrol(Vec<(Reference, Profile)>),
    /// Adds a participant and tells it who talks, or gives one that is there a new profile.
    Join(Reference, Profile),
    /// A participant has a new address or a new session. Its media is resumed, and it is told who
    /// talks.
    Moved(Reference),
    /// Tells a participant who talks, because it may have missed that.
    Brief(Reference),
    /// Makes the request that came with a participant's SDP offer.
    Request(Reference, Implicit),
    /// Takes the talkers that joining relays bring to a temporary group (6.3.4.8).
    CurrentSpeakers(Vec<(Reference, CurrentSpeaker)>),
    /// Takes participants out, with their requests and their permission.
    Leave(Vec<Reference>),
    /// Takes a new policy. Those who talk or wait keep their places, as far as it allows.
    Configure(Box<Settings>),
    /// Takes the floor over from the controller (6.5.4.16). The call will not merge by itself.
    Split,
    /// Hands the floor to the controller (6.5.2.3).
    Merge,
    /// The controller has a new address, or its first.
    ControllerMoved,
    /// The controller of the next merge is a new one, which holds nothing for us.
    ForgetController,
    /// Carries on from a snapshot. The call must be new, with its participants enrolled.
    Resume(Box<Snapshot>),
    /// Begins or ends an examination of the controller. During one, every request goes up at once,
    /// so that the controller shows what it makes of several, and its silence is no loss.
    Examine(bool),
    /// Sends a poll: a Floor Queue Position Request under the call's own reference.
    Poll,
    /// Frees what the call holds at its controller, and its bearer. No input may follow.
    End,
}

/// A floor request that comes with an SDP offer (6.3.5.2.2, 6.3.5.3.9, 6.3.5.4.8).
#[derive(Clone, Copy, Debug)]
pub struct Implicit {
    /// The SSRC that the participant's speech will have.
    pub ssrc: u32,
    /// The negotiated priority, if the offer named one.
    pub priority: Option<u8>,
    /// The offer upgrades the call to an emergency or an imminent peril call.
    pub is_upgrade: bool,
}

pub fn apply(roles: &mut Roles, command: Command, step: &mut Step) {
    match command {
        Command::Enrol(participants) => {
            roles.group.roster.reserve(participants.len());
            for (reference, profile) in participants {
                enrol(roles, reference, profile, step);
            }
        }
        Command::Join(reference, profile) => {
            if enrol(roles, reference, profile, step) {
                brief(roles, reference, step);
            }
        }
        Command::Moved(reference) => {
            roles.group.roster.set_paused(reference, false);
            brief(roles, reference, step);
        }
        Command::Brief(reference) => brief(roles, reference, step),
        Command::Request(from, implicit) => on_implicit_request(roles, from, implicit, step),
        Command::CurrentSpeakers(speakers) => on_current_speakers(roles, speakers, step),
        Command::Leave(leavers) => leave(roles, &leavers, step),
        Command::Configure(settings) => configure(roles, *settings, step),
        Command::Split => roles.split(step),
        Command::Merge if roles.group.role == Role::Controlling => {
            roles.upstream.link.is_lost = false;
            roles.merge(roles.group.settings.temporary_group, step);
        }
        Command::Merge => {}
        Command::ControllerMoved => upstream::on_controller_moved(&mut roles.upstream(step)),
        Command::ForgetController => roles.upstream = Upstream::new(roles.upstream.reference),
        Command::Resume(saved) => roles.resume(&saved, step),
        Command::Examine(is_on) => roles.upstream.is_examining = is_on,
        Command::Poll => {
            if let InRole::Relay(mut cx) = roles.current(step) {
                prober::poll(&mut cx, Reason::Test);
            }
        }
        Command::End => {
            step.mark_call(Mark::Ended);
            roles.group.conversation.end(step);
            if roles.has_partner() {
                upstream::on_end(&mut roles.upstream(step));
            }
        }
    }
}

/// Says whether the participant is new.
fn enrol(roles: &mut Roles, reference: Reference, profile: Profile, step: &mut Step) -> bool {
    let (receive_only, privacy) = (profile.receive_only, profile.privacy);
    roles.hosted.enrol(reference, &profile);
    if roles.group.roster.enrol(reference, profile) {
        return true;
    }
    let group = &mut roles.group;
    let talking = group.talkers.iter_mut().map(|talker| &mut talker.request);
    for request in talking.chain(group.queue.iter_mut()) {
        if request.path.participant == reference {
            request.privacy = privacy;
        }
    }
    if receive_only {
        take_right_to_talk(roles, reference, step);
    }
    false
}

/// Denies what a participant has asked for, and ends its bursts at once.
fn take_right_to_talk(roles: &mut Roles, reference: Reference, step: &mut Step) {
    let is_its = |path: &Path| path.participant == reference;
    // Any other call would release these by its ledger.
    if roles.group.is_strict() {
        let group = &roles.group;
        let talking = group
            .talkers
            .iter()
            .filter(|it| !it.has_released())
            .map(|it| &it.request);
        for request in group
            .queue
            .iter()
            .chain(talking)
            .filter(|it| is_its(&it.path))
        {
            let release = request
                .path
                .address(Message::new(Kind::FloorRelease, request.message.ssrc()));
            if let Ok(upward) = tracked(group, &request.path, &release) {
                step.send(Leg::Controller, upward, Some(Reason::Refused));
            }
        }
    }
    for request in roles
        .group
        .queue
        .remove_where(|request| is_its(&request.path))
    {
        roles.group.deny(request, deny::RECEIVE_ONLY, step);
    }
    let cause = revoke::NO_PERMISSION;
    while let Some(path) = roles.group.talkers.find(|talker| is_its(talker.path())) {
        match roles.current(step) {
            InRole::Server(mut cx) => {
                general::revoke(cx.group, &path, cause, cx.step);
                general::end_burst(&mut cx, &path);
            }
            InRole::Strict(relay::Relay { group, step, .. }) => {
                if let Some(talker) = group.talkers.active(&path) {
                    talker.on_revoked(cause, Decider::Call, step);
                    let revoke = group.author.with_cause(Kind::FloorRevoke, cause);
                    step.answer(&path, revoke, Some(Reason::Refused));
                }
                group.end_permission(&path, false, step);
            }
            InRole::Relay(mut cx) => turns::cut_off(&mut cx, &path, cause, Reason::Refused),
        }
    }
}

/// A talker needs no telling, and a Floor Taken would stop its radio.
fn brief(roles: &mut Roles, participant: Reference, step: &mut Step) {
    let path = Path::direct(participant);
    if roles.group.talkers.get(&path).is_none() {
        roles.group.brief(&path, Reason::Briefing, step);
    }
}

fn on_implicit_request(roles: &mut Roles, from: Reference, implicit: Implicit, step: &mut Step) {
    let Implicit {
        ssrc,
        mut priority,
        is_upgrade,
    } = implicit;
    let group = &mut roles.group;
    // A joiner never pre-empts (6.3.5.2.2). Where only the controller knows which priorities would,
    // it asks with none.
    if !is_upgrade {
        let emergency = match (group.settings.preempt_priority, group.role) {
            (Some(least), _) => Some(least),
            (None, Role::Controlling) => Some(DEFAULT_EMERGENCY_PRIORITY),
            (None, Role::NonControlling) => None,
        };
        priority = priority
            .zip(emergency)
            .map(|(own, least)| own.min(least.saturating_sub(1)));
    }
    let mut message =
        Message::new(Kind::FloorRequest, ssrc).with_all(priority.map(Field::FloorPriority));
    if is_upgrade {
        message = message.with(Field::FloorIndicator(group.settings.upgrade_bit()));
    }
    let Ok(mut request) = group.request(Path::direct(from), message, step.now) else {
        return;
    };
    request.is_upgrade = is_upgrade;
    request.is_emergency |= is_upgrade;
    // The answer takes the place of the joiner's briefing.
    request.needs_briefing = !is_upgrade;
    group.roster.set_paused(from, false);
    group.conversation.on_traffic(true, &group.settings, step);
    match roles.current(step) {
        InRole::Server(mut cx) => participant_interface::on_implicit_request(&mut cx, request),
        role => pass_up(role, request),
    }
}

fn on_current_speakers(
    roles: &mut Roles,
    speakers: Vec<(Reference, CurrentSpeaker)>,
    step: &mut Step,
) {
    let mut requests = Vec::new();
    for (relay, speaker) in speakers {
        let message = speaker.floor_request();
        if let Ok(path) = roles.group.roster.path_of(relay, &message)
            && let Ok(request) = roles.group.request(path, message, step.now)
        {
            requests.push((request, speaker.is_dual));
        }
    }
    if let InRole::Server(mut cx) = roles.current(step) {
        return temporary_group::on_current_speakers(&mut cx, requests);
    }
    for (request, _) in requests {
        pass_up(roles.current(step), request);
    }
}

/// Under a controller, a request that came by the signalling plane is like any other. One that cannot
/// go up has been denied, and there is no packet to count as dropped.
fn pass_up(role: InRole, request: Request) {
    match role {
        InRole::Server(_) => {}
        InRole::Strict(mut relay) => _ = relay::on_floor_request(&mut relay, request),
        InRole::Relay(mut cx) => _ = from_users::on_floor_request(&mut cx, request),
    }
}

/// 6.5.3, and 6.3.4.4.11, 6.3.5.8.2 and 6.3.6.3.8.
fn leave(roles: &mut Roles, leavers: &[Reference], step: &mut Step) {
    let leaving: HashSet<Reference> = leavers.iter().copied().collect();
    let is_leaving = |path: &Path| leaving.contains(&path.participant);
    // The queue goes first, so that the floor is not passed to one who is leaving too.
    for request in roles
        .group
        .queue
        .remove_where(|request| is_leaving(&request.path))
    {
        step.mark(&request, Turn::Closed(Ending::Left));
    }
    end_bursts(roles, is_leaving, Ending::Left, step);
    for &leaver in leavers {
        roles.group.roster.remove(leaver);
        roles.hosted.remove(leaver);
    }
    step.messages
        .retain(|sent| sent.to.reference().is_none_or(|to| !leaving.contains(&to)));
}

/// Frees all that a participant holds. It is told so, in case the link has failed only towards us.
pub fn on_participant_lost(roles: &mut Roles, lost: Reference, step: &mut Step) {
    let is_its = |path: &Path| path.participant == lost;
    let group = &mut roles.group;
    for request in group.queue.remove_where(|request| is_its(&request.path)) {
        step.mark(&request, Turn::Closed(Ending::Lapsed));
        group.dismiss(request, false, step);
    }
    end_bursts(roles, is_its, Ending::Silence, step);
}

fn end_bursts(roles: &mut Roles, ends: impl Fn(&Path) -> bool, why: Ending, step: &mut Step) {
    for talker in roles.group.talkers.iter() {
        if ends(talker.path()) {
            step.mark(&talker.request, Turn::Stopped(why));
        }
    }
    while let Some(path) = roles.group.talkers.find(|talker| ends(talker.path())) {
        match roles.current(step) {
            InRole::Server(mut cx) => general::end_burst(&mut cx, &path),
            InRole::Strict(relay) => _ = relay.group.end_permission(&path, false, relay.step),
            InRole::Relay(mut cx) => turns::end_burst(&mut cx, &path),
        }
    }
}

fn configure(roles: &mut Roles, mut settings: Settings, step: &mut Step) {
    roles.wants_strict = settings.strict;
    roles.change_mode_if_quiet(step);
    let earlier = &roles.group.settings;
    settings.strict = earlier.strict;
    if settings == *earlier {
        return;
    }
    let is_retyped = settings.indicator() != earlier.indicator();
    roles.group.configure(settings);
    if let InRole::Server(mut cx) = roles.current(step) {
        cx.group.queue.sort_by_rank();
        if is_retyped {
            server::on_call_type_changed(&mut cx);
        }
    }
}
