//! From a store's records to its calls.

use std::collections::HashSet;
use std::sync::Arc;

use super::Fault;
use super::format::{
    CallRecord, Changes, FloorRecord, GroupRecord, Latch, LegRecord, call_of, decode, decode_leg,
    leg_named,
};
use crate::floor::Leg;
use crate::transport::indices::Reservation;

/// All that a store holds.
#[derive(Default)]
pub struct Contents {
    pub calls: Vec<StoredCall>,
    /// The calls that a standby has prepared, and whose set-up is still the same. Their legs have not been read.
    pub unchanged: HashSet<Arc<str>>,
    pub indices: Option<Reservation>,
    pub groups: Vec<(Arc<str>, GroupRecord)>,
    /// See [`Changes::configurations`].
    pub configurations: Vec<String>,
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
    pub latches: Vec<Latch>,
}

impl StoredCall {
    /// Moves the learnt ports that an earlier release has left in the floor to their legs' keys.
    pub fn upgrade(&mut self, changes: &mut Changes) {
        for latches in self
            .floor
            .latched
            .chunk_by(|one, other| one.leg == other.leg)
        {
            changes.latches(
                &self.id,
                self.record.reference,
                latches[0].owner(),
                latches.into(),
            );
        }
        self.latches.append(&mut self.floor.latched);
    }

    /// Moves past the Message Sequence Numbers that may have been used since the floor was stored.
    ///
    /// The last change may have brought all its legs, each of which was told how the floor stands.
    pub fn skip_sequence_numbers(&mut self) {
        /// A radio would take a leap of half of all numbers for a step back.
        const MOST: usize = 1 << 14;
        let snapshot = &mut self.floor.snapshot;
        snapshot.skip_ahead();
        snapshot.sequence = snapshot
            .sequence
            .wrapping_add(self.legs.len().min(MOST) as u16);
    }
}

impl Contents {
    /// Refuses contents that are not all there.
    pub(super) fn whole(self) -> Result<Self, Fault> {
        match self.damaged.first() {
            Some(key) => Err(Fault::Unusable(format!(
                "it is damaged: the record {key:?} cannot be read"
            ))),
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
    /// Each with the reference of the call that it was learnt in.
    latches: Vec<(Leg, u32, Vec<Latch>)>,
    is_damaged: bool,
}

impl Reader {
    pub fn add(&mut self, key: &str, value: &[u8]) {
        let (id, part) = key.split_at(call_of(key).len());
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
            ("", "\tversion") => {}
            ("", "\tindices") => self.contents.indices = Some(decode(value)?),
            ("", "\tconfigurations") => self.contents.configurations = decode(value)?,
            ("", _) if let Some(name) = part.strip_prefix("\tgroup=") => {
                self.contents.groups.push((name.into(), decode(value)?))
            }
            (_, "\tcall") => call.record = Some(decode(value)?),
            (_, "\tfloor") => call.floor = Some(decode(value)?),
            _ if let Some(leg) = part.strip_prefix('\t') => {
                let leg = leg_named(leg)?;
                call.legs.push((leg, decode_leg(leg, value)?));
            }
            _ => {
                let leg = leg_named(part.strip_prefix('\n')?.strip_suffix("\tfloor")?)?;
                let FloorRecord {
                    reference, latched, ..
                } = decode(value)?;
                call.latches.push((leg, reference, latched));
            }
        }
        Some(())
    }

    pub fn finish(mut self) -> Contents {
        self.close_call();
        self.contents
    }

    fn close_call(&mut self) {
        let Parts {
            id,
            record,
            mut legs,
            floor,
            mut latches,
            is_damaged,
        } = std::mem::take(&mut self.call);
        let (
            Contents {
                calls, leftovers, ..
            },
            own,
        ) = (
            &mut self.contents,
            record.as_ref().map(|call| call.reference),
        );
        for (leg, reference, _) in
            latches.extract_if(.., |(_, reference, _)| Some(*reference) != own)
        {
            leftovers.latches(&id, reference, leg, Vec::new());
        }
        match record {
            _ if is_damaged => {}
            Some(record) => {
                let floor = floor.filter(|floor| floor.reference == record.reference);
                let floor =
                    floor.unwrap_or_else(|| FloorRecord::blank(record.reference, record.order));
                let latches = latches
                    .into_iter()
                    .flat_map(|(.., latched)| latched)
                    .collect();
                legs.shrink_to_fit();
                calls.push(StoredCall {
                    id: id.into(),
                    record,
                    legs,
                    floor,
                    latches,
                });
            }
            None => {
                legs.iter()
                    .for_each(|(leg, _)| leftovers.leg(&id, *leg, None));
                floor.iter().for_each(|_| leftovers.floor(&id, None));
            }
        }
    }
}
