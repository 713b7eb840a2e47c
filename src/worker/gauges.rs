//! One call's share of the node's gauges.

use std::sync::Arc;

use crate::floor::{Leg, Role, Status};
use crate::metrics::{Metrics, PartnerMetrics};
use crate::transport::peers::Peers;

/// What the call has added to them.
#[derive(Default)]
pub struct Gauges(Option<(Share, Arc<PartnerMetrics>)>);

#[derive(Clone, Copy, PartialEq)]
struct Share {
    role: Role,
    participants: usize,
    queued: usize,
    is_lost: bool,
    is_split: bool,
}

impl Gauges {
    pub fn update(
        &mut self,
        status: &Status,
        peers: &Peers,
        partner: &Arc<PartnerMetrics>,
        metrics: &Metrics,
    ) {
        let share = Share {
            role: status.role,
            participants: status.participants,
            queued: status.queued,
            is_lost: status.is_partner_lost,
            is_split: status.role == Role::Controlling && peers.get(Leg::Controller).is_some(),
        };
        if !self
            .0
            .as_ref()
            .is_some_and(|(counted, under)| *counted == share && Arc::ptr_eq(under, partner))
        {
            self.clear(metrics);
            share.add_to(metrics, partner, 1);
            self.0 = Some((share, partner.clone()));
        }
    }

    pub fn clear(&mut self, metrics: &Metrics) {
        if let Some((share, partner)) = self.0.take() {
            share.add_to(metrics, &partner, -1);
        }
    }
}

impl Share {
    fn add_to(self, metrics: &Metrics, partner: &PartnerMetrics, sign: i64) {
        let role = metrics.role(self.role);
        role.calls.add(sign);
        role.participants.add(sign * self.participants as i64);
        role.queued_requests.add(sign * self.queued as i64);
        partner.calls.add(sign);
        partner.lost_calls.add(sign * i64::from(self.is_lost));
        partner.split_calls[usize::from(self.is_lost)].add(sign * i64::from(self.is_split));
    }
}
