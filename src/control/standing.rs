//! Standing calls: those that the configuration declares.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::{Error, Node};
use crate::config::Side;
use crate::session::CallSpec;

/// A side, and a media and a floor control port on it.
type PortSet = (Side, u16, u16);

fn fixed_ports(call: &CallSpec) -> impl Iterator<Item = PortSet> {
    call.legs().filter_map(|(_, kind, leg)| {
        Some((kind.into(), leg.relay.as_ref()?.media.port(), leg.relay.as_ref()?.floor.port()))
    })
}

impl Node {
    /// Makes the standing calls those of `wanted`, and touches no call whose table has not changed. A standby only
    /// notes them, for when it takes over.
    ///
    /// After an error nothing has changed. What could not be foreseen, such as a full disk, is listed instead.
    pub async fn set_standing_calls(&self, wanted: Vec<CallSpec>) -> Result<Vec<Error>, Error> {
        let mut standing = self.standing_calls.lock().await;
        let failures = self.match_standing_calls(&wanted, true).await?;
        *standing = wanted;
        Ok(failures)
    }

    /// Starts as many as it can, and says why the others failed.
    pub(super) async fn start_standing_calls(&self) -> Vec<Error> {
        self.match_standing_calls(&self.standing_calls.lock().await, false).await.unwrap_or_else(|error| vec![error])
    }

    async fn match_standing_calls(&self, wanted: &[CallSpec], rehearses: bool) -> Result<Vec<Error>, Error> {
        if !self.is_serving() {
            return Ok(Vec::new());
        }
        let wanted: HashMap<Arc<str>, &CallSpec> =
            wanted.iter().map(|call| (call.id.clone().unwrap_or_default(), call)).collect();
        let claimed: HashMap<PortSet, &str> =
            wanted.iter().flat_map(|(id, call)| fixed_ports(call).map(|set| (set, &**id))).collect();
        let (mut ending, mut unchanged, mut freed) = (Vec::new(), HashSet::new(), HashSet::new());
        for id in self.ids() {
            let locked = self.lock(&id).await;
            let Some(plan) = locked.entry.as_ref().map(|entry| &entry.plan) else { continue };
            let table = wanted.get(&id).copied();
            if plan.standing.as_deref() == table {
                unchanged.insert(id);
                continue;
            }
            let sets = || plan.links().map(|link| (link.ports.side, link.ports.media, link.ports.floor));
            freed.extend(sets());
            // A call starts anew if its table gains or loses the controller, or if another is to have its ports.
            let had_controller = plan.controller.is_some() && !plan.merged_in;
            let is_in_the_way = sets().any(|set| claimed.get(&set).is_some_and(|other| **other != *id));
            if is_in_the_way || table.is_none_or(|table| table.controller.is_some() != had_controller) {
                ending.push(id);
            }
        }
        for call in self.stranded.iter().filter(|call| call.table().is_some()) {
            match wanted.get(call.key()).copied() {
                None => ending.push(call.key().clone()),
                table if table == call.table() => _ = unchanged.insert(call.key().clone()),
                Some(_) => {}
            }
        }
        let mut changed: Vec<_> = wanted.iter().filter(|(id, _)| !unchanged.contains(*id)).collect();
        for (id, call) in changed.iter().filter(|_| rehearses) {
            self.rehearse(call, &freed).map_err(|error| error.of_standing_call(id))?;
        }

        let mut failures = Vec::new();
        for id in ending {
            failures.extend(self.end_call(&id, "configuration").await.err().map(|error| error.of_standing_call(&id)));
        }
        // Those with fixed ports go first, so that no other is given them.
        changed.sort_by_key(|&(id, call)| (fixed_ports(call).next().is_none(), id));
        for (id, &call) in changed {
            failures.extend(self.put(id, call.clone(), true).await.err().map(|error| error.of_standing_call(id)));
        }
        Ok(failures)
    }

    /// Whether a standing call would be taken, once the `freed` sets of ports are free.
    fn rehearse(&self, call: &CallSpec, freed: &HashSet<PortSet>) -> Result<(), Error> {
        self.config.check_call(call)?;
        let mut needed = fixed_ports(call).filter(|set| !freed.contains(set));
        needed
            .try_for_each(|(side, media, floor)| self.pools[side as usize].try_fixed(media, floor))
            .map_err(Error::from)
    }
}
