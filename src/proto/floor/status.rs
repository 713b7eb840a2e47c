//! What a call shows of itself.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::quality::FixedState;

use super::group::Group;
use super::group::talkers::Talker;
use super::hosted::acknowledges_an_announcement;
use super::path::Path;
use super::relay::server_interface::tracked;
use super::roles::Roles;
use super::{CurrentSpeaker, Leg, Mark, Role, Speaker, Step};
use crate::wire::codes::indicator;
use crate::wire::{Kind, Message};

/// For so long after one of ours has asked or talked, a Floor Taken that has only its name is about it.
const NAMED_LATE: Duration = Duration::from_secs(5);
/// So many of the latest of those are remembered.
const MAX_ACTIVE: usize = 64;

/// The few facts that a call's owner needs all the time. Reading them costs nothing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Status {
    /// When [`Call::on_timeout`](super::Call::on_timeout) next has work to do.
    pub deadline: Option<Instant>,
    /// Who decides about the floor.
    pub role: Role,
    /// How many participants there are.
    pub participants: usize,
    /// How many of our users have the floor.
    pub talkers: usize,
    /// How many entries the floor request queue has, be it passive or active.
    pub queued: usize,
    /// The controller has stopped answering.
    pub is_partner_lost: bool,
    /// Our users take turns before the controller, as one participant.
    pub is_aggregating: bool,
    /// Changes whenever [`Call::listeners`](super::Call::listeners) may have.
    pub listeners_version: u64,
    /// Changes whenever the route of any stream may have.
    pub routes_version: u64,
}

/// Who talks and who waits, for people to look at.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct View {
    /// Our users who have permission to talk, in the order of their grants.
    pub talkers: Vec<TalkerView>,
    /// The floor request queue, passive or active.
    pub queue: Vec<WaiterView>,
    /// Our talkers, as a controller is to be told of them at a merge (6.5.2.3.2).
    pub current_speakers: Vec<CurrentSpeaker>,
    /// One of the partner's users talks, as far as the call can tell.
    pub remote_user_talks: bool,
    /// Somebody talks or waits, here or at the partner.
    pub is_busy: bool,
    /// It is a broadcast, by its settings or by what the controller has last said.
    pub is_broadcast: bool,
    /// The last announcement indicates an emergency or an imminent peril.
    pub announces_emergency: bool,
}

/// One of our users who has permission to talk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TalkerView {
    /// The participant's name.
    pub participant: Arc<str>,
    /// The references that the participant brought, if it is itself a relay.
    pub via: Vec<u32>,
    /// It talks over another, on the dual floor.
    pub overriding: bool,
    /// Its user's MCPTT ID, if that is known. Privacy does not hide it here.
    pub user: Option<String>,
    /// It is an emergency.
    pub is_emergency: bool,
}

/// An entry of the floor request queue.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WaiterView {
    /// The participant's name.
    pub participant: Arc<str>,
    /// The references that the participant brought, if it is itself a relay.
    pub via: Vec<u32>,
    /// The priority that its user was last told, or else its effective priority.
    pub priority: u8,
    /// The position that its user was last told.
    pub position: Option<u8>,
    /// Its user's MCPTT ID, if that is known. Privacy does not hide it here.
    pub user: Option<String>,
    /// It is an emergency.
    pub is_emergency: bool,
}

/// What a call's owner needs to know of a message before handing it in, to limit rates fairly.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Class {
    /// Its leg speaks for many users: it is the controller, or a relay.
    pub is_from_trunk: bool,
    /// It is the Floor Release that gives up a request or a permission. No limit should drop it,
    /// and speech that arrived before it should be handed in first.
    pub is_first_release: bool,
    /// It is an emergency's Floor Request, or may be the controller's answer to one. Routine traffic
    /// must not crowd it out.
    pub is_emergency: bool,
    /// It shows that people use the call, as polls and their answers do not.
    pub is_sign_of_life: bool,
}

