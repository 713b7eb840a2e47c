//! Bringing stored calls back, and putting running ones aside for whoever serves next.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::{self, FuturesUnordered};
use tokio::time::Instant;
use tracing::{error, info, warn};

use super::calls::Calls;
use super::change::{Author, Change};
use super::facilities::Facilities;
use super::records::objection;
use super::registry::{Entry, Stranded};
use super::standby::{Prepared, Standby};
use crate::store::{Changes, Contents, Saved, StoredCall};

/// So many calls are on their way to the workers at a time.
const AT_ONCE: usize = 128;

/// Runs the calls that the store holds.
pub async fn restore(calls: &Calls, contents: Contents, mut standby: Standby) {
    let Calls {
        facilities,
        registry,
        ..
    } = calls;
    let Contents {
        calls: mut stored,
        unchanged,
        indices,
        leftovers: mut changes,
        damaged,
        ..
    } = contents;
    damaged
        .iter()
        .for_each(|record| error!(record, "a call is lost, because a record cannot be read"));
    standby.keep_only(&unchanged).await;
    let mut ready = standby.0;
    indices
        .iter()
        .for_each(|earlier| facilities.indices.skip(earlier));
    let has_keys = || {
        let prepared = ready
            .values()
            .flat_map(|prepared| prepared.call.legs.iter())
            .map(|placed| &placed.setup);
        let others = stored
            .iter()
            .flat_map(|call| &call.legs)
            .map(|(_, record)| &record.setup);
        prepared
            .chain(others)
            .any(|leg| leg.srtcp().or(leg.control_srtcp()).is_some())
    };
    facilities.indices.recycle_unless(has_keys);
    for call in &mut stored {
        leave_out_forbidden_legs(call, facilities, &mut changes);
        call.upgrade(&mut changes);
        call.skip_sequence_numbers();
        changes.floor(&call.id, Some(&call.floor));
    }
    // Calls in which someone talks or waits start first.
    stored.sort_by_cached_key(|call| call.floor.snapshot.is_quiet());

    // What has been skipped is stored before anything is sent. Ports are opened meanwhile.
    let reservation = facilities.indices.propose();
    changes.indices(&reservation);
    let prepare = |mut stored: StoredCall| {
        if let Some(mut prepared) = ready.remove(&stored.id) {
            prepared.latches.append(&mut stored.latches);
            return Some((stored.id, Box::new(prepared), stored.floor));
        }
        match Prepared::new(&stored, facilities) {
            Ok(prepared) => Some((stored.id, prepared.into(), stored.floor)),
            Err(cause) => {
                error!(call = &*stored.id, %cause, "cannot restore a call yet");
                registry.stranded.insert(
                    stored.id.clone(),
                    Stranded {
                        stored,
                        cause,
                        since: Instant::now(),
                    },
                );
                None
            }
        }
    };
    let prepare = async { stored.into_iter().filter_map(prepare).collect::<Vec<_>>() };
    let (saved, prepared) = tokio::join!(biased; facilities.store.commit(changes), prepare);
    match saved {
        Ok(Saved::Now) => facilities.indices.confirm(&reservation),
        _ => facilities.indices.inherit(&indices.unwrap_or(reservation)),
    }
    let start = async |(id, prepared, floor): (Arc<str>, Box<Prepared>, _)| {
        let mut locked = registry.lock(&id).await;
        calls.invitations.note(&id, prepared.call.legs.iter());
        *locked.entry = Some(prepared.resume(&id, floor, facilities).await);
    };
    stream::iter(prepared)
        .for_each_concurrent(AT_ONCE, start)
        .await;
    count_stranded(calls);
}

fn leave_out_forbidden_legs(call: &mut StoredCall, facilities: &Facilities, changes: &mut Changes) {
    call.legs.retain(|(leg, record)| {
        let Some(cause) = objection(*leg, record, &facilities.config) else {
            return true;
        };
        error!(
            call = &*call.id,
            leg = record.setup.id(),
            cause,
            "a stored leg is left out"
        );
        changes.leg(&call.id, *leg, None);
        false
    });
}

/// Tries each stranded call again, and ends it once it has waited for as long as it might be silent.
pub async fn retry_stranded(calls: &Calls) {
    let Calls {
        facilities,
        registry,
        ..
    } = calls;
    let ids: Vec<Arc<str>> = registry
        .stranded
        .iter()
        .map(|call| call.key().clone())
        .collect();
    for id in ids {
        tokio::task::yield_now().await;
        let mut locked = registry.lock(&id).await;
        let Some((_, mut stranded)) = registry.stranded.remove(&id) else {
            continue;
        };
        match Prepared::new(&stranded.stored, facilities) {
            Ok(prepared) => {
                info!(call = &*id, "call restored");
                calls.invitations.note(&id, prepared.call.legs.iter());
                if prepared.call.concerns_sip() {
                    calls.changed.note(&id);
                }
                *locked.entry = Some(
                    prepared
                        .resume(&id, stranded.stored.floor, facilities)
                        .await,
                );
                continue;
            }
            Err(cause) => stranded.cause = cause,
        }
        let limit = facilities.config.idle_limit(&stranded.stored.record.policy);
        let is_forgotten = limit.is_some_and(|limit| stranded.since.elapsed() >= limit);
        registry.stranded.insert(id.clone(), stranded);
        if is_forgotten
            && let Err(cause) = Change::new(calls, locked)
                .end("idle", Author::Operator)
                .await
        {
            warn!(call = &*id, %cause, "cannot end an idle call");
        }
    }
    count_stranded(calls);
}

fn count_stranded(calls: &Calls) {
    calls
        .facilities
        .metrics
        .state
        .stranded_calls
        .set(calls.registry.stranded.len() as i64);
}

/// Stops every call without a word to its peers, and stores each floor exactly as it is.
pub async fn suspend(calls: &Calls) {
    let Calls {
        facilities,
        registry,
        ..
    } = calls;
    let stop = async |id: Arc<str>| {
        let Entry { call, handle } = registry.lock(&id).await.entry.take()?;
        let (floor, dormant) = handle.suspend().await;
        Some((floor, (dormant, call)))
    };
    let stopped: Vec<_> = registry
        .ids()
        .into_iter()
        .map(stop)
        .collect::<FuturesUnordered<_>>()
        .collect()
        .await;
    let (floors, stopped): (Vec<_>, Vec<_>) = stopped.into_iter().flatten().unzip();
    let mut changes = calls.unsaved.take_all();
    floors.into_iter().for_each(|store| store(&mut changes));
    changes.indices(&facilities.indices.close());
    if let Err(cause) = facilities.store.commit(changes).await {
        warn!(
            cause = cause.to_string(),
            "the last state of the floor is not stored"
        );
    }
    facilities.store.stand_down().await;
    // Closing thousands of ports takes a while, so that comes after the successor has been let in.
    for (dormant, _) in stopped {
        dormant.discard().await;
    }
    registry.stranded.clear();
    count_stranded(calls);
}
