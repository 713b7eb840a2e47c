//! A leg, as it was set up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use super::loops::Wiring;
use super::ports::Ports;
use super::remote::Remote;
use crate::floor::{Leg, Profile};
use crate::session::{
    ImplicitRequest, LegBody, LegSetup, Negotiated, OwnSsrcs, RelayEnd, Session, Stage, Terms,
};
use crate::wire::floor_request::CurrentSpeaker;
use crate::wire::{Dialect, sdp};

/// A leg's description, with what was chosen and negotiated for it. An update makes a new one.
#[derive(Debug)]
pub struct PlacedLeg {
    pub leg: Leg,
    pub setup: LegSetup,
    pub ports: Arc<Ports>,
    pub own: OwnSsrcs,
    /// Microseconds since 1970. It keeps the participants in order across a restart.
    pub joined: u64,
    pub session: Option<Box<Session>>,
    pub extras: Option<Box<Extras>>,
    /// Our answer may say that the request was granted.
    pub granted: AtomicBool,
}

/// What few legs have.
#[derive(Debug)]
pub struct Extras {
    requests: Option<Requests>,
    _wiring: Option<Box<Wiring>>,
}

impl Extras {
    pub fn of(requests: Option<Requests>, _wiring: Option<Box<Wiring>>) -> Option<Box<Self>> {
        (requests.is_some() || _wiring.is_some()).then(|| Self { requests, _wiring }.into())
    }
}

/// What came with a leg's description, and is to be asked for once, when the leg is attached.
#[derive(Debug)]
pub struct Requests {
    pub implicit: Option<ImplicitRequest>,
    pub current_speakers: Vec<CurrentSpeaker>,
}

impl PlacedLeg {
    pub fn requests(&self) -> Option<&Requests> {
        self.extras.as_ref()?.requests.as_ref()
    }

    pub fn negotiated(&self) -> Option<&Terms> {
        self.session.as_ref().map(|session| &session.negotiated)
    }

    pub fn remote(&self) -> Remote {
        Remote::new(self.leg, &self.setup, self.negotiated())
    }

    /// Whether the peer has begun another SDP session, as after a reboot.
    pub fn is_another_session_than(&self, earlier: &Self) -> bool {
        let origin = |leg: &Self| Some(sdp::Description::read(&leg.setup.sdp()?).ok()?.origin);
        origin(self)
            .zip(origin(earlier))
            .is_some_and(|(new, old)| new != old)
    }

    pub fn profile(&self) -> Profile {
        let mut profile = self.setup.profile();
        if let Some(negotiated) = self.negotiated() {
            profile.queueing = negotiated.queueing;
            profile.negotiated_priority = negotiated.max_priority.unwrap_or(u8::MAX);
            profile.media_ssrc = negotiated.media_ssrc;
            profile.receive_only |= negotiated.receive_only;
        }
        profile
    }

    pub fn dialect(&self) -> Dialect {
        let asked = self
            .negotiated()
            .and_then(|negotiated| negotiated.floor_ssrc)
            .or(self.setup.options().dialect.floor_ssrc);
        // An SSRC that a peer chose may be sending under the same key.
        let needs_one = self.setup.srtcp().is_some()
            || self
                .setup
                .options()
                .controller()
                .is_some_and(|it| it.single_ssrc);
        Dialect {
            floor_ssrc: asked.or(needs_one.then_some(self.own.floor_out)),
            ..self.setup.options().dialect.clone()
        }
    }

    /// When the leg leaves, if it has been invited and has not answered.
    pub fn answer_deadline(&self) -> Option<SystemTime> {
        let timeout = self.setup.options().participant()?.answer_timeout?;
        let invited = SystemTime::UNIX_EPOCH + Duration::from_micros(self.joined);
        (!self.negotiated()?.are_agreed()).then(|| invited + timeout)
    }

    /// Whether an offer of ours waits for its answer.
    pub fn has_offered(&self) -> bool {
        self.session
            .as_ref()
            .is_some_and(|session| session.stage == Stage::WeOffered)
    }

    /// Our last offer or answer.
    pub fn our_sdp(&self) -> Option<String> {
        let ours = self.session.as_ref()?.ours.unpack();
        if self.granted.load(Ordering::Relaxed) {
            Some(sdp::with_granted(&ours))
        } else {
            Some(ours)
        }
    }

    /// The leg as the API shows it.
    pub fn view(&self) -> LegBody {
        LegBody {
            relay: Some(
                RelayEnd {
                    sdp: self.our_sdp(),
                    ..self.ports.end()
                }
                .into(),
            ),
            reference: self.leg.reference().map(|reference| reference.0),
            negotiated: self
                .negotiated()
                .map(|terms| Box::new(Negotiated::from(terms))),
            ..self.setup.body().without_secrets()
        }
    }
}
