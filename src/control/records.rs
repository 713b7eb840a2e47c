//! A call's set-up as it is stored, and back.

use std::collections::HashMap;
use std::sync::Arc;

use super::call::PlacedCall;
use super::error::Error;
use super::legs::Legs;
use crate::config::Config;
use crate::floor::{Leg, Reference};
use crate::store::{CallRecord, Changes, LegRecord, StoredCall};
use crate::transport::leg::PlacedLeg;
use crate::transport::placement::Supply;
use crate::transport::remote::Remote;

pub fn of_call(call: &PlacedCall) -> CallRecord {
    CallRecord {
        policy: call.policy.clone(),
        standing: call.standing.clone(),
        ssrc: call.ssrc,
        reference: call.reference.0,
        merged_in: call.merged_in,
        superseded: call.superseded.clone(),
        order: call.order,
        listed: call
            .legs
            .participants()
            .filter_map(|placed| Some(placed.leg.reference()?.0))
            .collect(),
    }
}

pub fn of_leg(
    PlacedLeg {
        setup,
        ports,
        own,
        session,
        joined,
        ..
    }: &PlacedLeg,
) -> LegRecord {
    LegRecord {
        spec: setup.clone(),
        ports: (ports.media, ports.floor),
        own: *own,
        session: session.clone(),
        joined: *joined,
    }
}

/// What makes the store hold this call in place of an `earlier` one.
pub fn changes(id: &str, call: &PlacedCall, earlier: Option<&PlacedCall>) -> Changes {
    let (record, mut changes) = (of_call(call), Changes::default());
    if earlier.is_none_or(|earlier| of_call(earlier) != record) {
        changes.call(id, Some(&record));
    }
    let mut stored: HashMap<Leg, _> = earlier
        .iter()
        .flat_map(|earlier| earlier.legs.iter())
        .map(|placed| (placed.leg, placed))
        .collect();
    for placed in call.legs.iter() {
        if stored
            .remove(&placed.leg)
            .is_none_or(|stored| !Arc::ptr_eq(stored, placed))
        {
            changes.leg(id, placed.leg, Some(&of_leg(placed)));
        }
    }
    stored
        .into_keys()
        .for_each(|leg| changes.leg(id, leg, None));
    changes
}

/// What deletes a call that has these legs. Its floor goes afterwards, behind all that is on its way to the store.
pub fn deletion(id: &str, legs: impl Iterator<Item = Leg>) -> Changes {
    let mut changes = Changes::default();
    changes.call(id, None);
    legs.for_each(|leg| changes.leg(id, leg, None));
    changes
}

/// A stored call, on the ports that it had.
pub fn restored(stored: &StoredCall, supply: &Supply) -> Result<PlacedCall, Error> {
    let CallRecord {
        policy,
        standing,
        ssrc,
        reference,
        merged_in,
        superseded,
        order,
        listed,
    } = stored.record.clone();
    let (reference, places) = (
        Reference(reference),
        listed.into_iter().zip(0..).collect::<HashMap<u32, usize>>(),
    );
    let mut in_order: Vec<_> = stored.legs.iter().collect();
    in_order.sort_by_cached_key(|(leg, record)| {
        (
            leg.reference()
                .and_then(|reference| places.get(&{ reference.0 }))
                .unwrap_or(&usize::MAX),
            record.joined,
        )
    });
    let mut legs = Legs::new(reference, stored.legs.len());
    in_order
        .into_iter()
        .try_for_each(|(leg, record)| legs.restore(*leg, record, supply))?;
    Ok(PlacedCall {
        policy,
        standing,
        ssrc,
        reference,
        merged_in,
        superseded,
        order,
        legs,
    })
}

/// Why a stored leg may not be served now, as after `allow` has been narrowed.
pub fn objection(leg: Leg, record: &LegRecord, config: &Config) -> Option<String> {
    let mut keys = record
        .spec
        .srtcp()
        .into_iter()
        .chain(record.spec.control_srtcp());
    if keys.any(|srtcp| !matches!(srtcp.master(), Ok(Some(_)))) {
        return Some("its key cannot be read".into());
    }
    let remote = Remote::new(
        leg,
        &record.spec,
        record.session.as_ref().map(|session| &session.negotiated),
    );
    let mut addresses = remote
        .declared()
        .map(|(_, address)| address)
        .chain(record.spec.options().control);
    addresses.find_map(|address| config.side(leg.into()).objection(address, leg.into()))
}
