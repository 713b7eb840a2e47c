//! The partners whose relays are participants of a call, as the metrics show them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::speech_meter::SpeechMeter;
use crate::floor::{Call, Event, Leg};
use crate::metrics::PartnerMetrics;
use crate::transport::leg::PlacedLeg;
use crate::transport::peers::Peers;

/// A participant on the partner side, and its partner's metrics.
pub type HostedLeg = (Leg, Arc<PartnerMetrics>);

#[derive(Default)]
pub struct HostedPartners {
    legs: BTreeMap<Leg, (Box<SpeechMeter>, Arc<PartnerMetrics>)>,
    /// What the call has added to the gauges: each partner once, and whether a leg of its is lost.
    counted: Vec<(Arc<PartnerMetrics>, bool)>,
    is_counted: bool,
}

impl HostedPartners {
    /// `hosted` are those among the `placed` legs that are on the partner side.
    pub fn attach(&mut self, placed: &[Arc<PlacedLeg>], hosted: Vec<HostedLeg>) {
        for placed in placed {
            self.detach(placed.leg);
        }
        for (leg, metrics) in hosted {
            self.legs.insert(leg, (Box::default(), metrics));
            self.is_counted = false;
        }
    }

    pub fn detach(&mut self, leg: Leg) {
        if self.legs.remove(&leg).is_some() {
            self.is_counted = false;
        }
    }

    pub fn get_mut(&mut self, leg: Leg) -> Option<(&mut SpeechMeter, &PartnerMetrics)> {
        let (speech, metrics) = self.legs.get_mut(&leg)?;
        Some((speech, metrics))
    }

    pub fn legs(&self) -> impl Iterator<Item = Leg> {
        self.legs.keys().copied()
    }

    pub fn on_event(&mut self, event: &Event, peers: &Peers) {
        match event {
            Event::ParticipantLost { participant } => {
                for (&leg, (_, metrics)) in &self.legs {
                    if peers.name(leg).as_ref() == Some(participant) {
                        metrics.count(&Event::PartnerLost);
                    }
                }
                self.is_counted = false;
            }
            Event::ParticipantRestored { .. } => self.is_counted = false,
            Event::TalkerStopped { .. } => {
                for (speech, metrics) in self.legs.values_mut() {
                    speech.on_floor_moved(metrics);
                }
            }
            _ => {}
        }
    }

    pub fn update_gauges(&mut self, floor: &Call) {
        if self.is_counted {
            return;
        }
        self.clear_gauges();
        for (leg, (_, metrics)) in &self.legs {
            let is_lost = leg.reference().is_some_and(|it| floor.is_lost(it));
            match self
                .counted
                .iter_mut()
                .find(|(known, _)| Arc::ptr_eq(known, metrics))
            {
                Some((_, has_lost)) => *has_lost |= is_lost,
                None => self.counted.push((metrics.clone(), is_lost)),
            }
        }
        self.add_to_gauges(1);
        self.is_counted = true;
    }

    pub fn clear_gauges(&mut self) {
        self.add_to_gauges(-1);
        self.counted.clear();
        self.is_counted = false;
    }

    fn add_to_gauges(&self, sign: i64) {
        for (metrics, is_lost) in &self.counted {
            metrics.calls.add(sign);
            metrics.hosted_calls.add(sign);
            metrics.lost_calls.add(sign * i64::from(*is_lost));
        }
    }
}
