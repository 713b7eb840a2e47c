//! The quality of the speech that one partner sends.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use prometheus::{Gauge, GaugeVec, IntCounter, IntCounterVec};

use super::Families;

pub(super) struct SpeechFamilies {
    received: IntCounterVec,
    lost: IntCounterVec,
    jitter: GaugeVec,
}

pub struct SpeechMetrics {
    received: IntCounter,
    jitter: Gauge,
    /// The packets that are missing now. It falls when one comes late, which a counter must not.
    missing: AtomicI64,
    /// The most that were missing at any scrape. One that was only late then is set against the next loss.
    lost: IntCounter,
    published: AtomicI64,
}

impl SpeechFamilies {
    pub(super) fn new(families: &Families) -> Self {
        let jitter = "Interarrival jitter of the speech that the partner sent last (RFC 3550).";
        Self {
            received: families.counter(
                "speech_received_total",
                &["partner"],
                "RTP packets from the partner.",
            ),
            lost: families.counter(
                "speech_lost_total",
                &["partner"],
                "RTP packets from the partner that never came.",
            ),
            jitter: families.seconds("speech_jitter_seconds", &["partner"], jitter),
        }
    }

    pub(super) fn of(&self, partner: &str) -> SpeechMetrics {
        SpeechMetrics {
            received: self.received.with_label_values(&[partner]),
            jitter: self.jitter.with_label_values(&[partner]),
            missing: AtomicI64::new(0),
            lost: self.lost.with_label_values(&[partner]),
            published: AtomicI64::new(0),
        }
    }
}

impl SpeechMetrics {
    pub fn on_received(&self, packets: u64, jitter_nanoseconds: u64) {
        self.received.inc_by(packets);
        self.jitter.set(jitter_nanoseconds as f64 / 1e9);
    }

    /// Negative for a packet that was taken for lost, and has come.
    pub fn on_loss(&self, packets: i32) {
        self.missing.fetch_add(packets.into(), Relaxed);
    }

    /// Brings the counter of losses up to date, for a scrape.
    pub(super) fn publish(&self) {
        let missing = self.missing.load(Relaxed);
        self.lost.inc_by(
            (missing - self.published.fetch_max(missing, Relaxed))
                .try_into()
                .unwrap_or(0),
        );
    }
}

#[cfg(test)]
mod tests {
    use crate::metrics::Metrics;

    #[test]
    fn the_counter_never_falls_and_a_late_packet_is_set_against_the_next_loss() {
        let speech = &Metrics::new().partner("rail").speech;
        let scrape_after = |changes: &[i32]| {
            changes.iter().for_each(|change| speech.on_loss(*change));
            speech.publish();
            speech.lost.get()
        };
        assert_eq!(
            [&[1, -1][..], &[2], &[-1], &[1], &[3]].map(scrape_after),
            [0, 2, 2, 2, 5]
        );
    }
}
