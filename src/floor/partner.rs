//! Noticing that the controller is lost, and that it is back.

use std::time::{Duration, Instant};

use super::non_controlling::Release;
use super::timer::{earliest, is_due, millis};
use super::{Call, Event, Leg, OnPartnerLoss, Step};
use crate::discard::Discard;
use crate::wire::codes::id;
use crate::wire::{Kind, Message};

/// How often a silent or lost controller is asked for a sign of life.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How many seconds of answers make a link steady. It doubles each time the link fails soon after a rejoin.
const STEADY_SECONDS: u32 = 3;
const MAX_STEADY_SECONDS: u32 = 48;
/// A link that fails this soon after a rejoin is flapping.
const FLAP_WINDOW: Duration = Duration::from_secs(60);

/// What a call knows about its link to the controller.
#[derive(Debug)]
pub struct Partner {
    /// When anything last came from it.
    heard: Instant,
    /// When the first open request, or the last poll, went up.
    pub asked: Instant,
    pub lost: bool,
    /// After a split of our own making: the probing that leads back.
    pub rejoin: Option<Rejoin>,
    rejoined: Option<Instant>,
    steady_seconds: u32,
    /// For each path that was open or talking at the split, the Floor Release that ends that at the controller.
    pub left_open: Vec<Release>,
}

#[derive(Clone, Copy, Debug)]
pub struct Rejoin {
    probed: Instant,
    answered: bool,
    /// Probes answered in a row.
    streak: u32,
}

impl Rejoin {
    pub fn start(now: Instant) -> Self {
        Self { probed: now, answered: false, streak: 0 }
    }
}

impl Partner {
    pub fn new(now: Instant) -> Self {
        Self {
            heard: now,
            asked: now,
            lost: false,
            rejoin: None,
            rejoined: None,
            steady_seconds: STEADY_SECONDS,
            left_open: Vec::new(),
        }
    }
}

impl Call {
    pub fn is_partner_lost(&self) -> bool {
        self.partner.lost
    }

    pub(super) fn heard_from_controller(&mut self, step: &mut Step) {
        self.partner.heard = step.now;
        if std::mem::take(&mut self.partner.lost) {
            step.report(Event::PartnerRestored);
        }
    }

    pub(super) fn loss_deadline(&self) -> Option<Instant> {
        earliest([self.poll_deadline(), self.answer_deadline()])
    }

    /// A controller may queue a request without a word. Polling tells such a one from a lost one.
    fn poll_deadline(&self) -> Option<Instant> {
        let interval = POLL_INTERVAL.min(millis(self.settings.partner_timeout_ms) * 2 / 3);
        self.request_to_poll().map(|_| self.partner.heard.max(self.partner.asked) + interval)
    }

    fn request_to_poll(&self) -> Option<usize> {
        let waiting = self.requests.iter().zip(0..).filter(|(request, _)| !request.repeat.is_running());
        waiting.min_by_key(|(request, _)| request.refreshed).map(|(_, index)| index)
    }

    fn answer_deadline(&self) -> Option<Instant> {
        let acts = !self.partner.lost || self.settings.on_partner_loss == OnPartnerLoss::Split;
        let since = earliest(self.requests.iter().map(|request| request.unanswered)).filter(|_| acts)?;
        Some(since.max(self.partner.heard) + millis(self.settings.partner_timeout_ms))
    }

    pub(super) fn on_loss_timer(&mut self, step: &mut Step) {
        if is_due(self.answer_deadline(), step.now) {
            self.on_partner_lost(step);
        } else if let Some(index) = self.request_to_poll().filter(|_| is_due(self.poll_deadline(), step.now)) {
            self.partner.asked = step.now;
            self.ask_after(index, step);
        }
    }

    fn on_partner_lost(&mut self, step: &mut Step) {
        let partner = &mut self.partner;
        if !std::mem::replace(&mut partner.lost, true) {
            step.report(Event::PartnerLost);
        }
        if self.settings.on_partner_loss == OnPartnerLoss::Split {
            let is_flapping = partner.rejoined.is_some_and(|at| step.now < at + FLAP_WINDOW);
            partner.steady_seconds =
                if is_flapping { MAX_STEADY_SECONDS.min(2 * partner.steady_seconds) } else { STEADY_SECONDS };
            partner.rejoin = Some(Rejoin::start(step.now));
            self.take_control(step);
        }
    }

    pub(super) fn rejoin_deadline(&self) -> Option<Instant> {
        self.partner.rejoin.map(|rejoin| rejoin.probed + POLL_INTERVAL)
    }

    pub(super) fn on_rejoin_timer(&mut self, step: &mut Step) {
        if let Some(last) = self.partner.rejoin.filter(|_| is_due(self.rejoin_deadline(), step.now)) {
            let streak = if last.answered { last.streak } else { 0 };
            self.partner.rejoin = Some(Rejoin { streak, ..Rejoin::start(step.now) });
            step.send(Leg::Controller, self.probe_message());
        }
    }

    /// Nothing from the old controller is passed on. Only an answer to a probe counts, as proof of both directions.
    pub(super) fn on_message_after_split(&mut self, message: &Message, step: &mut Step) -> Result<(), Discard> {
        let is_answer = match message.pop_reference() {
            Some((reference, _)) => reference == self.reference.0,
            None => {
                message.kind() == Kind::FloorAck && message.number(id::MESSAGE_TYPE) == Some(Kind::FloorRelease as u16)
            }
        };
        let rejoin = self.partner.rejoin.as_mut().filter(|_| is_answer).ok_or(Discard::Split)?;
        if !std::mem::replace(&mut rejoin.answered, true) {
            rejoin.streak += 1;
        }
        if rejoin.streak > self.partner.steady_seconds {
            self.partner.rejoined = Some(step.now);
            self.heard_from_controller(step);
            self.merge(step);
        }
        Ok(())
    }
}
