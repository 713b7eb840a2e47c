//! A leg, as it was set up.

use std::net::SocketAddr;
use std::sync::Arc;

use strum::VariantArray;

use super::ports::{Plane, Ports};
use crate::floor::Leg;
use crate::spec::LegSpec;

/// A leg's description, with its reference and its ports. It never changes: an update makes a new one.
#[derive(Debug)]
pub struct Link {
    pub leg: Leg,
    pub spec: LegSpec,
    pub ports: Arc<Ports>,
}

impl Link {
    /// The leg as the API shows it.
    pub fn view(&self) -> LegSpec {
        let reference = self.leg.reference().map(|reference| reference.0);
        LegSpec { relay: Some(self.ports.end().into()), reference, ..self.spec.clone() }
    }
}

/// The addresses by which a leg's packets are known. The bearer sends nothing, and has none.
pub fn sources(leg: Leg, spec: &LegSpec) -> impl Iterator<Item = (Plane, SocketAddr)> + use<> {
    let addresses = Plane::VARIANTS.iter().zip(spec.addresses());
    addresses.filter_map(move |(&plane, address)| Some((plane, address.filter(|_| leg != Leg::Bearer)?)))
}
