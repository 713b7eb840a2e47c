//! The stored format: a flat map from keys to JSON, the same in a file and on Redis.
//!
//! | Key | Value |
//! |---|---|
//! | `⇥version` | The number of the format |
//! | `⇥indices` | [`Reservation`] |
//! | `⇥configurations` | Digests of the sets of standing calls that a pair has applied, the latest last |
//! | `⇥group=NAME` | [`GroupRecord`] |
//! | `CALL⇥call` | [`CallRecord`] |
//! | `CALL⇥controller`, `CALL⇥bearer`, `CALL⇥REFERENCE` | [`LegRecord`] |
//! | `CALL⇥floor` | [`FloorRecord`] |
//! | `CALL↵controller⇥floor`, `CALL↵REFERENCE⇥floor` | A [`FloorRecord`] that is blank but for one leg's learnt ports |
//!
//! `⇥` is a tab and `↵` a line feed, which no call's name has. Each leg has keys of its own, so a join costs the same in
//! any call. The first release kept all learnt ports in the call's floor. It takes a leg's for the floor of a call that
//! is gone, and deletes them, so it can still take over from this one.
//!
//! Whatever a release has stored must open in every later one: `tests/fixtures` holds samples of each version.
//!
//! The records here hold live types, which are free to change. Only their forms, in the modules below, decide the JSON.

mod call;
mod dialog;
mod floor;
mod form;
mod group;
mod indices;
mod leg;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use zeroize::Zeroizing;

use self::form::Stored;
use self::leg::LegRecordV1;
use super::Fault;
use crate::floor::{Leg, Reference, Role, Snapshot};
use crate::session::{CallBody, Dialog, GroupBody, LegBody, LegSetup, OwnSsrcs, Policy, Session};
use crate::transport::indices::Reservation;

const VERSION: u32 = 1;
pub(super) const INDICES_KEY: &str = "\tindices";
pub(super) const VERSION_KEY: &str = "\tversion";

/// JSON, which may hold a key.
pub(super) type Value = Zeroizing<Vec<u8>>;

/// A call, without its legs.
#[derive(Clone, Debug, PartialEq)]
pub struct CallRecord {
    pub policy: Policy,
    pub owner: CallOwner,
    /// The call's own header SSRC and reference.
    pub ssrc: u32,
    pub reference: u32,
    /// The controller came with a merge, so a body that lacks it does not contradict the call.
    pub merged_in: bool,
    /// The controller of the last body, if a merge has replaced it. Repeating that body does not bring it back.
    pub superseded: Option<Box<LegBody>>,
    pub order: Order,
    /// A merge has been asked for, and waits for the controller to answer our offer.
    pub is_merging: bool,
    /// The references of participants that come first, in this order. The rest follow in the order of joining.
    pub listed: Arc<[u32]>,
}

/// Who has set a call up, and so decides when it ends.
#[derive(Clone, Debug, PartialEq)]
pub enum CallOwner {
    Api,
    /// It is a standing call, and was last made to match this table.
    Configuration(Arc<CallBody>),
    Sip,
}

impl CallOwner {
    pub fn table(&self) -> Option<&CallBody> {
        match self {
            Self::Configuration(table) => Some(table),
            Self::Api | Self::Sip => None,
        }
    }
}

/// A group of the SIP side's.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupRecord {
    pub group: GroupBody,
    /// The table in the configuration that it was last made to match, unless the API has created it.
    pub table: Option<GroupBody>,
}

/// The role that the signalling plane last asked for. Whether the floor has caught up with it shows in `number`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Order {
    pub role: Role,
    pub number: u64,
}

#[derive(Clone, Debug)]
pub struct LegRecord {
    pub setup: LegSetup,
    /// Our media port and floor control port.
    pub ports: (u16, u16),
    pub own: OwnSsrcs,
    pub session: Option<Box<Session>>,
    /// Microseconds since 1970.
    pub joined: u64,
    pub dialog: Option<Arc<Dialog>>,
}

/// What a call has come to by its packets.
#[derive(Clone, Debug, PartialEq)]
pub struct FloorRecord {
    /// The call's own reference, which tells it from an earlier call of the same name.
    pub reference: u32,
    /// The number of the last [`Order`] that it has followed.
    pub order: u64,
    pub snapshot: Snapshot,
    pub latched: Vec<Latch>,
    /// The participants whose SDP answer granted them the floor.
    pub granted: Vec<u32>,
}

/// A port that was learnt.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Latch {
    /// A participant's reference, or `None` for the controller.
    pub leg: Option<u32>,
    /// 0 for floor control, 1 for speech and 2 for RTCP.
    pub plane: u8,
    /// The address that the leg had at the time.
    pub declared: SocketAddr,
    pub port: u16,
}

