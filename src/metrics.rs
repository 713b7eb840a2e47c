//! Prometheus metrics. Every series exists from the start, so that rates work, and the packet path looks none up.

mod floor;
mod kernel;
mod process;
mod sip;
mod speech;

use std::array;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dashmap::DashMap;
use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge,
    IntGaugeVec, Opts, Registry, TextEncoder,
};
use strum::{EnumCount, VariantArray};

pub use self::floor::{Failure, PressResult, Talker, Urgency};
use self::floor::{FloorFamilies, FloorMetrics};
pub use self::kernel::KernelMetrics;
use self::process::Process;
pub use self::sip::{RefusalCause, SipDrop, SipMetrics};
use self::speech::{SpeechFamilies, SpeechMetrics};
use crate::config::Side;
use crate::discard::Discard;
use crate::floor::{Event, Outcome, Reason, Role};
use crate::wire::Kind;
use crate::wire::codes::{cause_name, deny, revoke};

/// Partners beyond this many share the name `other`.
const MAX_PARTNERS: usize = 100;
/// The `partner` of a controller that has no name, and of a call that has no controller.
pub const UNNAMED_PARTNER: &str = "default";
pub const NO_PARTNER: &str = "none";

/// 0.3 s is the limit that TS 22.179 sets for 95% of requests.
const ACCESS_BUCKETS: &[f64] = &[
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.5, 5.0,
];
const FORWARDING_BUCKETS: &[f64] = &[
    25e-6, 50e-6, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1,
];
const API_STATUSES: &[&str] = &[
    "200", "201", "204", "304", "307", "400", "401", "403", "404", "409", "412", "413", "422",
    "503",
];

pub struct Metrics {
    registry: Registry,
    sides: [SideMetrics; Side::COUNT],
    roles: [RoleMetrics; Role::COUNT],
    partners: DashMap<Arc<str>, Arc<PartnerMetrics>>,
    by_partner: PartnerFamilies,
    pub floor_forwarding: Histogram,
    pub media_forwarding: Histogram,
    pub untracked: IntCounter,
    pub originated: [IntCounter; Reason::COUNT],
    /// Where the relay's own decisions are counted, so that none is taken for a partner's.
    pub no_partner: Arc<PartnerMetrics>,
    pub calls_limit: IntGauge,
    pub draining: IntGauge,
    pub serving: IntGauge,
    pub address_held: IntGauge,
    pub missing_standing_calls: IntGauge,
    pub state: StateMetrics,
    pub sip: SipMetrics,
    api_responses: IntCounterVec,
    node: IntGaugeVec,
}

#[derive(Clone)]
pub struct StateMetrics {
    pub up: IntGauge,
    pub unsaved_calls: IntGauge,
    pub stranded_calls: IntGauge,
    pub errors: IntCounter,
    pub write_time: Histogram,
}

pub struct SideMetrics {
    /// Indexed by subtype.
    floor_in: [Option<IntCounter>; 16],
    floor_out: [Option<IntCounter>; 16],
    pub media_in: IntCounter,
    pub media_out: IntCounter,
    dropped: [IntCounter; Discard::COUNT],
    pub keep_alives: IntCounter,
    pub kernel_drops: IntCounter,
    pub port_sets: IntGauge,
    pub port_sets_limit: IntGauge,
    pub bearers_without_interface: IntGauge,
}

pub struct RoleMetrics {
    pub calls: IntGauge,
    pub participants: IntGauge,
    pub queued_requests: IntGauge,
}

struct PartnerFamilies {
    access: HistogramVec,
    decisions: IntCounterVec,
    role_changes: IntCounterVec,
    losses: IntCounterVec,
    calls: IntGaugeVec,
    hosted_calls: IntGaugeVec,
    lost_calls: IntGaugeVec,
    split_calls: IntGaugeVec,
    unanswered: IntCounterVec,
    last_heard: GaugeVec,
    speech: SpeechFamilies,
    floor: FloorFamilies,
}

