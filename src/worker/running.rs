//! One call on its worker: the procedures, joined to sockets.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::media_plane::Audiences;
use crate::floor::{Call, Leg, Reference, Role, Settings, Step};
use crate::metrics::{Metrics, PartnerMetrics};
use crate::store::{FloorRecord, Order};
use crate::transport::leg::PlacedLeg;
use crate::transport::peers::Peers;
use crate::transport::ports::Plane;
use crate::transport::ready::Wakers;
use crate::wire::{Field, Kind, Message};
use crate::worker::trace::Tap;

/// All that a worker needs to know about a call's plan.
pub struct Setup {
    pub settings: Settings,
    pub links: Vec<Arc<PlacedLeg>>,
    pub order: Order,
    pub partner: Arc<PartnerMetrics>,
}

/// The random numbers that a call keeps for life.
pub struct Identity {
    pub ssrc: u32,
    pub reference: Reference,
}

pub struct RunningCall {
    pub(super) id: Arc<str>,
    pub(super) reference: Reference,
    /// The last split or merge that it has followed.
    pub(super) order: Order,
    /// What the store was last given, and whether the call is in line to give it more.
    pub(super) saved: Option<Arc<FloorRecord>>,
    pub(super) is_unsaved: bool,
    pub(super) call: Call,
    pub(super) peers: Peers,
    pub(super) audiences: Audiences,
    pub(super) partner: Arc<PartnerMetrics>,
    /// Its entry among the worker's timers.
    pub(super) alarm: Option<Instant>,
    /// When a leg last sent something, or was set up.
    pub(super) active: Instant,
    pub tap: Tap,
    counted: Option<Share>,
}

/// What a call has added to the gauges.
struct Share {
    role: Role,
    participants: usize,
    queued: usize,
    is_lost: bool,
    partner: Arc<PartnerMetrics>,
}

impl RunningCall {
    pub(super) fn new(id: Arc<str>, Identity { ssrc, reference }: Identity, setup: Setup, wakers: Wakers) -> Self {
        let has_controller = setup.links.iter().any(|link| link.leg == Leg::Controller);
        let role = if has_controller { setup.order.role } else { Role::Controlling };
        let mut call = Call::new(setup.settings, role, ssrc, reference, Instant::now());
        let mut peers = Peers::new(wakers);
        for link in setup.links {
            if let Leg::Participant(reference) = link.leg {
                call.enrol(reference, link.profile());
            }
            peers.attach(link, Instant::now());
        }
        Self {
            id,
            reference,
            order: setup.order,
            saved: None,
            is_unsaved: false,
            call,
            peers,
            audiences: Audiences::default(),
            partner: setup.partner,
            alarm: None,
            active: Instant::now(),
            tap: Tap::default(),
            counted: None,
        }
    }

    pub fn floor(&self) -> &Call {
        &self.call
    }

    pub fn is_silent_for(&self, time: Duration) -> bool {
        self.active.elapsed() >= time
    }

    /// Brings the call in line with a revised plan.
    pub fn set_up(&mut self, setup: Setup, step: &mut Step) {
        let staying: HashSet<Leg> = setup.links.iter().map(|link| link.leg).collect();
        let mut leaving: Vec<Leg> =
            self.peers.iter().map(|peer| peer.link.leg).filter(|leg| !staying.contains(leg)).collect();
        // A talker goes last, so that its floor is not granted to one who is leaving too.
        leaving
            .sort_by_key(|&leg| self.call.talkers().any(|talker| leg == Leg::Participant(talker.path().participant)));
        (self.partner, self.order, self.active) = (setup.partner, setup.order, step.now);
        self.call.configure(setup.settings, step);
        let changed: Vec<Arc<PlacedLeg>> = setup.links.into_iter().filter(|link| self.attach(link, step)).collect();
        leaving.into_iter().for_each(|leg| self.detach(leg, step));
        changed.iter().for_each(|link| self.make_implicit_request(link, step));
    }

    pub fn join(&mut self, link: Arc<PlacedLeg>, step: &mut Step) {
        self.active = step.now;
        self.peers.reopen(link.leg, step.now);
        if self.attach(&link, step) {
            self.make_implicit_request(&link, step);
        }
    }

