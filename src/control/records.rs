//! A call's set-up as it is stored, and back.

use std::collections::HashMap;

use super::call::PlacedCall;
use super::error::Error;
use super::legs::Legs;
use crate::config::Config;
use crate::floor::{Leg, Reference};
use crate::store::{Changes, LegRecord, StoredCall};
use crate::transport::leg::PlacedLeg;
use crate::transport::placement::Supply;
use crate::transport::remote::Remote;

pub fn of_leg(call: &PlacedCall, placed: &PlacedLeg) -> LegRecord {
    LegRecord {
        setup: placed.setup.clone(),
        ports: (placed.ports.media, placed.ports.floor),
        own: placed.own,
        session: placed.session.clone(),
        joined: placed.joined,
        dialog: call.dialogs.get(&placed.leg).cloned(),
    }
}

/// What deletes a call that has these legs. Its floor goes afterwards, behind all that is on its way to the store.
pub fn deletion(id: &str, legs: impl Iterator<Item = Leg>) -> Changes {
    let mut changes = Changes::default();
    changes.call(id, None);
    for leg in legs {
        changes.leg(id, leg, None);
    }
    changes
}

/// A stored call, on the ports that it had.
pub fn restored(stored: &StoredCall, supply: &Supply) -> Result<PlacedCall, Error> {
    let record = stored.record.clone();
    let places: HashMap<u32, usize> = record.listed.iter().copied().zip(0..).collect();
    let mut in_order: Vec<_> = stored.legs.iter().collect();
    in_order.sort_by_cached_key(|(leg, record)| {
        let place = leg
            .reference()
            .and_then(|Reference(reference)| places.get(&reference));
        (place.unwrap_or(&usize::MAX), record.joined)
    });
    let mut legs = Legs::new(Reference(record.reference), stored.legs.len());
    let mut dialogs = HashMap::new();
    for (leg, record) in in_order {
        legs.restore(*leg, record, supply)?;
        if let Some(dialog) = &record.dialog {
            dialogs.insert(*leg, dialog.clone());
        }
    }
    Ok(PlacedCall {
        record,
        legs,
        dialogs,
    })
}

/// Why a stored leg may not be served now, as after `allow` has been narrowed.
pub fn objection(leg: Leg, record: &LegRecord, config: &Config) -> Option<String> {
    let terms = record.session.as_ref().map(|session| &session.negotiated);
    let options = record.setup.options();
    let declared = Remote::new(leg, &record.setup, terms)
        .declared()
        .map(|(_, address)| address);
    let mut addresses = declared.chain(options.mapping().map(|mapping| mapping.control));
    addresses.find_map(|address| config.objection(&record.setup, address))
}
