//! Carrying an edit of a standing call's table over to the running call.
//!
//! The API may have changed the call since the table was last read: it may have removed a stolen
//! radio, let others join, or given a leg a new key. So only what the edit has changed is applied.

use std::collections::HashMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::patch::{from_keys, keys_of};
use super::{CallBody, LegBody, LegKind};

/// A call after an edit.
pub struct Edited {
    pub call: CallBody,
    /// What the edit has changed, by name and never by value, such as `participant alice: privacy`.
    pub changes: Vec<String>,
}

/// `running` with whatever differs between the tables `before` and `after`.
pub fn carry_over(before: &CallBody, after: &CallBody, running: CallBody) -> Edited {
    let is_valid = |policy: &CallBody| policy.check().is_ok();
    let (mut call, mut changes) = edit_keys(
        &before.own_keys(),
        &after.own_keys(),
        &running.own_keys(),
        is_valid,
    );

    let mut edit_single = |name,
                           kind,
                           before: &Option<Box<LegBody>>,
                           after: &Option<Box<LegBody>>,
                           running: Option<Box<LegBody>>| {
        let running = running.map(|leg| *leg);
        edit_leg(
            (name, kind),
            before.as_deref(),
            after.as_deref(),
            running,
            &mut changes,
        )
        .map(Box::new)
    };
    call.controller = edit_single(
        "controller",
        LegKind::Controller,
        &before.controller,
        &after.controller,
        running.controller,
    );
    call.bearer = edit_single(
        "bearer",
        LegKind::Bearer,
        &before.bearer,
        &after.bearer,
        running.bearer,
    );

    let (earlier, mut later) = (by_id(before), by_id(after));
    let mut edit_participant = |id: &str, after, running| {
        let name = format!("participant {id}");
        edit_leg(
            (&name, LegKind::Participant),
            earlier.get(id).copied(),
            after,
            running,
            &mut changes,
        )
    };
    for leg in running.participants {
        let id = leg.name();
        call.participants
            .extend(edit_participant(&id, later.remove(&*id), Some(leg)));
    }
    for leg in &after.participants {
        let id = leg.name();
        if later.contains_key(&*id) {
            call.participants
                .extend(edit_participant(&id, Some(leg), None));
        }
    }
    Edited { call, changes }
}

fn by_id(call: &CallBody) -> HashMap<&str, &LegBody> {
    let legs = call.participants.iter();
    legs.map(|leg| (leg.id.as_deref().unwrap_or_default(), leg))
        .collect()
}

/// One leg after the edit, if the call is to have it.
fn edit_leg(
    (name, kind): (&str, LegKind),
    before: Option<&LegBody>,
    after: Option<&LegBody>,
    running: Option<LegBody>,
    changes: &mut Vec<String>,
) -> Option<LegBody> {
    if before == after {
        return running;
    }
    let (change, leg) = match (before, after, running) {
        (_, None, _) => ("removed".into(), None),
        (None, Some(after), None) => ("added".into(), Some(after.clone())),
        (Some(_), Some(_), None) => (
            "edited, but stays out, since the API has removed it".into(),
            None,
        ),
        // A leg that the API has added first keeps its other keys too.
        (before, Some(after), Some(running)) => {
            let before = before.cloned().unwrap_or_default();
            let (edited, keys) = edit_keys(&before, after, &running, |leg| leg.check(kind).is_ok());
            (keys.join(", "), Some(edited))
        }
    };
    changes.push(format!("{name}: {change}"));
    leg
}

