//! A call as it was set up: what was asked for, and the ports and references that were chosen.

use std::collections::HashMap;
use std::sync::Arc;

use super::legs::Legs;
use crate::floor::{Bearer, Leg, Reference, Role, Settings};
use crate::metrics::{NO_PARTNER, UNNAMED_PARTNER};
use crate::session::{CallBody, Dialog, DialogEntry, LegBody, LegSetup, Policy};
use crate::store::{CallOwner, CallRecord, Order};
use crate::transport::leg::PlacedLeg;
use crate::worker::Identity;

#[derive(Debug)]
pub struct PlacedCall {
    /// All but its legs.
    pub record: CallRecord,
    pub legs: Legs,
    /// The legs that belong to the SIP side.
    pub dialogs: HashMap<Leg, Arc<Dialog>>,
}

impl PlacedCall {
    /// A call with no legs.
    pub fn new(policy: Policy, owner: CallOwner, role: Role) -> Self {
        let record = CallRecord {
            policy,
            owner,
            ssrc: rand::random(),
            reference: rand::random(),
            merged_in: false,
            superseded: None,
            order: Order { role, number: 0 },
            is_merging: false,
            listed: Arc::default(),
        };
        Self {
            legs: Legs::new(Reference(record.reference), 0),
            record,
            dialogs: HashMap::new(),
        }
    }

    /// The body that would set the call up as it is, keys included.
    pub fn body(&self) -> CallBody {
        self.with_legs(|placed| placed.setup.body())
    }

    /// The call's own keys, with each leg as `describe` has it.
    pub fn with_legs(&self, describe: impl Fn(&PlacedLeg) -> LegBody) -> CallBody {
        CallBody {
            participants: self
                .legs
                .participants()
                .map(|placed| describe(placed))
                .collect(),
            ..self.without_participants(describe)
        }
    }

    pub fn without_participants(&self, describe: impl Fn(&PlacedLeg) -> LegBody) -> CallBody {
        CallBody {
            controller: self.legs.controller().map(|placed| describe(placed).into()),
            bearer: self.legs.bearer().map(|placed| describe(placed).into()),
            ..self.record.policy.body().clone()
        }
    }

    /// One of its legs as the API shows it.
    pub fn view_of(&self, placed: &PlacedLeg) -> LegBody {
        let dialog = self.dialogs.get(&placed.leg);
        LegBody {
            dialog: dialog.map(|dialog| Box::new(DialogEntry::from(&**dialog))),
            ..placed.view()
        }
    }

    pub fn identity(&self, id: &Arc<str>) -> Identity {
        Identity {
            id: id.clone(),
            ssrc: self.record.ssrc,
            reference: Reference(self.record.reference),
        }
    }

    /// Whether the SIP side has to hear of a change that another has made.
    pub fn concerns_sip(&self) -> bool {
        self.record.owner == CallOwner::Sip || !self.dialogs.is_empty()
    }

    pub fn settings(&self) -> Settings {
        let mut settings = self.record.policy.settings();
        if let Some(controller) = self.legs.controller()
            && let Some(options) = controller.setup.options().controller()
        {
            settings.strict = options.strict;
            settings.send_user_id = options.send_user_id;
            settings.single_ssrc = options.single_ssrc;
            settings.aggregate = options.aggregate;
            settings.heartbeat_ms = options.link.heartbeat_ms;
            settings.upstream_ssrc = controller.dialect().floor_ssrc;
        }
        if let Some(bearer) = self.legs.bearer() {
            settings.bearer = abilities(&bearer.setup);
        }
        settings
    }

    /// The `partner` label of the call's metrics.
    pub fn partner(&self) -> &str {
        match self.legs.controller() {
            Some(controller) => partner_of(&controller.setup),
            None => NO_PARTNER,
        }
    }
}

/// The name of the system that a leg on the partner side leads to.
pub fn partner_of(leg: &LegSetup) -> &str {
    let link = leg.options().partner_link();
    link.and_then(|link| link.partner.as_deref())
        .unwrap_or(UNNAMED_PARTNER)
}

fn abilities(bearer: &LegSetup) -> Bearer {
    let [carries_floor_control, carries_media, _] =
        bearer.addresses().map(|address| address.is_some());
    Bearer {
        carries_floor_control,
        carries_media,
        needs_mapping: bearer.options().mapping().is_some(),
    }
}
