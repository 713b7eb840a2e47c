//! A call as it was set up: what was asked for, and the ports and references that were chosen.

use std::sync::Arc;

use super::error::Error;
use super::legs::Legs;
use crate::floor::{Bearer, Reference, Role, Settings};
use crate::metrics::{NO_PARTNER, UNNAMED_PARTNER};
use crate::session::{CallBody, LegBody, LegSetup};
use crate::store::Order;
use crate::transport::leg::PlacedLeg;
use crate::transport::placement::Supply;
use crate::worker::Identity;

#[derive(Debug)]
pub struct PlacedCall {
    pub policy: CallBody,
    /// Of a standing call: the table in the configuration that it was last made to match.
    pub standing: Option<Arc<CallBody>>,
    /// The call's own header SSRC and reference.
    pub ssrc: u32,
    pub reference: Reference,
    /// The controller came with a merge, so a body that lacks it does not contradict the call.
    pub merged_in: bool,
    /// The controller of the last body, if a merge has replaced it. Repeating that body does not bring it back.
    pub superseded: Option<Box<LegBody>>,
    pub order: Order,
    pub legs: Legs,
}

impl PlacedCall {
    /// A call with no legs.
    pub fn new(role: Role) -> Self {
        let reference = Reference(rand::random());
        Self {
            policy: CallBody::default(),
            standing: None,
            ssrc: rand::random(),
            reference,
            merged_in: false,
            superseded: None,
            order: Order { role, number: 0 },
            legs: Legs::new(reference, 0),
        }
    }

    /// The call as `spec` describes it.
    pub fn revised(&self, spec: &CallBody, supply: &Supply) -> Result<Self, Error> {
        let legs = self.legs.revised(spec, supply)?;
        Ok(Self {
            policy: spec.policy(),
            standing: self.standing.clone(),
            merged_in: false,
            superseded: None,
            legs,
            ..*self
        })
    }

    /// The body that would set the call up as it is, keys included.
    pub fn spec(&self) -> CallBody {
        self.with_legs(|placed| placed.setup.spec())
    }

    /// The call's own keys, with each leg as `describe` has it.
    pub fn with_legs(&self, describe: impl Fn(&PlacedLeg) -> LegBody) -> CallBody {
        CallBody {
            controller: self.legs.controller().map(|placed| describe(placed).into()),
            bearer: self.legs.bearer().map(|placed| describe(placed).into()),
            participants: self
                .legs
                .participants()
                .map(|placed| describe(placed))
                .collect(),
            ..self.policy.clone()
        }
    }

    pub fn identity(&self, id: &Arc<str>) -> Identity {
        Identity {
            id: id.clone(),
            ssrc: self.ssrc,
            reference: self.reference,
        }
    }

    /// The order that follows the last one.
    pub fn next_order(&self, role: Role) -> Order {
        Order {
            role,
            number: self.order.number + 1,
        }
    }

    pub fn settings(&self) -> Settings {
        let mut settings = self.policy.settings();
        if let Some(controller) = self.legs.controller() {
            let keys = controller.setup.options();
            settings.strict = keys.strict == Some(true);
            settings.send_user_id = keys.send_user_id == Some(true);
            settings.single_ssrc = keys.single_ssrc == Some(true);
            settings.aggregate = keys.aggregate;
            settings.heartbeat_ms = keys.heartbeat_ms;
            settings.upstream_ssrc = controller.dialect().floor_ssrc;
        }
        if let Some(bearer) = self.legs.bearer() {
            settings.bearer = abilities(&bearer.setup);
        }
        settings
    }

    /// The `partner` label of the call's metrics.
    pub fn partner(&self) -> &str {
        let name = self
            .legs
            .controller()
            .map(|controller| controller.setup.options().partner.as_deref());
        name.map_or(NO_PARTNER, |name| name.unwrap_or(UNNAMED_PARTNER))
    }
}

fn abilities(bearer: &LegSetup) -> Bearer {
    let [carries_floor_control, carries_media, _] =
        bearer.addresses().map(|address| address.is_some());
    Bearer {
        carries_floor_control,
        carries_media,
        needs_mapping: bearer.options().tmgi.is_some(),
    }
}