/// `running` with each key that differs between `before` and `after`, and the names of those keys.
/// A key's value is taken whole, so that the parts of two SRTCP keys are never mixed.
fn edit_keys<T: Serialize + DeserializeOwned + Clone>(
    before: &T,
    after: &T,
    running: &T,
    is_valid: impl Fn(&T) -> bool,
) -> (T, Vec<String>) {
    let (table, before, after, mut keys) =
        (after, keys_of(before), keys_of(after), keys_of(running));
    let mut changed = Vec::new();
    for key in before.keys().filter(|key| !after.contains_key(*key)) {
        keys.remove(key);
        changed.push(key.clone());
    }
    for (key, value) in &after {
        if before.get(key) != Some(value) {
            changed.push(key.clone());
            keys.insert(key.clone(), value.clone());
        }
    }
    let usable = |keys: &_| from_keys(keys).ok().filter(&is_valid);
    if let Some(edited) = usable(&keys) {
        return (edited, changed);
    }
    // The edit does not go with all that the API has done. Only the keys that are in its way give way.
    let (mut edited, mut kept) = (table.clone(), after);
    for (key, value) in keys {
        let mut tried = kept.clone();
        tried.insert(key.clone(), value);
        match usable(&tried) {
            Some(more) => (edited, kept) = (more, tried),
            None => changed.push(format!("{key} of the API gives way")),
        }
    }
    (edited, changed)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json, to_value};

    use super::*;

    fn leg(id: &str, keys: Value) -> Value {
        let mut leg = json!({"id": id, "user": "sip:a", "floor": "127.0.0.1:1"});
        leg.as_object_mut()
            .unwrap()
            .extend(keys.as_object().unwrap().clone());
        leg
    }

    fn edit(calls: [Value; 3]) -> (Value, Vec<String>) {
        let [before, after, running] = calls.map(|call| from_value::<CallBody>(call).unwrap());
        let Edited { call, changes } = carry_over(&before, &after, running);
        (to_value(call).unwrap(), changes)
    }

    #[test]
    fn the_edit_is_applied_and_all_else_stays_as_the_api_left_it() {
        let plain = |id| leg(id, json!({}));
        let key = |mki: &str| json!({"mki": mki});
        let (call, changes) = edit([
            json!({"max_queue": 10, "group": "g", "participants": [
                leg("alice", json!({"srtcp": key("00000001")})), plain("stolen"), plain("gone")]}),
            json!({"max_queue": 20, "participants": [
                leg("alice", json!({"srtcp": key("00000001"), "privacy": true})), leg("stolen", json!({"queueing": true})), plain("new")]}),
            json!({"max_queue": 10, "group": "g", "call_type": "emergency", "participants": [
                leg("alice", json!({"srtcp": key("00000002")})), plain("gone"), plain("joiner")]}),
        ]);
        let participants = [
            leg("alice", json!({"srtcp": key("00000002"), "privacy": true})),
            plain("joiner"),
            plain("new"),
        ];
        assert_eq!(
            call,
            json!({"max_queue": 20, "call_type": "emergency", "participants": participants})
        );
        assert_eq!(
            changes,
            [
                "group",
                "max_queue",
                "participant alice: privacy",
                "participant gone: removed",
                "participant stolen: edited, but stays out, since the API has removed it",
                "participant new: added",
            ]
        );
    }

    #[test]
    fn where_the_two_do_not_go_together_only_the_keys_in_the_way_go() {
        let moved = leg("alice", json!({"floor": "127.0.0.1:2"}));
        let (call, changes) = edit([
            json!({"participants": [leg("alice", json!({}))]}),
            json!({"dual_floor": true, "participants": [moved]}),
            json!({"max_talkers": 2, "call_type": "emergency", "participants": [
                {"id": "alice", "user": "sip:a", "sdp": "v=0", "privacy": true}]}),
        ]);
        let kept = leg("alice", json!({"floor": "127.0.0.1:2", "privacy": true}));
        assert_eq!(
            call,
            json!({"dual_floor": true, "call_type": "emergency", "participants": [kept]})
        );
        assert_eq!(
            changes[1..],
            [
                "max_talkers of the API gives way",
                "participant alice: floor, sdp of the API gives way"
            ]
        );
    }

    #[test]
    fn a_joiner_that_is_written_into_the_table_keeps_its_keys() {
        let muted = json!({"participants": [leg("dave", json!({"receive_only": true}))]});
        let (call, _) = edit([
            json!({}),
            json!({"participants": [leg("dave", json!({}))]}),
            muted.clone(),
        ]);
        assert_eq!(call, muted);
    }
}
