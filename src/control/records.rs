//! A call's plan as it is stored, and back.

use std::collections::HashMap;
use std::sync::Arc;

use super::Error;
use super::call::PlacedCall;
use crate::config::Config;
use crate::floor::{Leg, Reference};
use crate::session::Invalid;
use crate::store::{CallRecord, Changes, LegRecord, StoredCall};
use crate::transport::leg::{PlacedLeg, Remote};
use crate::transport::placement::Supply;

impl PlacedCall {
    pub fn record(&self) -> CallRecord {
        CallRecord {
            policy: self.policy.clone(),
            standing: self.standing.clone(),
            ssrc: self.ssrc,
            reference: self.reference.0,
            merged_in: self.merged_in,
            superseded: self.superseded.clone(),
            order: self.order,
            listed: self.participants.values().filter_map(|link| Some(link.leg.reference()?.0)).collect(),
        }
    }

    /// What makes the store hold this plan in place of an `earlier` one.
    pub fn changes(&self, id: &str, earlier: Option<&Self>) -> Changes {
        let mut changes = Changes::default();
        let record = Some(self.record()).filter(|record| earlier.is_none_or(|earlier| earlier.record() != *record));
        if let Some(record) = &record {
            changes.call(id, Some(record));
        }
        let mut stored: HashMap<Leg, &Arc<PlacedLeg>> =
            earlier.iter().flat_map(|plan| plan.links()).map(|link| (link.leg, link)).collect();
        for link in self.links() {
            if stored.remove(&link.leg).is_none_or(|stored| !Arc::ptr_eq(stored, link)) {
                changes.leg(id, link.leg, Some(&link.record()));
            }
        }
        stored.into_keys().for_each(|leg| changes.leg(id, leg, None));
        changes
    }

    /// The plan of a stored call, on the ports that it had.
    pub fn restored(stored: &StoredCall, supply: &Supply) -> Result<Self, Error> {
        let CallRecord { policy, standing, ssrc, reference, merged_in, superseded, order, listed } = &stored.record;
        let mut plan = Self::empty(policy.clone(), *ssrc, Reference(*reference), *order);
        (plan.standing, plan.merged_in, plan.superseded) = (standing.clone(), *merged_in, superseded.clone());
        let places: HashMap<u32, usize> = listed.iter().copied().zip(0..).collect();
        let mut legs: Vec<_> = stored.legs.iter().collect();
        legs.sort_by_cached_key(|(leg, record)| {
            (leg.reference().and_then(|reference| places.get(&reference.0)).unwrap_or(&usize::MAX), record.joined)
        });
        for (leg, record) in legs {
            plan.put(plan.restored_link(*leg, record, supply)?);
        }
        Ok(plan)
    }

    fn restored_link(&self, leg: Leg, record: &LegRecord, supply: &Supply) -> Result<Arc<PlacedLeg>, Error> {
        let LegRecord { spec, ports, own, session, joined } = record;
        let remote = Remote::new(leg, spec, session.as_ref().map(|session| &session.negotiated));
        let ports = self.placement.choose(remote, Some(*ports), None, supply)?;
        let wiring = supply.loops.wire(supply.call, remote, &ports).map_err(|(_, why)| Invalid::new("", why))?;
        let (spec, session, granted) = (spec.clone(), session.clone(), false.into());
        let (own, joined) = (*own, *joined);
        Ok(Arc::new(PlacedLeg {
            leg,
            spec,
            ports,
            own,
            joined,
            session,
            implicit_request: None,
            granted,
            _wiring: wiring,
        }))
    }
}

impl PlacedLeg {
    pub fn record(&self) -> LegRecord {
        let ports = (self.ports.media, self.ports.floor);
        LegRecord { spec: self.spec.clone(), ports, own: self.own, session: self.session.clone(), joined: self.joined }
    }
}

/// Why a stored leg may not be served now, as after `allow` has been narrowed.
pub fn objection(leg: Leg, record: &LegRecord, config: &Config) -> Option<String> {
    if record.spec.srtcp.as_ref().is_some_and(|srtcp| !matches!(srtcp.master(), Ok(Some(_)))) {
        return Some("its key cannot be read".into());
    }
    let remote = Remote::new(leg, &record.spec, record.session.as_ref().map(|session| &session.negotiated));
    remote.declared().find_map(|(_, address)| config.side(leg.into()).objection(address, leg.into()))
}

/// What deletes a call that has these legs. Its floor goes afterwards, behind all that is on its way to the store.
pub fn deletion(id: &str, legs: impl Iterator<Item = Leg>) -> Changes {
    let mut changes = Changes::default();
    changes.call(id, None);
    legs.for_each(|leg| changes.leg(id, leg, None));
    changes
}