    /// Says whether the link is new to the call.
    fn attach(&mut self, link: &Arc<PlacedLeg>, step: &mut Step) -> bool {
        let earlier = self.peers.get(link.leg).map(|peer| &peer.link);
        if earlier.is_some_and(|earlier| Arc::ptr_eq(earlier, link)) {
            return false;
        }
        let floor_address = |link: &PlacedLeg| link.remote().addresses[Plane::Floor as usize];
        match link.leg {
            Leg::Participant(reference) => {
                self.call.join(reference, link.profile(), step);
                let has_moved = |earlier: &PlacedLeg| floor_address(earlier) != floor_address(link);
                if earlier.is_some_and(|earlier| has_moved(earlier) || link.is_another_session_than(earlier)) {
                    self.call.participant_moved(reference, step);
                }
            }
            Leg::Controller if earlier.is_some_and(|earlier| floor_address(earlier) != floor_address(link)) => {
                self.call.controller_moved(step)
            }
            Leg::Controller | Leg::Bearer => {}
        }
        self.peers.attach(link.clone(), step.now);
        self.audiences.forget();
        true
    }

    /// An `mc_implicit_request` is a Floor Request, at the priority that was negotiated.
    pub(super) fn make_implicit_request(&mut self, link: &PlacedLeg, step: &mut Step) {
        let Some((implicit, terms)) = link.implicit_request.zip(link.negotiated()) else { return };
        let request = Message::new(Kind::FloorRequest, terms.media_ssrc.unwrap_or(link.own.media));
        let priority = implicit.priority.and_then(|negotiated| self.call.joiners_priority(negotiated));
        let is_made =
            self.call.on_message(link.leg, request.with_all(priority.map(Field::FloorPriority)), step).is_ok();
        let talks = self.call.talkers().any(|talker| link.leg == Leg::Participant(talker.path().participant));
        link.granted.store(is_made && talks && implicit.takes_grant, Ordering::Relaxed);
    }

    pub fn detach(&mut self, leg: Leg, step: &mut Step) {
        match leg {
            Leg::Participant(reference) => self.call.leave(reference, step),
            Leg::Controller => {
                self.call.split(step);
                self.call.forget_controller();
            }
            Leg::Bearer => {}
        }
        self.peers.detach(leg);
        self.audiences.forget();
    }

    pub fn split(&mut self, order: Order, step: &mut Step) {
        self.order = order;
        self.call.split(step);
    }

    pub fn merge(&mut self, setup: Setup, is_another_controller: bool, step: &mut Step) {
        self.set_up(setup, step);
        if is_another_controller {
            self.call.forget_controller();
        }
        self.call.merge(step);
    }

    pub(super) fn on_timeout(&mut self, step: &mut Step) {
        self.call.on_timeout(step);
    }

    pub(super) fn end(&mut self, step: &mut Step) {
        self.call.end(step);
    }

    pub(super) fn update_gauges(&mut self, metrics: &Metrics) {
        let share = Share {
            role: self.call.role(),
            participants: self.call.participant_count(),
            queued: self.call.queue().count(),
            is_lost: self.call.is_partner_lost(),
            partner: self.partner.clone(),
        };
        let numbers =
            |share: &Share| (share.role, share.participants, share.queued, share.is_lost, Arc::as_ptr(&share.partner));
        if self.counted.as_ref().map(numbers) != Some(numbers(&share)) {
            self.clear_gauges(metrics);
            self.counted.insert(share).add_to(metrics, 1);
        }
    }

    pub(super) fn clear_gauges(&mut self, metrics: &Metrics) {
        if let Some(share) = self.counted.take() {
            share.add_to(metrics, -1);
        }
    }
}

impl Share {
    fn add_to(&self, metrics: &Metrics, sign: i64) {
        let role = metrics.role(self.role);
        role.calls.add(sign);
        role.participants.add(sign * self.participants as i64);
        role.queued_requests.add(sign * self.queued as i64);
        self.partner.calls.add(sign);
        self.partner.lost_calls.add(sign * i64::from(self.is_lost));
    }
}
