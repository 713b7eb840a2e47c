//! Calls as the API shows them.

use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use super::call::{PlacedCall, partner_of};
use super::registry::{Entry, Registry, Stranded};
use crate::floor::{CallType, Leg, Role};
use crate::session::{
    CallBody, DropEntry, GuestEntry, Owner, QueueEntry, RemoteTalkerEntry, TalkerEntry,
};
use crate::store::CallOwner;
use crate::worker::RunningCall;

/// So many of a call's queue are in its summary.
const QUEUE_SHOWN: usize = 10;

/// One call in a list.
#[skip_serializing_none]
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Summary {
    pub id: Arc<str>,
    pub role: Role,
    pub group: Option<String>,
    /// Absent for a call that has no controller.
    pub partner: Option<String>,
    pub partner_lost: bool,
    pub participant_count: usize,
    pub talkers: Vec<TalkerEntry>,
    /// The controller's own users who talk. Absent if none does.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub remote_talkers: Vec<RemoteTalkerEntry>,
    pub queue_length: usize,
    /// The first ten in the queue. Absent if it is empty.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub queue: Vec<QueueEntry>,
    /// Present if the call's type is an emergency or an imminent peril, or an emergency talks or waits.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub emergency: bool,
    /// Those who speak or listen through the API. Absent if nobody does.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub guests: Vec<GuestEntry>,
    /// What has been dropped lately that somebody may miss. Absent if nothing has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub drops: Vec<DropEntry>,
    /// The participants on the partner side. Absent if there are none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosted: Vec<HostedPartner>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct HostedPartner {
    pub participant: Arc<str>,
    pub partner: String,
    /// It has stopped answering its heartbeat.
    pub lost: bool,
}

/// A stored call that is silent, because its ports cannot be opened. It runs again as soon as they can.
#[skip_serializing_none]
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct StrandedCall {
    pub id: Arc<str>,
    pub group: Option<String>,
    /// Absent for a call that has no controller.
    pub partner: Option<String>,
    pub participant_count: usize,
    /// Why the last attempt failed.
    pub cause: String,
}

/// Calls in the order of their names.
#[skip_serializing_none]
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Page {
    pub calls: Vec<Summary>,
    /// Absent if there are none. They count towards the page's `limit`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stranded: Vec<StrandedCall>,
    /// Present if there are more: the `after` of the next page.
    pub next: Option<Arc<str>>,
}

pub async fn page(
    registry: &Registry,
    only: Option<&str>,
    after: Option<&str>,
    limit: usize,
) -> Page {
    let mut ids = registry.ids();
    ids.extend(registry.stranded.iter().map(|call| call.key().clone()));
    ids.retain(|id| after.is_none_or(|after| **id > *after));
    ids.retain(|id| only.is_none_or(|only| **id == *only));
    ids.sort_unstable();
    ids.dedup();
    let next = (ids.len() > limit).then(|| ids[limit - 1].clone());
    let (mut calls, mut stranded) = (Vec::new(), Vec::new());
    for id in ids.into_iter().take(limit) {
        if let Some(entry) = registry.lock(&id).await.entry.as_ref() {
            calls.push(summary(id, entry).await);
        } else {
            stranded.extend(registry.stranded.get(&id).map(|call| stranded_call(&call)));
        }
    }
    Page {
        calls,
        stranded,
        next,
    }
}

pub async fn call(id: &str, Entry { call, handle }: &Entry) -> CallBody {
    let activity = handle.run(|call, step| Activity::of(call, step.now)).await;
    let lost = activity.hosted.into_iter().filter(|it| it.lost);
    CallBody {
        id: Some(id.into()),
        role: Some(activity.role),
        owner: match call.record.owner {
            CallOwner::Api => None,
            CallOwner::Configuration(_) => Some(Owner::Configuration),
            CallOwner::Sip => Some(Owner::Sip),
        },
        talkers: Some(activity.talkers),
        remote_talkers: unless_empty(activity.remote_talkers),
        guests: unless_empty(activity.guests),
        drops: unless_empty(activity.drops),
        queue: Some(activity.queue),
        partner_lost: Some(activity.is_partner_lost),
        lost_participants: unless_empty(lost.map(|it| it.participant).collect()),
        aggregating: call.legs.controller().map(|_| activity.is_aggregating),
        ..set_up(call)
    }
}

/// The call without what happens on its floor.
pub fn set_up(call: &PlacedCall) -> CallBody {
    call.with_legs(|placed| call.view_of(placed))
}