impl Status {
    pub(super) fn of(roles: &Roles, deadline: Option<Instant>) -> Self {
        let Roles {
            group, upstream, ..
        } = roles;
        Self {
            deadline,
            role: group.role,
            participants: group.roster.len(),
            talkers: group
                .talkers
                .iter()
                .filter(|it| it.holds_the_floor())
                .count(),
            queued: group.queue.listed().count(),
            is_partner_lost: upstream.link.is_lost,
            is_aggregating: !group.settings.strict && upstream.is_aggregating(&group.settings),
            listeners_version: group.roster.version,
            routes_version: hash_what_decides_routes(roles),
        }
    }
}

fn hash_what_decides_routes(roles: &Roles) -> u64 {
    let Group {
        role,
        roster,
        announcer,
        talkers,
        ..
    } = &roles.group;
    let mut hasher = FixedState::default().build_hasher();
    (*role as u8, roles.has_partner(), roster.version).hash(&mut hasher);
    if let Some(overriding) = &announcer.overriding {
        overriding
            .speakers
            .first()
            .map(|speaker| speaker.ssrc)
            .hash(&mut hasher);
    }
    for talker in talkers.iter() {
        let permission = std::mem::discriminant(&talker.permission);
        (
            talker.path(),
            talker.request.ssrc,
            talker.overriding,
            permission,
        )
            .hash(&mut hasher);
    }
    hasher.finish()
}

impl View {
    pub(super) fn of(
        Roles {
            group, upstream, ..
        }: &Roles,
        now: Instant,
    ) -> Self {
        let talkers = group.talkers.iter().map(|talker| TalkerView {
            participant: talker.request.name.clone(),
            via: talker.path().references().into(),
            overriding: talker.overriding,
            user: talker.request.user.clone(),
            is_emergency: talker.request.is_emergency,
        });
        let queue = group.queue.listed().map(|request| WaiterView {
            participant: request.name.clone(),
            via: request.path.references().into(),
            priority: request
                .place()
                .map_or(request.priority, |(_, priority)| priority),
            position: request.place().map(|(position, _)| position),
            user: request.user.clone(),
            is_emergency: request.is_emergency,
        });
        let remote_user_talks = upstream.link.remote_talks_until(&group.settings) > Some(now);
        let is_taken = !group.talkers.is_empty() || group.announcer.shows_a_talker();
        let announced = group.announcer.current.as_ref();
        Self {
            talkers: talkers.collect(),
            queue: queue.collect(),
            current_speakers: group
                .talkers
                .iter()
                .filter_map(|it| as_current_speaker(group, it))
                .collect(),
            remote_user_talks,
            is_busy: is_taken || remote_user_talks || !group.queue.is_empty(),
            announces_emergency: announced.is_some_and(|it| {
                it.message
                    .indicates(indicator::EMERGENCY | indicator::IMMINENT_PERIL)
            }),
            is_broadcast: group.settings.broadcast
                || announced.is_some_and(|it| it.message.indicates(indicator::BROADCAST)),
        }
    }
}

fn as_current_speaker(group: &Group, talker: &Talker) -> Option<CurrentSpeaker> {
    let (request, settings) = (&talker.request, &group.settings);
    if talker.is_revoked() || talker.has_released() {
        return None;
    }
    Some(CurrentSpeaker {
        is_dual: talker.overriding,
        ssrc: talker
            .stream
            .or(request.ssrc)
            .unwrap_or(request.message.ssrc()),
        priority: request.priority,
        user: request.speaker().user,
        track_info: tracked(group, &request.path, &request.message)
            .ok()?
            .track_info()?,
        indicator: indicator::coherent(settings.indicator() | request.claimed_type(settings)),
    })
}

