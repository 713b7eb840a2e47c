//! From a store's records to its calls.

use std::sync::Arc;

use super::format::decode;
use super::{CallRecord, Changes, Fault, FloorRecord, LegRecord, Reservation};
use crate::floor::{Leg, Reference, Snapshot};

/// All that a store holds.
#[derive(Default)]
pub struct Contents {
    pub calls: Vec<StoredCall>,
    pub indices: Option<Reservation>,
    /// Deletes what is left of calls that are gone.
    pub leftovers: Changes,
    /// The keys that cannot be read. Their calls are left out.
    pub damaged: Vec<String>,
}

pub struct StoredCall {
    pub id: Arc<str>,
    pub record: CallRecord,
    pub legs: Vec<(Leg, LegRecord)>,
    pub floor: FloorRecord,
}

impl Contents {
    /// Refuses contents that are not all there.
    pub(super) fn whole(self) -> Result<Self, Fault> {
        match self.damaged.first() {
            Some(key) => Err(Fault::Unusable(format!("it is damaged: the record {key:?} cannot be read"))),
            None => Ok(self),
        }
    }
}

/// Puts [`Contents`] together from values that come in the order of their keys.
#[derive(Default)]
pub(super) struct Reader {
    contents: Contents,
    call: Parts,
}

/// What has come of one call so far.
#[derive(Default)]
struct Parts {
    id: String,
    record: Option<CallRecord>,
    legs: Vec<(Leg, LegRecord)>,
    floor: Option<FloorRecord>,
    is_damaged: bool,
}

impl Reader {
    pub fn add(&mut self, key: &str, value: &[u8]) {
        let (id, part) = key.split_once('\t').unwrap_or((key, ""));
        if id != self.call.id {
            self.close_call();
            id.clone_into(&mut self.call.id);
        }
        if self.read(part, value).is_none() {
            self.call.is_damaged = true;
            self.contents.damaged.push(key.into());
        }
    }

    fn read(&mut self, part: &str, value: &[u8]) -> Option<()> {
        let call = &mut self.call;
        match (call.id.as_str(), part) {
            ("", "version") => {}
            ("", "indices") => self.contents.indices = Some(decode(value)?),
            (_, "call") => call.record = Some(decode(value)?),
            (_, "floor") => call.floor = Some(decode(value)?),
            (_, "controller") => call.legs.push((Leg::Controller, decode(value)?)),
            (_, "bearer") => call.legs.push((Leg::Bearer, decode(value)?)),
            _ => call.legs.push((Leg::Participant(Reference(part.parse().ok()?)), decode(value)?)),
        }
        Some(())
    }

    pub fn finish(mut self) -> Contents {
        self.close_call();
        self.contents
    }

    fn close_call(&mut self) {
        let Parts { id, record, legs, floor, is_damaged } = std::mem::take(&mut self.call);
        match record {
            _ if is_damaged => {}
            Some(record) => {
                let blank = || FloorRecord {
                    reference: record.reference,
                    order: record.order.number,
                    snapshot: Snapshot::blank(record.order.role),
                    latched: Vec::new(),
                    granted: Vec::new(),
                };
                let floor = floor.filter(|floor| floor.reference == record.reference).unwrap_or_else(blank);
                self.contents.calls.push(StoredCall { id: id.into(), record, legs, floor });
            }
            None => {
                legs.iter().for_each(|(leg, _)| self.contents.leftovers.leg(&id, *leg, None));
                floor.iter().for_each(|_| self.contents.leftovers.floor(&id, None));
            }
        }
    }
}
