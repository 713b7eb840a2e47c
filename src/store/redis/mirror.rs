//! A node's own copy of its pair's records. It is what keeps a standby warm, and what refills Redis.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use std::sync::Arc;

use super::remote::Records;
use crate::store::contents::Reader;
use crate::store::format::{self, INDICES_KEY, VERSION_KEY, Value, call_of, is_floor};
use crate::store::{Changes, Contents, Fault, StoredCall};

/// Beyond this many keys that Redis lacks, a refill takes the place of the list.
const MAX_UNSENT: usize = 200_000;
/// A standby prepares calls with about this many records at a time, so that it is never busy for long.
const PORTION: usize = 1000;

/// A batch takes no further call once it has this many records or octets. Redis does nothing else while it applies one,
/// and counts it against `maxmemory`.
const BATCH_RECORDS: usize = 500;
const BATCH_OCTETS: usize = 128 << 10;

#[derive(Default)]
enum Refill {
    #[default]
    NotNeeded,
    Needed,
    /// With the keys that still differ on Redis.
    UnderWay(BTreeSet<String>),
}

#[derive(Default)]
pub struct Mirror {
    records: BTreeMap<String, Value>,
    /// The keys that this node has changed, and Redis has not taken yet.
    unsent: BTreeSet<String>,
    refill: Refill,
    /// On a standby: the calls that differ from what it has prepared, other than in their floors.
    unprepared: Option<BTreeSet<String>>,
}

impl Mirror {
    pub fn of(records: Records) -> Self {
        Self {
            records: records
                .into_iter()
                .map(|(key, value)| (key, value.into()))
                .collect(),
            ..Self::default()
        }
    }

    /// Takes all that the other node has stored, and drops its own changes.
    pub fn replace(&mut self, records: Records) {
        let earlier = std::mem::replace(&mut self.records, Self::of(records).records);
        if let Some(unprepared) = &mut self.unprepared {
            let changed = earlier
                .iter()
                .filter(|(key, value)| self.records.get(*key) != Some(value));
            let added = self
                .records
                .iter()
                .filter(|(key, _)| !earlier.contains_key(*key));
            unprepared.extend(
                changed
                    .chain(added)
                    .filter_map(|(key, _)| prepared_from(key))
                    .map(String::from),
            );
        }
        self.sent();
    }

    /// Takes changes that the other node made.
    pub fn follow(&mut self, changes: Records) {
        for (key, value) in changes {
            self.set(
                key,
                Some(Value::new(value)).filter(|value| !value.is_empty()),
            );
        }
    }

    /// Takes changes that this node made.
    pub fn change(&mut self, changes: Changes) {
        for (key, value) in changes.0 {
            let has_room = self.unsent.len() < MAX_UNSENT;
            if has_room {
                self.unsent.insert(key.clone());
            }
            match &mut self.refill {
                Refill::UnderWay(keys) if keys.len() < self.records.len() + MAX_UNSENT => {
                    keys.insert(key.clone());
                }
                Refill::NotNeeded if has_room => {}
                refill => *refill = Refill::Needed,
            }
            self.set(key, value);
        }
    }

    fn set(&mut self, key: String, value: Option<Value>) {
        if let Some((unprepared, call)) = self.unprepared.as_mut().zip(prepared_from(&key)) {
            unprepared.insert(call.into());
        }
        match value {
            Some(value) => self.records.insert(key, value),
            None => self.records.remove(&key),
        };
    }