async fn summary(id: Arc<str>, Entry { call, handle }: &Entry) -> Summary {
    let mut activity = handle.run(|call, step| Activity::of(call, step.now)).await;
    let is_emergency_call = matches!(
        call.record.policy.call_type(),
        CallType::Emergency | CallType::ImminentPeril
    );
    let emergency = is_emergency_call || activity.has_emergency();
    let queue_length = activity.queue.len();
    activity.queue.truncate(QUEUE_SHOWN);
    Summary {
        id,
        role: activity.role,
        group: call.record.policy.group().map(String::from),
        partner: call.legs.controller().map(|_| call.partner().into()),
        partner_lost: activity.is_partner_lost,
        participant_count: call.legs.participants().len() + activity.guests.len(),
        talkers: activity.talkers,
        remote_talkers: activity.remote_talkers,
        queue_length,
        queue: activity.queue,
        emergency,
        guests: activity.guests,
        drops: activity.drops,
        hosted: activity.hosted,
    }
}

fn hosted(call: &RunningCall) -> Vec<HostedPartner> {
    let mut partners = Vec::new();
    for (placed, lost) in call.hosted_partners() {
        partners.push(HostedPartner {
            participant: placed.setup.id().into(),
            partner: partner_of(&placed.setup).into(),
            lost,
        });
    }
    partners.sort_by(|one, other| one.participant.cmp(&other.participant));
    partners
}

fn stranded_call(Stranded { stored, cause, .. }: &Stranded) -> StrandedCall {
    let controller = stored.legs.iter().find(|(leg, _)| *leg == Leg::Controller);
    StrandedCall {
        id: stored.id.clone(),
        group: stored.record.policy.group().map(String::from),
        partner: controller.map(|(_, leg)| partner_of(&leg.setup).into()),
        participant_count: stored
            .legs
            .iter()
            .filter(|(leg, _)| leg.reference().is_some())
            .count(),
        cause: cause.to_string(),
    }
}

/// What goes on in a call, as its worker has it.
struct Activity {
    role: Role,
    is_partner_lost: bool,
    is_aggregating: bool,
    talkers: Vec<TalkerEntry>,
    remote_talkers: Vec<RemoteTalkerEntry>,
    queue: Vec<QueueEntry>,
    guests: Vec<GuestEntry>,
    drops: Vec<DropEntry>,
    hosted: Vec<HostedPartner>,
}

impl Activity {
    fn of(call: &RunningCall, now: Instant) -> Self {
        let (status, view) = (call.floor().status(), call.floor().view(now));
        // A participant's own user is on its leg.
        let behind = |via: &[u32], user: Option<String>| if via.is_empty() { None } else { user };
        let talkers = view.talkers.into_iter().map(|talker| TalkerEntry {
            participant: talker.participant,
            via_user: behind(&talker.via, talker.user),
            via: unless_empty(talker.via),
            overriding: talker.overriding.then_some(true),
            emergency: talker.is_emergency.then_some(true),
        });
        let remote_talkers = call
            .remote_talkers()
            .iter()
            .map(|talker| RemoteTalkerEntry {
                user: talker.user.clone(),
                functional_alias: talker.alias.clone(),
                ssrc: talker.ssrc,
                emergency: view.announces_emergency.then_some(true),
            });
        let queue = view.queue.into_iter().map(|waiter| QueueEntry {
            participant: waiter.participant,
            via_user: behind(&waiter.via, waiter.user),
            via: unless_empty(waiter.via),
            priority: waiter.priority,
            position: match status.role {
                Role::NonControlling => waiter.position,
                Role::Controlling => None,
            },
            emergency: waiter.is_emergency.then_some(true),
        });
        Self {
            role: status.role,
            is_partner_lost: status.is_partner_lost,
            is_aggregating: status.is_aggregating,
            talkers: talkers.collect(),
            remote_talkers: remote_talkers.collect(),
            queue: queue.collect(),
            guests: call.guests(),
            drops: call.drops(now),
            hosted: hosted(call),
        }
    }

    fn has_emergency(&self) -> bool {
        self.talkers.iter().any(|it| it.emergency.is_some())
            || self.remote_talkers.iter().any(|it| it.emergency.is_some())
            || self.queue.iter().any(|it| it.emergency.is_some())
    }
}

fn unless_empty<T>(list: Vec<T>) -> Option<Vec<T>> {
    (!list.is_empty()).then_some(list)
}
