//! A leg, as it was set up.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use strum::VariantArray;

use super::loops::Wiring;
use super::ports::{Plane, Ports};
use crate::floor::{Leg, Profile};
use crate::session::{ImplicitRequest, LegSpec, Negotiated, OwnSsrcs, RelayEnd, Session};
use crate::wire::srtcp::MasterKey;
use crate::wire::{Dialect, sdp};

/// A leg's description, with what was chosen and negotiated for it. An update makes a new one.
#[derive(Debug)]
pub struct PlacedLeg {
    pub leg: Leg,
    pub spec: LegSpec,
    pub ports: Arc<Ports>,
    pub own: OwnSsrcs,
    /// Microseconds since 1970. It keeps the participants in order across a restart.
    pub joined: u64,
    pub session: Option<Box<Session>>,
    /// The request that came with the peer's offer, to be made when the leg is attached.
    pub implicit_request: Option<ImplicitRequest>,
    /// Our answer may say that the request was granted.
    pub granted: AtomicBool,
    pub _wiring: Option<Wiring>,
}

/// How a leg's packets are recognised.
#[derive(Clone, Copy, Debug)]
pub struct Remote {
    pub leg: Leg,
    /// For floor control, speech and RTCP.
    pub addresses: [Option<SocketAddr>; 3],
    pub latch: bool,
}

impl Remote {
    pub fn new(leg: Leg, spec: &LegSpec, negotiated: Option<&Negotiated>) -> Self {
        let addresses = negotiated.map_or_else(|| spec.addresses(), Negotiated::addresses);
        Self { leg, addresses, latch: spec.latch == Some(true) }
    }

    pub fn declared(self) -> impl Iterator<Item = (Plane, SocketAddr)> {
        Plane::VARIANTS.iter().zip(self.addresses).filter_map(|(&plane, address)| Some((plane, address?)))
    }

    /// The sources that the leg lays claim to. One that latches claims [`any_port`] too, and the bearer sends nothing.
    pub fn sources(self) -> impl Iterator<Item = (Plane, SocketAddr)> {
        let open = self.declared().filter(move |_| self.latch).map(|(plane, address)| (plane, any_port(address)));
        self.declared().chain(open).filter(move |_| self.leg != Leg::Bearer)
    }
}

/// Stands for whichever port of that IP address.
pub fn any_port(mut address: SocketAddr) -> SocketAddr {
    address.set_port(0);
    address
}

impl PlacedLeg {
    pub fn negotiated(&self) -> Option<&Negotiated> {
        self.session.as_ref().map(|session| &session.negotiated)
    }

    pub fn remote(&self) -> Remote {
        Remote::new(self.leg, &self.spec, self.negotiated())
    }

    /// Whether the peer has begun another SDP session, as after a reboot.
    pub fn is_another_session_than(&self, earlier: &Self) -> bool {
        let origin = |link: &Self| Some(sdp::Description::read(link.spec.sdp.as_deref()?).ok()?.origin);
        origin(self).zip(origin(earlier)).is_some_and(|(new, old)| new != old)
    }

    pub fn profile(&self) -> Profile {
        let profile = self.spec.profile();
        let Some(negotiated) = self.negotiated() else { return profile };
        let max_priority = negotiated.max_priority.unwrap_or(profile.max_priority);
        Profile { queueing: negotiated.queueing, max_priority, media_ssrc: negotiated.media_ssrc, ..profile }
    }

    pub fn dialect(&self) -> Dialect {
        let asked = self.negotiated().and_then(|negotiated| negotiated.floor_ssrc).or(self.spec.floor_ssrc);
        // An SSRC that a peer chose may be sending under the same key.
        Dialect { floor_ssrc: asked.or(self.spec.srtcp.as_ref().map(|_| self.own.floor_out)), ..self.spec.dialect() }
    }

    pub fn master_key(&self) -> Option<MasterKey> {
        self.spec.srtcp.as_ref().map(|srtcp| srtcp.master().ok().flatten().expect("a link's key has been resolved"))
    }

    /// The leg as the API shows it.
    pub fn view(&self) -> LegSpec {
        let is_granted = self.granted.load(Ordering::Relaxed);
        let sdp = self
            .session
            .as_ref()
            .map(|session| if is_granted { sdp::with_granted(&session.ours) } else { session.ours.clone() });
        LegSpec {
            relay: Some(RelayEnd { sdp, ..self.ports.end() }.into()),
            reference: self.leg.reference().map(|reference| reference.0),
            negotiated: self.negotiated().cloned().map(Box::new),
            srtcp: self.spec.srtcp.as_ref().map(|srtcp| srtcp.public().into()),
            ..self.spec.clone()
        }
    }
}
