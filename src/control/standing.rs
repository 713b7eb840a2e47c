//! Standing calls: those that the configuration declares.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::call_requests::CallRequests;
use super::calls::Calls;
use super::error::Error;
use super::facilities::Facilities;
use crate::config::Side;
use crate::session::{CallBody, LegBody, carry_over};

/// What a reload would do to one call.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct PlannedChange {
    pub call: Arc<str>,
    pub action: Action,
    /// What an edit changes, by name and never by value.
    pub changes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Create,
    Edit,
    /// The call is not a standing one yet, and takes its table's keys and legs.
    Replace,
    /// It is ended and created again. Participants that were set up by SDP are lost.
    Recreate,
    End,
}

/// A side, and a media and a floor control port on it.
type PortSet = (Side, u16, u16);

fn fixed_ports(call: &CallBody) -> impl Iterator<Item = PortSet> {
    call.legs().filter_map(|(_, kind, leg)| {
        Some((
            leg.side(kind),
            leg.relay.as_ref()?.media.port(),
            leg.relay.as_ref()?.floor.port(),
        ))
    })
}

/// Makes the standing calls those of `wanted`, and touches no call whose table has not changed.
///
/// If it `rehearses`, nothing has changed after an error. What could not be foreseen, such as a full disk, is listed.
pub async fn bring_in_line(
    calls: &Calls,
    wanted: &[CallBody],
    rehearses: bool,
) -> Result<Vec<Error>, Error> {
    if !calls.readiness.is_serving() {
        return Ok(Vec::new());
    }
    let Plan {
        ending,
        mut changed,
        mut earlier,
    } = plan(calls, wanted, rehearses).await?;
    let mut failures = Vec::new();
    for id in ending {
        failures.extend(
            calls
                .end(&id, "configuration")
                .await
                .err()
                .map(|error| error.of_standing_call(&id)),
        );
    }
    // Those with fixed ports go first, so that no other is given them.
    changed.sort_by_cached_key(|(id, call)| (fixed_ports(call).next().is_none(), id.clone()));
    for (id, call) in &changed {
        let first = earlier.remove(id).map(|earlier| earlier.carried_into(call));
        failures.extend(
            CallRequests { calls, id }
                .put_standing(call, first)
                .await
                .err()
                .map(|error| error.of_standing_call(id)),
        );
    }
    Ok(failures)
}

/// What [`bring_in_line`] would do, in the order of the calls' names.
pub async fn preview(calls: &Calls, wanted: &[CallBody]) -> Result<Vec<PlannedChange>, Error> {
    calls.facilities.config.check_standing_calls(wanted)?;
    let Plan {
        ending, changed, ..
    } = plan(calls, wanted, true).await?;
    let mut planned = BTreeMap::new();
    for id in ending {
        planned.insert(id, (Action::End, Vec::new()));
    }
    for (id, table) in changed {
        let locked = calls.registry.lock(&id).await;
        let outcome = match locked.entry.as_ref().map(|entry| &entry.call) {
            None => (Action::Create, Vec::new()),
            Some(_) if planned.contains_key(&id) => (Action::Recreate, Vec::new()),
            Some(call) => match call.record.owner.table() {
                Some(before) => (Action::Edit, carry_over(before, table, call.body()).changes),
                None => (Action::Replace, Vec::new()),
            },
        };
        planned.insert(id, outcome);
    }
    let describe = |(call, (action, changes))| PlannedChange {
        call,
        action,
        changes,
    };
    Ok(planned.into_iter().map(describe).collect())
}

/// The calls to end, and then those to create or to edit.
struct Plan<'a> {
    ending: Vec<Arc<str>>,
    changed: Vec<(Arc<str>, &'a CallBody)>,
    /// For the standing calls that start anew.
    earlier: HashMap<Arc<str>, Earlier>,
}

/// What outlasts a standing call that starts anew: who had been removed, and the keys of the others.
struct Earlier {
    table: CallBody,
    members: Vec<LegBody>,
}

impl Earlier {
    fn new(table: &CallBody, members: impl Iterator<Item = LegBody>) -> Self {
        // The new call may have other ports, of which a leg's peer would have to be told by SDP.
        let members = members.filter(|leg| leg.sdp.is_none() && leg.floor.is_some());
        Self {
            table: table.clone(),
            members: members.collect(),
        }
    }