pub struct PartnerMetrics {
    pub access: [Histogram; Outcome::COUNT],
    granted: IntCounter,
    denied: Vec<(&'static str, IntCounter)>,
    revoked: Vec<(&'static str, IntCounter)>,
    /// Indexed by the new role.
    role_changes: [IntCounter; Role::COUNT],
    losses: IntCounter,
    pub calls: IntGauge,
    pub hosted_calls: IntGauge,
    pub lost_calls: IntGauge,
    /// Those that were told to split, and those that did so for a lost controller.
    pub split_calls: [IntGauge; 2],
    pub unanswered: IntCounter,
    last_heard: Gauge,
    pub speech: SpeechMetrics,
    pub floor: FloorMetrics,
}

/// Makes metric families and registers them.
struct Families(Registry);

impl Families {
    fn add<C: Collector + Clone + 'static>(&self, family: prometheus::Result<C>) -> C {
        let family = family.expect("names and labels are constants, and valid");
        self.0
            .register(Box::new(family.clone()))
            .expect("each name is used once");
        family
    }

    fn counter(&self, name: &str, labels: &[&str], help: &str) -> IntCounterVec {
        self.add(IntCounterVec::new(Opts::new(name, help), labels))
    }

    fn gauge(&self, name: &str, labels: &[&str], help: &str) -> IntGaugeVec {
        self.add(IntGaugeVec::new(Opts::new(name, help), labels))
    }

    fn seconds(&self, name: &str, labels: &[&str], help: &str) -> GaugeVec {
        self.add(GaugeVec::new(Opts::new(name, help), labels))
    }

    fn histogram(&self, name: &str, labels: &[&str], buckets: &[f64], help: &str) -> HistogramVec {
        self.add(HistogramVec::new(
            HistogramOpts::new(name, help).buckets(buckets.into()),
            labels,
        ))
    }

    fn sides(&self) -> [SideMetrics; Side::COUNT] {
        let floor = self.counter(
            "floor_messages_total",
            &["side", "direction", "type"],
            "Floor control messages.",
        );
        let media = self.counter(
            "media_packets_total",
            &["side", "direction"],
            "RTP and RTCP packets.",
        );
        let dropped = self.counter(
            "dropped_total",
            &["side", "reason"],
            "Packets that went no further.",
        );
        let kernel = self.counter(
            "kernel_drops_total",
            &["side"],
            "Datagrams lost to a full receive buffer.",
        );
        let kept_alive = self.counter(
            "keep_alives_total",
            &["side"],
            "Packets that only keep a NAT binding.",
        );
        let sets = self.gauge(
            "port_sets",
            &["side"],
            "Sets of three ports in use from the configured range.",
        );
        let limit = self.gauge(
            "port_sets_limit",
            &["side"],
            "Sets of three ports in the configured range.",
        );
        let astray = self.gauge(
            "bearers_without_interface",
            &["side"],
            "Sets of ports whose multicast bearers have no interface to leave by.",
        );
        array::from_fn(|index| {
            let side: &str = Side::VARIANTS[index].into();
            let by_type = |direction| {
                array::from_fn(|n| {
                    Some(floor.with_label_values(&[
                        side,
                        direction,
                        Kind::from_repr(n as u8)?.name(),
                    ]))
                })
            };
            SideMetrics {
                floor_in: by_type("in"),
                floor_out: by_type("out"),
                media_in: media.with_label_values(&[side, "in"]),
                media_out: media.with_label_values(&[side, "out"]),
                dropped: array::from_fn(|reason| {
                    dropped.with_label_values(&[side, Discard::VARIANTS[reason].name()])
                }),
                keep_alives: kept_alive.with_label_values(&[side]),
                kernel_drops: kernel.with_label_values(&[side]),
                port_sets: sets.with_label_values(&[side]),
                port_sets_limit: limit.with_label_values(&[side]),
                bearers_without_interface: astray.with_label_values(&[side]),
            }
        })
    }

    fn roles(&self) -> [RoleMetrics; Role::COUNT] {
        let calls = self.gauge("calls", &["role"], "Calls.");
        let participants = self.gauge("participants", &["role"], "Participants in calls.");
        let queued = self.gauge(
            "queued_requests",
            &["role"],
            "Entries in floor request queues.",
        );
        array::from_fn(|index| {
            let role: [&str; 1] = [Role::VARIANTS[index].into()];
            RoleMetrics {
                calls: calls.with_label_values(&role),
                participants: participants.with_label_values(&role),
                queued_requests: queued.with_label_values(&role),
            }
        })
    }

    fn state(&self) -> StateMetrics {
        let write_time = HistogramOpts::new(
            "state_write_seconds",
            "One write to the store, with its sync.",
        );
        StateMetrics {
            up: self.add(IntGauge::new(
                "state_up",
                "0 while the store cannot be written.",
            )),
            unsaved_calls: self.add(IntGauge::new(
                "state_unsaved_calls",
                "Calls with changes that the store has failed to take.",
            )),
            stranded_calls: self.add(IntGauge::new(
                "state_stranded_calls",
                "Stored calls whose ports cannot be opened.",
            )),
            errors: self.add(IntCounter::new(
                "state_errors_total",
                "Failures to reach or write the store.",
            )),
            write_time: self.add(Histogram::with_opts(
                write_time.buckets(ACCESS_BUCKETS.into()),
            )),
        }
    }

    fn partners(&self) -> PartnerFamilies {
        let access = "From a Floor Request coming in to its first answer going out.";
        let split = "Calls that have a controller, and control their own floor.";
        let heard =
            "When floor control or speech last came from the partner, since 1970. 0 if none has.";
        PartnerFamilies {
            access: self.histogram(
                "floor_access_seconds",
                &["partner", "outcome"],
                ACCESS_BUCKETS,
                access,
            ),
            decisions: self.counter(
                "floor_decisions_total",
                &["partner", "decision", "cause"],
                "Grants, denials and revokes.",
            ),
            role_changes: self.counter(
                "role_changes_total",
                &["partner", "change"],
                "Splits and merges.",
            ),
            losses: self.counter(
                "partner_losses_total",
                &["partner"],
                "Times that a call lost the partner.",
            ),
            calls: self.gauge(
                "partner_calls",
                &["partner"],
                "Calls that the partner controls, or is hosted in.",
            ),
            hosted_calls: self.gauge(
                "partner_hosted_calls",
                &["partner"],
                "Calls in which the partner is a participant.",
            ),
            lost_calls: self.gauge(
                "partner_lost_calls",
                &["partner"],
                "Calls in which the partner does not answer.",
            ),
            split_calls: self.gauge("partner_split_calls", &["partner", "cause"], split),
            unanswered: self.counter(
                "floor_unanswered_total",
                &["partner"],
                "Requests with no answer within 300 ms.",
            ),
            last_heard: self.seconds("partner_last_heard_timestamp_seconds", &["partner"], heard),
            speech: SpeechFamilies::new(self),
            floor: FloorFamilies::new(self),
        }
    }
}

impl Metrics {
    pub fn new() -> Self {
        let families = Families(
            Registry::new_custom(Some("mcptt_relay".into()), None)
                .expect("the prefix is not empty"),
        );
        families
            .0
            .register(Box::new(Process::new()))
            .expect("its names are its own");
        let build = families.gauge("build_info", &["version"], "Always 1.");
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let help = "From the kernel receiving a packet to all that follows from it being sent.";
        let forwarding =
            families.histogram("forwarding_seconds", &["plane"], FORWARDING_BUCKETS, help);
        let help = "Messages without Track Info whose addressee the relay worked out.";
        let originated = families.counter(
            "floor_originated_total",
            &["reason"],
            "Floor control messages that the relay made up, repeated or held back.",
        );
        let by_partner = families.partners();
        let no_partner = Arc::new(PartnerMetrics::new(&by_partner, NO_PARTNER));
        let metrics = Self {
            sides: families.sides(),
            roles: families.roles(),
            partners: DashMap::from_iter([(NO_PARTNER.into(), no_partner.clone())]),
            by_partner,
            no_partner,
            originated: array::from_fn(|n| {
                originated.with_label_values(&[Reason::VARIANTS[n].name()])
            }),
            floor_forwarding: forwarding.with_label_values(&["floor"]),
            media_forwarding: forwarding.with_label_values(&["media"]),
            untracked: families.add(IntCounter::new("untracked_deliveries_total", help)),
            calls_limit: families.add(IntGauge::new(
                "calls_limit",
                "The most calls that this node takes.",
            )),
            draining: families.add(IntGauge::new("draining", "1 during a drain.")),
            serving: families.add(IntGauge::new(
                "serving",
                "1 on a node that carries calls, and 0 on a standby.",
            )),
            address_held: families.add(IntGauge::new(
                "address_held",
                "1 while the machine has the relay's addresses.",
            )),
            missing_standing_calls: families.add(IntGauge::new(
                "standing_calls_missing",
                "Standing calls that a serving node neither runs nor has stored.",
            )),
            state: families.state(),
            sip: SipMetrics::new(&families),
            api_responses: families.counter(
                "api_responses_total",
                &["status"],
                "Answers of the control API.",
            ),
            node: families.gauge(
                "node_info",
                &["pair"],
                "Always 1. Names the pair that the node belongs to, if any.",
            ),
            registry: families.0,
        };
        metrics.partner(UNNAMED_PARTNER);
        for status in API_STATUSES {
            metrics.api_responses.with_label_values(&[status]);
        }
        metrics
    }