impl FloorRecord {
    /// That of a new call.
    pub(super) fn blank(reference: u32, Order { role, number }: Order) -> Self {
        Self {
            reference,
            order: number,
            snapshot: Snapshot::blank(role),
            latched: Vec::new(),
            granted: Vec::new(),
        }
    }
}

impl Latch {
    pub fn owner(&self) -> Leg {
        self.leg.map_or(Leg::Controller, |reference| {
            Leg::Participant(Reference(reference))
        })
    }
}

/// Values to put, and with `None` keys to delete. They take effect together.
#[derive(Clone, Default)]
pub struct Changes(pub(super) BTreeMap<String, Option<Value>>);

impl Changes {
    fn set(&mut self, call: &str, part: &str, record: Option<&impl Stored>) {
        self.0.insert(format!("{call}\t{part}"), record.map(encode));
    }

    pub(super) fn version(&mut self) {
        self.set("", "version", Some(&VERSION));
    }

    pub fn indices(&mut self, reservation: &Reservation) {
        self.set("", "indices", Some(reservation));
    }

    pub fn configurations(&mut self, digests: &[String]) {
        self.set("", "configurations", Some(&digests.to_vec()));
    }

    pub fn group(&mut self, name: &str, record: Option<&GroupRecord>) {
        self.set("", &format!("group={name}"), record);
    }

    pub fn call(&mut self, call: &str, record: Option<&CallRecord>) {
        self.set(call, "call", record);
    }

    pub fn floor(&mut self, call: &str, record: Option<&FloorRecord>) {
        self.set(call, "floor", record);
    }

    pub fn leg(&mut self, call: &str, leg: Leg, record: Option<&LegRecord>) {
        let value = record.map(|record| to_json(&LegRecordV1::from(record)));
        self.0.insert(format!("{call}\t{}", leg_name(leg)), value);
    }

    /// The ports that have been learnt of one leg, in the call that has this `reference`. With none, its key goes.
    pub fn latches(&mut self, call: &str, reference: u32, leg: Leg, latched: Vec<Latch>) {
        let record = FloorRecord {
            latched,
            ..FloorRecord::blank(
                reference,
                Order {
                    role: Role::Controlling,
                    number: 0,
                },
            )
        };
        self.floor(
            &format!("{call}\n{}", leg_name(leg)),
            Some(&record).filter(|record| !record.latched.is_empty()),
        );
    }

    /// Where both have a key, the `later` one counts.
    pub fn append(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

fn leg_name(leg: Leg) -> String {
    match leg {
        Leg::Controller => "controller".into(),
        Leg::Bearer => "bearer".into(),
        Leg::Participant(Reference(reference)) => reference.to_string(),
    }
}

pub(super) fn leg_named(name: &str) -> Option<Leg> {
    match name {
        "controller" => Some(Leg::Controller),
        "bearer" => Some(Leg::Bearer),
        _ => Some(Leg::Participant(Reference(name.parse().ok()?))),
    }
}

fn encode(record: &impl Stored) -> Value {
    to_json(&record.to_form())
}

fn to_json(form: &impl serde::Serialize) -> Value {
    serde_json::to_vec(form)
        .expect("records have no keys but names")
        .into()
}

/// The parser's own error is left out, since it may quote a key.
pub(super) fn decode<T: Stored>(value: &[u8]) -> Option<T> {
    serde_json::from_str(str::from_utf8(value).ok()?)
        .ok()
        .map(T::from_form)
}

/// A leg's record does not say what kind of leg it is. Its key does.
pub(super) fn decode_leg(leg: Leg, value: &[u8]) -> Option<LegRecord> {
    let form: LegRecordV1 = serde_json::from_str(str::from_utf8(value).ok()?).ok()?;
    form.into_record(leg.into())
}

/// The call that a key belongs to. The node's own keys have an empty name.
pub(super) fn call_of(key: &str) -> &str {
    key.split_once(['\t', '\n']).map_or(key, |(call, _)| call)
}

/// Whether a key holds what packets have brought about, and not the signalling plane.
pub(super) fn is_floor(key: &str) -> bool {
    key.ends_with("\tfloor")
}

/// How many calls these keys belong to.
pub(super) fn count_calls<'a>(sorted_keys: impl Iterator<Item = &'a String>) -> usize {
    let mut last = "";
    sorted_keys
        .map(|key| call_of(key))
        .filter(|call| std::mem::replace(&mut last, call) != *call)
        .count()
}

/// Refuses a store that this release cannot read.
pub(super) fn check_version(stored: Option<&[u8]>) -> Result<(), Fault> {
    match stored.and_then(decode::<u32>) {
        Some(VERSION) => Ok(()),
        Some(newer) if newer > VERSION => Err(Fault::Unusable(format!(
            "a newer release wrote it, in format version {newer}, and this one reads up to version {VERSION}"
        ))),
        _ => Err(Fault::Unusable(
            "it is not the state of mcptt-relay: it has no format version".into(),
        )),
    }
}