    pub fn has_own_changes(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// The calls that the signalling plane has changed here, unknown to Redis.
    pub fn changed_calls(&self) -> HashSet<&str> {
        self.unsent
            .iter()
            .filter(|key| !is_floor(key))
            .map(|key| call_of(key))
            .filter(|call| !call.is_empty())
            .collect()
    }

    /// This node's reservation of SRTCP indices, if Redis has never had it.
    pub fn unsent_indices(&self) -> Option<&[u8]> {
        self.records
            .get(INDICES_KEY)
            .filter(|_| self.unsent.contains(INDICES_KEY))
            .map(|value| value.as_slice())
    }

    pub fn unsaved_calls(&self) -> usize {
        format::count_calls(self.outstanding().iter())
    }

    pub fn needs_refill(&self) -> bool {
        matches!(self.refill, Refill::Needed)
    }

    pub fn is_refilling(&self) -> bool {
        matches!(self.refill, Refill::UnderWay(_))
    }

    pub fn require_refill(&mut self) {
        self.refill = Refill::Needed;
    }

    /// The keys that differ on a Redis that has nothing.
    pub fn keys(&self) -> BTreeSet<String> {
        self.records.keys().cloned().collect()
    }

    /// Corrects the keys that differ by a page of what Redis does have.
    pub fn compare(&self, page: Records, differing: &mut BTreeSet<String>) {
        for (key, stored) in page {
            if self.value(&key) == stored && !stored.is_empty() {
                differing.remove(&key);
            } else {
                differing.insert(key);
            }
        }
    }

    pub fn begin_refill(&mut self, differing: BTreeSet<String>) {
        self.refill = Refill::UnderWay(differing);
    }

    /// The keys that Redis has to be sent.
    pub fn outstanding(&self) -> &BTreeSet<String> {
        match &self.refill {
            Refill::UnderWay(keys) => keys,
            _ => &self.unsent,
        }
    }

    /// It is empty for a key that is to be deleted.
    pub fn value(&self, key: &str) -> &[u8] {
        self.records.get(key).map_or(&[], |value| value.as_slice())
    }

    /// How many of these sorted keys go into the next batch. No call is sent by halves.
    pub fn batch_length(&self, keys: &[String]) -> usize {
        let (mut length, mut octets) = (0, 0);
        for call in keys.chunk_by(|one, other| call_of(one) == call_of(other)) {
            if length >= BATCH_RECORDS || octets >= BATCH_OCTETS {
                break;
            }
            length += call.len();
            for key in call {
                octets += key.len() + self.value(key).len();
            }
        }
        length
    }

    /// The keys that Redis is to delete, of the calls that it need take nothing else for. No change is sent by halves.
    pub fn deletions(&self) -> Vec<String> {
        let is_put = |key: &&String| self.records.contains_key(*key);
        let growing: HashSet<&str> = self
            .outstanding()
            .iter()
            .filter(|key| !is_floor(key) && is_put(key))
            .map(|key| call_of(key))
            .collect();
        self.outstanding()
            .iter()
            .filter(|key| !is_put(key) && !growing.contains(call_of(key)))
            .cloned()
            .collect()
    }

    pub fn sent_only(&mut self, keys: &[String]) {
        for key in keys {
            self.unsent.remove(key);
            if let Refill::UnderWay(differing) = &mut self.refill {
                differing.remove(key);
            }
        }
    }

    pub fn sent(&mut self) {
        (self.unsent, self.refill) = (BTreeSet::new(), Refill::NotNeeded);
    }

    /// Takes in what the other node had stored by the time that this one began to serve without Redis. A call that
    /// was set up or changed here since stays as it is here. Says whether any other turned out to be different.
    pub fn merge(&mut self, theirs: Self) -> bool {
        let changed: HashSet<String> = self
            .changed_calls()
            .into_iter()
            .chain([""])
            .map(String::from)
            .collect();
        let is_theirs =
            |(key, _): &(String, Value)| !is_floor(key) && !changed.contains(call_of(key));
        let (outdated, mut kept): (BTreeMap<_, _>, BTreeMap<_, _>) =
            std::mem::take(&mut self.records)
                .into_iter()
                .partition(is_theirs);
        let mut current: BTreeMap<_, _> = theirs.records.into_iter().filter(is_theirs).collect();
        let differs = current != outdated;
        kept.append(&mut current);
        (self.records, self.refill) = (kept, Refill::Needed);
        differs
    }

    pub fn check_version(&self) -> Result<(), Fault> {
        match self.records.is_empty() {
            true => Ok(()),
            false => format::check_version(
                self.records
                    .get(VERSION_KEY)
                    .map(|stored| stored.as_slice()),
            ),
        }
    }

    /// From here on, it keeps track of what a standby has yet to prepare.
    pub fn count_all_as_unprepared(&mut self) {
        self.unprepared = Some(
            self.records
                .keys()
                .filter_map(|key| key.strip_suffix("\tcall"))
                .map(String::from)
                .collect(),
        );
    }

    /// See [`Store::changed_calls`](crate::store::Store::changed_calls).
    pub fn next_to_prepare(&mut self) -> (Vec<String>, Vec<StoredCall>) {
        let (mut reader, mut ids, mut count) = (Reader::default(), Vec::new(), 0);
        while let Some(id) = self
            .unprepared
            .as_mut()
            .filter(|_| count < PORTION)
            .and_then(BTreeSet::pop_first)
        {
            count += 1;
            for (key, value) in self
                .records
                .range(format!("{id}\t")..)
                .take_while(|(key, _)| call_of(key) == id)
            {
                reader.add(key, value);
                count += 1;
            }
            ids.push(id);
        }
        (ids, reader.finish().calls)
    }

    /// What a node that has `prepared` these calls needs to serve. Its leftovers include the rest of any damaged call.
    pub fn contents(&mut self, mut prepared: HashSet<Arc<str>>) -> Contents {
        let unprepared = self.unprepared.take();
        prepared.retain(|id| {
            unprepared
                .as_ref()
                .is_some_and(|unprepared| !unprepared.contains(&**id))
        });
        let mut reader = Reader::default();
        for (key, value) in &self.records {
            let (call, part) = key.split_at(call_of(key).len());
            if matches!(part, "\tcall" | "\tfloor") || !prepared.contains(call) {
                reader.add(key, value);
            }
        }
        let mut contents = reader.finish();
        let calls = contents.calls.iter().map(|call| call.id.clone());
        contents.unchanged = calls.filter(|id| prepared.contains(id)).collect();
        let damaged: HashSet<&str> = contents.damaged.iter().map(|key| call_of(key)).collect();
        let remains = self
            .records
            .keys()
            .filter(|key| !damaged.is_empty() && damaged.contains(call_of(key)));
        contents
            .leftovers
            .0
            .extend(remains.map(|key| (key.clone(), None)));
        contents
    }
}

/// The call whose preparation depends on this key, if any does.
fn prepared_from(key: &str) -> Option<&str> {
    let (call, part) = key.split_at(call_of(key).len());
    (!call.is_empty() && part != "\tfloor").then_some(call)
}