pub fn classify(group: &Group, from: Leg, message: &Message) -> Class {
    let is_from_trunk = from
        .reference()
        .is_none_or(|it| group.roster.relays.contains(&it));
    let is_sign_of_life = match message.kind() {
        Kind::FloorQueuePositionRequest => !is_from_trunk,
        Kind::FloorIdle if message.asks_for_ack() => false,
        Kind::FloorAck => !acknowledges_an_announcement(message),
        Kind::FloorQueuePositionInfo | Kind::FloorIdle => group.settings.heartbeat_ms.is_none(),
        _ => true,
    };
    let mut class = Class {
        is_from_trunk,
        is_first_release: false,
        is_emergency: false,
        is_sign_of_life,
    };
    match (from, message.kind()) {
        (Leg::Participant(participant), Kind::FloorRelease) => {
            let path = Path::of(participant, message);
            let talks = group
                .talkers
                .get(&path)
                .is_some_and(|talker| !talker.has_released());
            class.is_first_release = talks || group.queue.get(&path).is_some();
        }
        (Leg::Participant(participant), Kind::FloorRequest) => {
            class.is_emergency = group.roster.is(participant, |profile| {
                group
                    .settings
                    .is_emergency(message.priority().min(profile.max_priority), message)
            });
        }
        (Leg::Controller, Kind::FloorGranted | Kind::FloorRevoke) => {
            class.is_emergency = group.queue.iter().any(|request| request.is_emergency);
        }
        _ => {}
    }
    class
}

/// Those whom the participants have been told of, each with whether it is a remote user. One of ours
/// stays ours for as long as it is announced, although its burst may be over.
#[derive(Debug, Default)]
pub struct Announced {
    speakers: Vec<(Speaker, bool)>,
    /// The hashed names of our users who have lately asked or talked, and when.
    active: Vec<(u64, Instant)>,
}

impl Announced {
    /// Marks the remote talkers, if they have changed.
    pub fn mark_changes(&mut self, roles: &Roles, step: &mut Step) {
        self.note_activity(step);
        let group = &roles.group;
        let speakers = || {
            group
                .announcer
                .all_speakers()
                .filter(|_| roles.has_partner())
        };
        if step.marks.is_none() || speakers().eq(self.speakers.iter().map(|(speaker, _)| speaker)) {
            return;
        }
        let mut announced = Vec::new();
        for speaker in speakers() {
            let is_remote = match self
                .speakers
                .iter()
                .find(|(known, _)| known.is_same_talker_as(speaker))
            {
                Some((_, is_remote)) => *is_remote,
                None => !is_ours(group, speaker, &self.active),
            };
            announced.push((speaker.clone(), is_remote));
        }
        let had_remote = self.speakers.iter().any(|(_, is_remote)| *is_remote);
        let remote: Vec<Speaker> = announced
            .iter()
            .filter(|(_, is_remote)| *is_remote)
            .map(|(it, _)| it.clone())
            .collect();
        if had_remote || !remote.is_empty() {
            step.mark_call(Mark::RemoteTalkers(remote));
        }
        self.speakers = announced;
    }

    fn note_activity(&mut self, step: &Step) {
        self.active.retain(|&(_, at)| step.now < at + NAMED_LATE);
        for mark in step.marks.iter().flatten() {
            if let Mark::Of(asker, _) = mark {
                let name = hash_of(asker.user.as_deref());
                self.active.retain(|&(known, _)| known != name);
                if self.active.len() == MAX_ACTIVE {
                    self.active.remove(0);
                }
                self.active.push((name, step.now));
            }
        }
    }
}

fn hash_of(user: Option<&str>) -> u64 {
    FixedState::default().hash_one(user)
}

/// The controller may name one of ours who has stopped since. A user may also have a radio on each
/// system, so a member's name counts only if it comes with an SSRC that ours have had or, if it
/// comes with none, while that member asks or has just been active.
fn is_ours(group: &Group, speaker: &Speaker, active: &[(u64, Instant)]) -> bool {
    let is_it = |talker: &Talker| {
        talker.is_among(std::slice::from_ref(speaker)) || talker.request.speaker() == *speaker
    };
    let is_member = group
        .roster
        .iter()
        .any(|(_, it)| Some(it.names.user()) == speaker.user.as_deref());
    let name = hash_of(speaker.user.as_deref());
    let is_here = match speaker.ssrc {
        Some(ssrc) => group.streams.was_ever_sent_up(ssrc),
        None => {
            active.iter().any(|&(known, _)| known == name)
                || group.queue.iter().any(|it| it.user == speaker.user)
        }
    };
    group.talkers.iter().any(is_it) || (is_member && is_here)
}
