//! Calls as the API shows them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use super::registry::{Entry, Registry};
use crate::floor::{Call, Role};
use crate::session::{CallSpec, QueueEntry, TalkerEntry};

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
}

/// Calls in the order of their names.
#[skip_serializing_none]
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Page {
    pub calls: Vec<Summary>,
    /// Present if there are more: the `after` of the next page.
    pub next: Option<Arc<str>>,
}

pub async fn page(registry: &Registry, after: Option<&str>, limit: usize) -> Page {
    let mut ids = registry.ids();
    ids.retain(|id| after.is_none_or(|after| **id > *after));
    ids.sort_unstable();
    let next = (ids.len() > limit).then(|| ids[limit - 1].clone());
    let mut calls = Vec::new();
    for id in ids.into_iter().take(limit) {
        if let Some(entry) = registry.lock(&id).await.entry.as_ref() {
            calls.push(summary(id, entry).await);
        }
    }
    Page { calls, next }
}

pub async fn call(id: &str, Entry { call, handle }: &Entry) -> CallSpec {
    let ((role, lost, talkers, queue), is_aggregating) =
        handle.run(|call, _| (state(call.floor()), call.floor().is_aggregating())).await;
    CallSpec {
        id: Some(id.into()),
        role: Some(role),
        controller: call.legs.controller().map(|placed| placed.view().into()),
        participants: call.legs.participants().map(|placed| placed.view()).collect(),
        bearer: call.legs.bearer().map(|placed| placed.view().into()),
        talkers: Some(talkers),
        queue: Some(queue),
        partner_lost: Some(lost),
        aggregating: call.legs.controller().map(|_| is_aggregating),
        ..call.policy.clone()
    }
}

async fn summary(id: Arc<str>, Entry { call, handle }: &Entry) -> Summary {
    let (role, partner_lost, talkers, queue) = handle.run(|call, _| state(call.floor())).await;
    Summary {
        id,
        role,
        group: call.policy.group.clone(),
        partner: call.legs.controller().map(|_| call.partner().into()),
        partner_lost,
        participant_count: call.legs.participants().len(),
        talkers,
        queue_length: queue.len(),
    }
}

fn state(call: &Call) -> (Role, bool, Vec<TalkerEntry>, Vec<QueueEntry>) {
    let via = |references: &[u32]| (!references.is_empty()).then(|| references.to_vec());
    let talkers = call.talkers().map(|talker| TalkerEntry {
        participant: talker.request.name.clone(),
        via: via(talker.path().references()),
        overriding: talker.overriding.then_some(true),
    });
    let queue = call.queue().map(|request| QueueEntry {
        participant: request.name.clone(),
        via: via(request.path.references()),
        priority: request.told().map_or(request.priority, |(_, priority)| priority),
        position: request.told().map(|(position, _)| position).filter(|_| call.role() == Role::NonControlling),
    });
    (call.role(), call.is_partner_lost(), talkers.collect(), queue.collect())
}
