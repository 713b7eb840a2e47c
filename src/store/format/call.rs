//! A call's record in format version 1.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::form::{Stored, enum_form, struct_form};
use super::leg::LegV1;
use super::{CallOwner, CallRecord, Order};
use crate::floor::{CallType, OnPartnerLoss, Role, Timers};
use crate::session::{
    CallBody, DropEntry, GuestEntry, Owner, Policy, QueueEntry, RemoteTalkerEntry, TalkerEntry,
};

#[skip_serializing_none]
#[derive(Serialize, Deserialize)]
pub struct CallRecordV1 {
    policy: CallV1,
    standing: Option<Box<CallV1>>,
    ssrc: u32,
    reference: u32,
    merged_in: bool,
    superseded: Option<Box<LegV1>>,
    order: OrderV1,
    listed: Vec<u32>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    sip: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    merging: bool,
}

impl Stored for CallRecord {
    type Form = CallRecordV1;

    fn to_form(&self) -> CallRecordV1 {
        CallRecordV1 {
            policy: self.policy.body().to_form(),
            standing: self.owner.table().map(|table| Box::new(table.to_form())),
            ssrc: self.ssrc,
            reference: self.reference,
            merged_in: self.merged_in,
            superseded: self.superseded.to_form(),
            order: self.order.to_form(),
            listed: self.listed.to_vec(),
            sip: self.owner == CallOwner::Sip,
            merging: self.is_merging,
        }
    }

    fn from_form(form: CallRecordV1) -> Self {
        Self {
            policy: Policy::from_stored(&Stored::from_form(form.policy)),
            owner: match form.standing {
                Some(table) => CallOwner::Configuration(Stored::from_form(table)),
                None if form.sip => CallOwner::Sip,
                None => CallOwner::Api,
            },
            ssrc: form.ssrc,
            reference: form.reference,
            merged_in: form.merged_in,
            superseded: Stored::from_form(form.superseded),
            order: Stored::from_form(form.order),
            is_merging: form.merging,
            listed: form.listed.into(),
        }
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    OrderV1 for Order {
        role: RoleV1,
        number: u64,
    }
}

struct_form! {
    /// It has the read-only keys too: a standing call's table may carry them, and has to read back as an equal.
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    CallV1 for CallBody {
        id: Option<Arc<str>>,
        role: Option<RoleV1>,
        owner: Option<OwnerV1>,
        group: Option<String>,
        controller: Option<Box<LegV1>>,
        participants: Vec<LegV1>,
        bearer: Option<Box<LegV1>>,
        call_type: Option<CallTypeV1>,
        broadcast: Option<bool>,
        temporary_group: Option<bool>,
        audio_cut_in: Option<bool>,
        default_type: Option<String>,
        preempt_priority: Option<u8>,
        dual_floor: Option<bool>,
        max_talkers: Option<u8>,
        max_queue: Option<u16>,
        timers: Option<TimersV1>,
        on_partner_loss: Option<OnPartnerLossV1>,
        partner_timeout_ms: Option<u32>,
        idle_seconds: Option<u32>,
        talkers: Option<Vec<TalkerEntryV1>>,
        remote_talkers: Option<Vec<RemoteTalkerEntryV1>>,
        guests: Option<Vec<GuestEntryV1>>,
        drops: Option<Vec<DropEntryV1>>,
        queue: Option<Vec<QueueEntryV1>>,
        partner_lost: Option<bool>,
        lost_participants: Option<Vec<Arc<str>>>,
        aggregating: Option<bool>,
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    #[serde(deny_unknown_fields)]
    TimersV1 for Timers {
        t1_ms: u32,
        t2_ms: u32,
        t3_ms: u32,
        t4_ms: u32,
        t7_ms: u32,
        c7: u8,
        t8_ms: u32,
        t9_ms: u32,
        t11_ms: u32,
        t12_ms: u32,
        t20_ms: u32,
        c20: u8,
        #[serde(default = "given::<_, 30000>", skip_serializing_if = "is_given::<_, 30000>")]
        t15_ms: u32,
        #[serde(default = "given::<_, 500>", skip_serializing_if = "is_given::<_, 500>")]
        t16_ms: u32,
        #[serde(default = "given::<_, 200>", skip_serializing_if = "is_given::<_, 200>")]
        t17_ms: u32,
        #[serde(default = "given::<_, 3>", skip_serializing_if = "is_given::<_, 3>")]
        c17: u8,
    }
}

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    TalkerEntryV1 for TalkerEntry {
        participant: Arc<str>,
        via: Option<Vec<u32>>,
        via_user: Option<String>,
        overriding: Option<bool>,
        emergency: Option<bool>,
    }
}

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    QueueEntryV1 for QueueEntry {
        participant: Arc<str>,
        via: Option<Vec<u32>>,
        via_user: Option<String>,
        priority: u8,
        position: Option<u8>,
        emergency: Option<bool>,
    }
}

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    RemoteTalkerEntryV1 for RemoteTalkerEntry {
        user: Option<String>,
        functional_alias: Option<String>,
        ssrc: Option<u32>,
        emergency: Option<bool>,
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    GuestEntryV1 for GuestEntry {
        participant: Arc<str>,
        user: String,
        listens: bool,
    }
}

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    DropEntryV1 for DropEntry {
        participant: Option<Arc<str>>,
        address: Option<SocketAddr>,
        reason: String,
        media: bool,
        count: u64,
        seconds_ago: u64,
    }
}

enum_form! { RoleV1 for Role { NonControlling = "non-controlling", Controlling = "controlling" } }
enum_form! { OwnerV1 for Owner { Configuration = "configuration", Sip = "sip" } }
enum_form! { OnPartnerLossV1 for OnPartnerLoss { Wait = "wait", Split = "split" } }
enum_form! {
    CallTypeV1 for CallType {
        Normal = "normal", Emergency = "emergency", ImminentPeril = "imminent_peril", System = "system"
    }
}

/// The value of a key that the first release lacks. It is left out at that value, so that release can read the rest.
fn given<T: TryFrom<u32> + Default, const VALUE: u32>() -> T {
    T::try_from(VALUE).unwrap_or_default()
}

fn is_given<T: TryFrom<u32> + Default + PartialEq, const VALUE: u32>(value: &T) -> bool {
    *value == given::<T, VALUE>()
}
