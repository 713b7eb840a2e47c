//! What the users of one partner's calls meet: how their presses end, and whether they are heard.

use std::time::Duration;

use prometheus::{
    GaugeVec, Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec,
};
use strum::{EnumCount, IntoStaticStr, VariantArray};

use super::{ACCESS_BUCKETS, Families};
use crate::config::Side;
use crate::discard::Discard;

#[derive(Clone, Copy, Debug, PartialEq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Urgency {
    Routine,
    Emergency,
}

impl Urgency {
    pub fn of(is_emergency: bool) -> Self {
        if is_emergency {
            Self::Emergency
        } else {
            Self::Routine
        }
    }
}

/// How a press stands 300 ms after it was made.
#[derive(Clone, Copy, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum PressResult {
    /// It has been granted.
    InTime,
    /// It still waits.
    Late,
    /// The controller has denied it, although nobody talks or it is an emergency.
    Refused,
    /// It is routine, and has been queued or denied while somebody talks.
    Busy,
}

#[derive(Clone, Copy, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Failure {
    Late,
    Refused,
}

#[derive(Clone, Copy, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Talker {
    Participant,
    /// One of the controller's own users.
    Controller,
}

#[derive(Clone)]
pub(super) struct FloorFamilies {
    presses: IntCounterVec,
    grants: HistogramVec,
    in_a_row: IntGaugeVec,
    silent_bursts: IntCounterVec,
    longest_wait: GaugeVec,
    dropped: IntCounterVec,
}

pub struct FloorMetrics {
    presses: [[IntCounter; PressResult::COUNT]; Urgency::COUNT],
    grants: [Histogram; Urgency::COUNT],
    in_a_row: [IntGauge; Failure::COUNT],
    silent_bursts: [IntCounter; Talker::COUNT],
    /// The series that are written once a second at most are looked up then.
    families: FloorFamilies,
    partner: String,
}

impl FloorFamilies {
    pub(super) fn new(families: &Families) -> Self {
        Self {
            presses: families.counter(
                "floor_presses_total",
                &["partner", "urgency", "result"],
                "Presses, by how they stood after 300 ms.",
            ),
            grants: families.histogram(
                "floor_grant_seconds",
                &["partner", "urgency"],
                ACCESS_BUCKETS,
                "From a Floor Request to its grant. Routine requests that were queued are left out.",
            ),
            in_a_row: families.gauge(
                "floor_failures_in_a_row",
                &["partner", "failure"],
                "Presses since the last that was answered in time, and refusals since the last grant.",
            ),
            silent_bursts: families.counter(
                "silent_bursts_total",
                &["partner", "talker"],
                "Bursts of a second or more of which no speech came.",
            ),
            longest_wait: families.seconds(
                "floor_longest_wait_seconds",
                &["partner", "urgency"],
                "For how long the oldest request that still waits has done so.",
            ),
            dropped: families.counter(
                "floor_dropped_total",
                &["partner", "side", "reason"],
                "Floor control that was dropped for a reason that no healthy call has.",
            ),
        }
    }

    pub(super) fn of(&self, partner: &str) -> FloorMetrics {
        use std::array::from_fn;
        let urgency = |n: usize| <&str>::from(Urgency::VARIANTS[n]);
        let metrics = FloorMetrics {
            presses: from_fn(|n| {
                from_fn(|result| {
                    let result = PressResult::VARIANTS[result].into();
                    self.presses
                        .with_label_values(&[partner, urgency(n), result])
                })
            }),
            grants: from_fn(|n| self.grants.with_label_values(&[partner, urgency(n)])),
            in_a_row: from_fn(|n| {
                self.in_a_row
                    .with_label_values(&[partner, Failure::VARIANTS[n].into()])
            }),
            silent_bursts: from_fn(|n| {
                self.silent_bursts
                    .with_label_values(&[partner, Talker::VARIANTS[n].into()])
            }),
            families: self.clone(),
            partner: partner.into(),
        };
        metrics.set_longest_waits([Duration::ZERO; Urgency::COUNT]);
        for &side in Side::VARIANTS {
            for &reason in Discard::VARIANTS.iter().filter(|it| !it.is_routine()) {
                metrics.on_drops(side, reason, 0);
            }
        }
        metrics
    }
}

impl FloorMetrics {
    pub fn on_press(&self, urgency: Urgency, result: PressResult) {
        self.presses[urgency as usize][result as usize].inc();
    }

    pub fn on_grant(&self, urgency: Urgency, wait: Duration) {
        self.grants[urgency as usize].observe(wait.as_secs_f64());
    }

    pub fn in_a_row(&self, failure: Failure) -> &IntGauge {
        &self.in_a_row[failure as usize]
    }

    pub fn on_silent_burst(&self, talker: Talker) {
        self.silent_bursts[talker as usize].inc();
    }

    pub fn on_drops(&self, side: Side, reason: Discard, count: u64) {
        let labels = [&self.partner, <&str>::from(side), reason.name()];
        self.families
            .dropped
            .with_label_values(&labels)
            .inc_by(count);
    }

    pub(super) fn set_longest_waits(&self, waits: [Duration; Urgency::COUNT]) {
        for (&urgency, wait) in Urgency::VARIANTS.iter().zip(waits) {
            let labels = [&self.partner, <&str>::from(urgency)];
            let gauge = self.families.longest_wait.with_label_values(&labels);
            gauge.set(wait.as_secs_f64());
        }
    }
}