    pub fn side(&self, side: Side) -> &SideMetrics {
        &self.sides[side as usize]
    }

    pub fn role(&self, role: Role) -> &RoleMetrics {
        &self.roles[role as usize]
    }

    pub fn partner(&self, name: &str) -> Arc<PartnerMetrics> {
        let name = if self.partners.len() < MAX_PARTNERS || self.partners.contains_key(name) {
            name
        } else {
            "other"
        };
        self.partners
            .entry(name.into())
            .or_insert_with(|| Arc::new(PartnerMetrics::new(&self.by_partner, name)))
            .clone()
    }

    /// `waits` has an entry for each call in which somebody waits.
    pub fn set_longest_waits(&self, waits: &[(Arc<PartnerMetrics>, [Duration; Urgency::COUNT])]) {
        for partner in &self.partners {
            let mut longest = [Duration::ZERO; Urgency::COUNT];
            for (_, waits) in waits.iter().filter(|(its, _)| Arc::ptr_eq(its, &partner)) {
                longest = array::from_fn(|urgency| longest[urgency].max(waits[urgency]));
            }
            partner.floor.set_longest_waits(longest);
        }
    }

    /// Adds the counter that only a node with a talk history has. Call it once.
    pub fn add_history_lost(&self) -> IntCounter {
        let help = "Records of the talk history that could not be written.";
        Families(self.registry.clone()).add(IntCounter::new("history_lost_total", help))
    }

