//! What operators learn of the SIP side: its metrics, its log lines and its entries in the history.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sipx_sip::{HeaderName, Method, Request};
use tracing::warn;

use super::admission::{GroupIndex, calling_user};
use super::directory::Flow;
use super::message::Refusal;
use super::message::headers::HeaderText;
use super::settings::Peer;
use super::tag::GroupKey;
use crate::config::Side;
use crate::control::Facilities;
use crate::metrics::{RefusalCause, SipDrop, SipMetrics};
use crate::session::text::printable;

/// Each kind of trouble is logged at most this often, so that a flood cannot flood the log.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub struct Report {
    facilities: Arc<Facilities>,
    /// For each kind of trouble: when it was last logged, and how often it has not been since.
    logged: HashMap<(Side, &'static str), (Instant, u64)>,
}

impl Report {
    pub fn new(facilities: Arc<Facilities>) -> Self {
        Self {
            facilities,
            logged: HashMap::new(),
        }
    }

    pub fn metrics(&self) -> &SipMetrics {
        &self.facilities.metrics.sip
    }

    pub fn received(&self, side: Side) {
        self.metrics().side(side).received.inc();
    }

    pub fn set_up(&self, took: Duration) {
        self.metrics().setup_time.observe(took.as_secs_f64());
    }

    pub fn dropped(&mut self, flow: Flow, why: SipDrop) {
        self.dropped_because(flow, why, None);
    }

    pub fn dropped_because(
        &mut self,
        Flow { side, remote, .. }: Flow,
        why: SipDrop,
        detail: Option<String>,
    ) {
        self.metrics().side(side).dropped[why as usize].inc();
        let reason: &str = why.into();
        if let Some(unlogged) = self.is_due(side, reason) {
            warn!(%side, peer = %remote, reason, detail, unlogged, "SIP message dropped");
        }
    }

    /// `flow` is `None` if the peer's name has no address.
    pub fn timed_out(&mut self, peer: &Peer, flow: Option<Flow>) {
        self.metrics().side(peer.side).timeouts.inc();
        if let Some(unlogged) = self.is_due(peer.side, "timeout") {
            let address = flow.map_or_else(
                || format!("{} (unresolved)", peer.address.host),
                |flow| flow.remote.to_string(),
            );
            warn!(side = %peer.side, partner = peer.name().map(|name| &**name), address, unlogged, "SIP request unanswered");
        }
    }

    pub fn refused(
        &mut self,
        flow: Flow,
        request: &Request,
        refusal: &Refusal,
        groups: &GroupIndex,
        group: Option<GroupKey>,
    ) {
        self.metrics().side(flow.side).refusals[refusal.cause as usize].inc();
        if refusal.cause == RefusalCause::TryAgain {
            return;
        }
        let cause: &str = refusal.cause.into();
        let unlogged = self.is_due(flow.side, cause);
        let is_history = request.method == Method::Invite && self.facilities.history.is_some();
        if unlogged.is_none() && !is_history {
            return;
        }
        let addressed = groups.find(request).ok();
        let group = group
            .and_then(|key| groups.get(key))
            .or(addressed.as_ref().map(|to| &to.group));
        let user = calling_user(
            request,
            &addressed
                .as_ref()
                .map(|to| to.info.clone())
                .unwrap_or_default(),
        );
        if let Some(unlogged) = unlogged {
            warn!(
                side = %flow.side,
                peer = %flow.remote,
                method = printable(&request.method.to_string().chars().take(20).collect::<String>()),
                call = group.map(|group| &*group.id),
                user = user.as_deref().map(printable),
                asserted = request.headers.uri(HeaderName::PAssertedIdentity).as_deref().map(printable),
                status = refusal.status,
                cause,
                detail = refusal.warning.as_ref().map(|warning| printable(&warning.0)),
                unlogged,
                "SIP request refused"
            );
        }
        if let (true, Some(history), Some(group)) = (is_history, &self.facilities.history, group) {
            history.note_sip_refusal(&group.id, user.as_deref(), cause, refusal.status);
        }
    }

    /// Returns how many went unlogged, if this kind of trouble is to be logged now.
    fn is_due(&mut self, side: Side, kind: &'static str) -> Option<u64> {
        match self.logged.get_mut(&(side, kind)) {
            Some((last, unlogged)) if last.elapsed() < LOG_INTERVAL => {
                *unlogged += 1;
                None
            }
            _ => Some(
                self.logged
                    .insert((side, kind), (Instant::now(), 0))
                    .map_or(0, |(_, unlogged)| unlogged),
            ),
        }
    }
}
