//! The metrics of the SIP side. They exist without it too, so that one dashboard serves every node.

use std::array;

use prometheus::{Histogram, HistogramOpts, IntCounter, IntGauge};
use strum::{EnumCount, IntoStaticStr, VariantArray};

use super::Families;
use crate::config::Side;

const SETUP_BUCKETS: &[f64] = &[
    0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
];

/// Why a SIP request was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum RefusalCause {
    BadRequest,
    Unsupported,
    UnknownGroup,
    NotAMember,
    PartnerNotAllowed,
    UnusableSdp,
    NobodyAnswered,
    NoDialog,
    /// The request crossed another, or asked for too short a session. The peer will try again.
    TryAgain,
    Unavailable,
}

/// Why a SIP message got no answer, or was not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum SipDrop {
    Stranger,
    Malformed,
    TooLarge,
    Overload,
    TlsFailed,
    SendFailed,
}

pub struct SipMetrics {
    sides: [SipSideMetrics; Side::COUNT],
    pub setup_time: Histogram,
    pub unjoined_groups: IntGauge,
    pub faults: IntCounter,
}

pub struct SipSideMetrics {
    pub dialogs: IntGauge,
    pub received: IntCounter,
    pub sent: IntCounter,
    pub timeouts: IntCounter,
    pub refusals: [IntCounter; RefusalCause::COUNT],
    pub dropped: [IntCounter; SipDrop::COUNT],
}

impl SipMetrics {
    pub(super) fn new(families: &Families) -> Self {
        let dialogs = families.gauge("sip_dialogs", &["side"], "SIP dialogs that have a leg.");
        let messages = families.counter(
            "sip_messages_total",
            &["side", "direction"],
            "SIP messages.",
        );
        let timeouts = families.counter(
            "sip_timeouts_total",
            &["side"],
            "SIP requests of ours that got no answer.",
        );
        let refusals = families.counter(
            "sip_refusals_total",
            &["side", "cause"],
            "SIP requests that we refused.",
        );
        let dropped = families.counter(
            "sip_dropped_total",
            &["side", "reason"],
            "SIP messages that went no further.",
        );
        let setup_time = HistogramOpts::new(
            "sip_setup_seconds",
            "From an INVITE coming in to our 200 going out.",
        );
        let unjoined = "Groups that are to be in a partner's group as a client, and are not.";
        Self {
            sides: array::from_fn(|index| {
                let side: &str = Side::VARIANTS[index].into();
                SipSideMetrics {
                    dialogs: dialogs.with_label_values(&[side]),
                    received: messages.with_label_values(&[side, "in"]),
                    sent: messages.with_label_values(&[side, "out"]),
                    timeouts: timeouts.with_label_values(&[side]),
                    refusals: array::from_fn(|n| {
                        refusals.with_label_values(&[side, RefusalCause::VARIANTS[n].into()])
                    }),
                    dropped: array::from_fn(|n| {
                        dropped.with_label_values(&[side, SipDrop::VARIANTS[n].into()])
                    }),
                }
            }),
            setup_time: families.add(Histogram::with_opts(
                setup_time.buckets(SETUP_BUCKETS.into()),
            )),
            unjoined_groups: families.add(IntGauge::new("sip_unjoined_groups", unjoined)),
            faults: families.add(IntCounter::new(
                "sip_faults_total",
                "Panics on the SIP side, which ended no call.",
            )),
        }
    }

    pub fn side(&self, side: Side) -> &SipSideMetrics {
        &self.sides[side as usize]
    }
}