    pub fn describe_node(&self, pair: Option<&str>) {
        self.node
            .with_label_values(&[pair.unwrap_or_default()])
            .set(1);
    }

    pub fn api_response(&self, status: &str) {
        self.api_responses.with_label_values(&[status]).inc();
    }

    /// The text exposition format.
    pub fn render(&self) -> String {
        self.partners
            .iter()
            .for_each(|partner| partner.speech.publish());
        TextEncoder::new()
            .encode_to_string(&self.registry.gather())
            .expect("no family that is gathered is empty")
    }
}

impl SideMetrics {
    pub fn floor_in(&self, kind: Kind) {
        self.floor_in[kind as usize]
            .iter()
            .for_each(IntCounter::inc);
    }

    pub fn floor_out(&self, kind: Kind) {
        self.floor_out[kind as usize]
            .iter()
            .for_each(IntCounter::inc);
    }

    pub fn dropped_many(&self, reason: Discard, count: u64) {
        self.dropped[reason as usize].inc_by(count);
    }

    pub fn dropped(&self, reason: Discard) {
        self.dropped[reason as usize].inc();
    }
}

impl PartnerMetrics {
    fn new(families: &PartnerFamilies, partner: &str) -> Self {
        let by_cause = |decision, causes: &[(u16, &'static str)]| {
            let names = causes.iter().map(|(_, name)| *name).chain(["other"]);
            names
                .map(|cause| {
                    (
                        cause,
                        families
                            .decisions
                            .with_label_values(&[partner, decision, cause]),
                    )
                })
                .collect()
        };
        Self {
            access: array::from_fn(|n| {
                families
                    .access
                    .with_label_values(&[partner, Outcome::VARIANTS[n].into()])
            }),
            granted: families
                .decisions
                .with_label_values(&[partner, "granted", "none"]),
            denied: by_cause("denied", deny::NAMES),
            revoked: by_cause("revoked", revoke::NAMES),
            role_changes: array::from_fn(|n| {
                let change = if Role::VARIANTS[n] == Role::Controlling {
                    "split"
                } else {
                    "merge"
                };
                families.role_changes.with_label_values(&[partner, change])
            }),
            losses: families.losses.with_label_values(&[partner]),
            calls: families.calls.with_label_values(&[partner]),
            hosted_calls: families.hosted_calls.with_label_values(&[partner]),
            lost_calls: families.lost_calls.with_label_values(&[partner]),
            split_calls: ["ordered", "partner_lost"]
                .map(|why| families.split_calls.with_label_values(&[partner, why])),
            unanswered: families.unanswered.with_label_values(&[partner]),
            last_heard: families.last_heard.with_label_values(&[partner]),
            speech: families.speech.of(partner),
            floor: families.floor.of(partner),
        }
    }

    pub fn on_heard(&self, at: SystemTime) {
        self.last_heard.set(
            at.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
                .as_secs_f64(),
        );
    }

    pub fn count(&self, event: &Event) {
        let by_cause = |counters: &[(&str, IntCounter)], name: &str| {
            counters
                .iter()
                .filter(|(cause, _)| *cause == name)
                .for_each(|(_, counter)| counter.inc());
        };
        match *event {
            Event::FloorGranted { .. } => self.granted.inc(),
            Event::FloorDenied { cause, .. } => {
                by_cause(&self.denied, cause_name(deny::NAMES, cause))
            }
            Event::FloorRevoked { cause, .. } => {
                by_cause(&self.revoked, cause_name(revoke::NAMES, cause))
            }
            Event::RoleChanged { role } => self.role_changes[role as usize].inc(),
            Event::PartnerLost => self.losses.inc(),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partner_names_are_a_bounded_set() {
        let metrics = Metrics::new();
        (0..10 * MAX_PARTNERS).for_each(|n| metrics.partner(&format!("p{n}")).calls.inc());
        let text = metrics.render();
        assert_eq!(
            text.matches("\nmcptt_relay_partner_calls{").count(),
            MAX_PARTNERS + 1
        );
        assert!(text.contains("mcptt_relay_partner_calls{partner=\"other\"} 902"));
    }
}
