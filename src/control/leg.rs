//! From a leg's description to its [`PlacedLeg`]: its reference, its key, its offer or answer, and its ports.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use super::Error;
use super::call::PlacedCall;
use crate::floor::Leg;
use crate::session::{Agreement, Invalid, LegKind, LegSpec, OwnSsrcs, Setting};
use crate::transport::leg::{PlacedLeg, Remote};
use crate::transport::placement::Supply;
use crate::wire::sdp::Unusable;

impl PlacedCall {
    /// `earlier` is the link that it replaces. If nothing has changed, that is the result.
    pub(super) fn make_link(
        &self,
        kind: LegKind,
        spec: &LegSpec,
        earlier: Option<&Arc<PlacedLeg>>,
        supply: &Supply,
    ) -> Result<Arc<PlacedLeg>, Error> {
        let leg = match (earlier, kind) {
            (Some(link), _) => link.leg,
            (None, LegKind::Controller) => Leg::Controller,
            (None, LegKind::Bearer) => Leg::Bearer,
            (None, LegKind::Participant) => Leg::Participant(self.unused_reference()),
        };
        let spec = spec.as_kept(earlier.map(|link| &link.spec))?;
        if let Some(link) = earlier.filter(|link| link.spec == spec && self.placement.has_room_for(link)) {
            return Ok(link.clone());
        }

        let fresh = || OwnSsrcs { floor_in: rand::random(), floor_out: rand::random(), media: rand::random() };
        let own = earlier.map_or_else(fresh, |link| link.own);
        let objection = |address: SocketAddr| supply.config.side(kind.into()).objection(address, kind);
        let formats =
            || self.links().filter(|other| other.leg != leg).filter_map(|other| other.session.as_ref()?.format());
        let setting = spec.is_negotiated(kind).then(|| Setting {
            kind,
            spec: &spec,
            own,
            earlier: earlier.and_then(|link| Some((link.session.as_deref()?, link.spec.sdp.as_deref()))),
            call: formats().find(|format| format.is_agreed).or_else(|| formats().next()),
            objection: &objection,
            controller: self
                .controller
                .as_ref()
                .and_then(|link| link.negotiated())
                .filter(|terms| kind == LegKind::Participant && terms.floor.is_some()),
        });
        setting.as_ref().map(Setting::check_order).transpose()?;
        let agreement = setting.as_ref().map(Setting::negotiate).transpose().map_err(|why| Invalid::new("sdp", why))?;
        let remote = Remote::new(leg, &spec, agreement.as_ref().map(|agreement| &agreement.negotiated));
        let blame = |plane: usize, why| blame(agreement.as_ref(), plane, why);
        if let Some((plane, why)) = remote.declared().find_map(|(plane, address)| Some((plane, objection(address)?))) {
            return Err(blame(plane as usize, why).into());
        }

        let fixed = spec.relay.as_ref().map(|fixed| (fixed.media.port(), fixed.floor.port()));
        let ports = self.placement.choose(remote, fixed, earlier.map(AsRef::as_ref), supply)?;
        let wiring =
            supply.loops.wire(supply.call, remote, &ports).map_err(|(plane, why)| blame(plane as usize, why))?;
        let implicit_request = agreement.as_ref().and_then(|agreement| agreement.implicit_request);
        let session =
            setting.zip(agreement).map(|(setting, agreement)| setting.conclude(agreement, &ports.end()).into());
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let joined = earlier.map_or_else(now, |link| link.joined);
        Ok(Arc::new(PlacedLeg {
            leg,
            spec,
            ports,
            own,
            joined,
            session,
            implicit_request,
            granted: false.into(),
            _wiring: wiring,
        }))
    }
}

/// Points at where an address came from: a key, or a line of SDP.
fn blame(agreement: Option<&Agreement>, plane: usize, why: String) -> Invalid {
    match agreement {
        Some(agreement) => Invalid::new("sdp", Unusable::new(agreement.lines[plane], why)),
        None => Invalid::new(LegSpec::ADDRESS_KEYS[plane], why),
    }
}
