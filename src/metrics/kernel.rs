//! The metrics that only a node with `kernel.forwarding` has.

use prometheus::{IntCounter, IntGauge};

use super::{Families, Metrics};

#[derive(Clone)]
pub struct KernelMetrics {
    pub is_loaded: IntGauge,
    pub flows: IntGauge,
    pub packets: IntCounter,
    /// In the order of their reasons.
    pub fallbacks: Vec<IntCounter>,
}

impl KernelMetrics {
    /// Call it once.
    pub fn add_to(metrics: &Metrics, reasons: impl Iterator<Item = &'static str>) -> Self {
        let families = Families(metrics.registry.clone());
        let fallbacks = families.counter(
            "kernel_fallbacks_total",
            &["reason"],
            "Speech forwarded from a socket.",
        );
        Self {
            is_loaded: families.add(IntGauge::new(
                "kernel_forwarding",
                "1 if the kernel's program is loaded.",
            )),
            flows: families.add(IntGauge::new(
                "kernel_flows",
                "Streams of speech that the kernel forwards.",
            )),
            packets: families.add(IntCounter::new(
                "kernel_packets_total",
                "RTP packets that the kernel forwarded.",
            )),
            fallbacks: reasons
                .map(|reason| fallbacks.with_label_values(&[reason]))
                .collect(),
        }
    }
}
