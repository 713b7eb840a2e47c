//! Calls as the API shows them.

use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use super::call::{PlacedCall, partner_of};
use super::registry::{Entry, Registry, Stranded};
use crate::floor::{Call, Leg, Role};
use crate::session::{CallBody, Owner, QueueEntry, TalkerEntry};
use crate::store::CallOwner;
use crate::worker::RunningCall;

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
    pub queue_length: usize,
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

pub async fn page(registry: &Registry, after: Option<&str>, limit: usize) -> Page {
    let mut ids = registry.ids();
    ids.extend(registry.stranded.iter().map(|call| call.key().clone()));
    ids.retain(|id| after.is_none_or(|after| **id > *after));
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
    let ((role, lost, talkers, queue), is_aggregating, hosted) = handle
        .run(|call, step| {
            (
                state(call.floor(), step.now),
                call.floor().status().is_aggregating,
                hosted(call),
            )
        })
        .await;
    let lost_participants = Vec::from_iter(
        hosted
            .into_iter()
            .filter(|it| it.lost)
            .map(|it| it.participant),
    );
    CallBody {
        id: Some(id.into()),
        role: Some(role),
        owner: match call.record.owner {
            CallOwner::Api => None,
            CallOwner::Configuration(_) => Some(Owner::Configuration),
            CallOwner::Sip => Some(Owner::Sip),
        },
        talkers: Some(talkers),
        queue: Some(queue),
        partner_lost: Some(lost),
        lost_participants: (!lost_participants.is_empty()).then_some(lost_participants),
        aggregating: call.legs.controller().map(|_| is_aggregating),
        ..set_up(call)
    }
}

/// The call without what happens on its floor.
pub fn set_up(call: &PlacedCall) -> CallBody {
    call.with_legs(|placed| call.view_of(placed))
}

async fn summary(id: Arc<str>, Entry { call, handle }: &Entry) -> Summary {
    let ((role, partner_lost, talkers, queue), hosted) = handle
        .run(|call, step| (state(call.floor(), step.now), hosted(call)))
        .await;
    Summary {
        id,
        role,
        group: call.record.policy.group().map(String::from),
        partner: call.legs.controller().map(|_| call.partner().into()),
        partner_lost,
        participant_count: call.legs.participants().len(),
        talkers,
        queue_length: queue.len(),
        hosted,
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

fn state(call: &Call, now: Instant) -> (Role, bool, Vec<TalkerEntry>, Vec<QueueEntry>) {
    let (status, view) = (call.status(), call.view(now));
    let via = |references: Vec<u32>| (!references.is_empty()).then_some(references);
    let talkers = view.talkers.into_iter().map(|talker| TalkerEntry {
        participant: talker.participant,
        via: via(talker.via),
        overriding: talker.overriding.then_some(true),
    });
    let queue = view.queue.into_iter().map(|waiter| QueueEntry {
        participant: waiter.participant,
        via: via(waiter.via),
        priority: waiter.priority,
        position: waiter
            .position
            .filter(|_| status.role == Role::NonControlling),
    });
    (
        status.role,
        status.is_partner_lost,
        talkers.collect(),
        queue.collect(),
    )
}