    fn carried_into(self, table: &CallBody) -> CallBody {
        let running = CallBody {
            participants: self.members,
            ..CallBody::default()
        };
        let mut participants = carry_over(&self.table, table, running).call.participants;
        // Only the table's ports are fixed, since the earlier ones may be meant for another call now.
        let named: HashMap<_, _> = table
            .participants
            .iter()
            .map(|leg| (&leg.id, leg))
            .collect();
        for leg in &mut participants {
            leg.relay = named.get(&leg.id).and_then(|named| named.relay.clone());
        }
        CallBody {
            participants,
            ..table.clone()
        }
    }
}

async fn plan<'a>(
    calls: &Calls,
    wanted: &'a [CallBody],
    rehearses: bool,
) -> Result<Plan<'a>, Error> {
    let wanted: HashMap<Arc<str>, &CallBody> = wanted
        .iter()
        .map(|call| (call.id.clone().unwrap_or_default(), call))
        .collect();
    let fixed: HashMap<PortSet, &str> = wanted
        .iter()
        .flat_map(|(id, call)| fixed_ports(call).map(|set| (set, &**id)))
        .collect();
    let (mut ending, mut unchanged, mut freed) = (Vec::new(), HashSet::new(), HashSet::new());
    let mut earlier = HashMap::new();
    for id in calls.registry.ids() {
        let locked = calls.registry.lock(&id).await;
        let Some(call) = locked.entry.as_ref().map(|entry| &entry.call) else {
            continue;
        };
        let table = wanted.get(&id).copied();
        if call.record.owner.table() == table {
            unchanged.insert(id);
            continue;
        }
        let sets = || {
            call.legs
                .iter()
                .map(|placed| (placed.ports.side, placed.ports.media, placed.ports.floor))
        };
        freed.extend(sets());
        // A call starts anew if its table gains or loses the controller, or if another is to have its ports.
        let before = call.record.owner.table();
        let had_controller = match before {
            Some(before) => before.controller.is_some(),
            None => call.legs.controller().is_some() && !call.record.merged_in,
        };
        let is_in_the_way = sets().any(|set| fixed.get(&set).is_some_and(|other| **other != *id));
        if is_in_the_way || table.is_none_or(|table| table.controller.is_some() != had_controller) {
            let members = call.legs.participants().map(|placed| placed.setup.body());
            earlier.extend(before.map(|before| (id.clone(), Earlier::new(before, members))));
            ending.push(id);
        } else if let (true, Some(before), Some(table)) = (rehearses, before, table) {
            let edited = carry_over(before, table, call.body()).call;
            calls
                .facilities
                .config
                .check_call(&edited)
                .map_err(|invalid| Error::from(invalid).of_standing_call(&id))?;
        }
    }
    for call in calls.registry.stranded.iter() {
        let Some(stored) = call.stored.record.owner.table() else {
            continue;
        };
        match wanted.get(call.key()).copied() {
            None => ending.push(call.key().clone()),
            // The edit is applied when the call comes back, unless it is there to move the call to other ports.
            Some(table) if fixed_ports(table).eq(fixed_ports(stored)) => {
                unchanged.insert(call.key().clone());
            }
            Some(_) => {
                let members = call
                    .stored
                    .legs
                    .iter()
                    .filter(|(leg, _)| leg.reference().is_some());
                let members = members.map(|(_, leg)| leg.setup.body());
                earlier.insert(call.key().clone(), Earlier::new(stored, members));
            }
        }
    }
    let changed: Vec<_> = wanted
        .into_iter()
        .filter(|(id, _)| !unchanged.contains(id))
        .collect();
    for (id, call) in changed.iter().filter(|_| rehearses) {
        rehearse(&calls.facilities, call, &freed).map_err(|error| error.of_standing_call(id))?;
    }

    Ok(Plan {
        ending,
        changed,
        earlier,
    })
}

/// One that could not be started is in no list and under no partner, so it would otherwise go unseen.
pub fn count_missing(
    Calls {
        facilities,
        registry,
        readiness,
        ..
    }: &Calls,
    wanted: &[CallBody],
) {
    let missing = wanted
        .iter()
        .filter_map(|call| call.id.as_deref())
        .filter(|id| !registry.knows(id));
    facilities
        .metrics
        .missing_standing_calls
        .set(if readiness.is_serving() {
            missing.count() as i64
        } else {
            0
        });
}

/// Whether a standing call would be taken, once the `freed` sets of ports are free.
fn rehearse(
    facilities: &Facilities,
    call: &CallBody,
    freed: &HashSet<PortSet>,
) -> Result<(), Error> {
    facilities.config.check_call(call)?;
    let mut needed = fixed_ports(call).filter(|set| !freed.contains(set));
    needed
        .try_for_each(|(side, media, floor)| {
            facilities.pools[side as usize].try_fixed(media, floor)
        })
        .map_err(Error::from)
}
