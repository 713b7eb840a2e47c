//! What all the calls of one worker share: buffers, counters, and a log of drops that a flood cannot flood.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::BytesMut;
use prometheus::Histogram;
use strum::EnumCount;
use tokio::sync::{broadcast, mpsc};
use tracing::{debug, warn};

use super::events::CallEvent;
use super::key_changes::Promotion;
use super::offload::Offload;
use super::trace::Sighting;
use crate::config::Limits;
use crate::discard::Discard;
use crate::history::History;
use crate::metrics::Metrics;
use crate::store::Store;
use crate::transport::indices::Indices;
use crate::wire::MAX_DATAGRAM;

/// A worker logs each reason for a drop at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub struct Resources {
    /// Floor control messages on their way out, or speech under another payload type.
    pub outgoing: BytesMut,
    pub drops: Drops,
    pub offload: Option<Offload>,
    pub shared: Shared,
}

/// What all workers have in common.
#[derive(Clone)]
pub struct Shared {
    pub metrics: Arc<Metrics>,
    pub events: broadcast::Sender<CallEvent>,
    /// It holds a few entries at most for each key that has been set up.
    pub promotions: mpsc::UnboundedSender<Promotion>,
    pub indices: Arc<Indices>,
    pub store: Store,
    pub history: Option<History>,
    pub limits: Limits,
}

impl Resources {
    pub fn new(shared: Shared, offload: Option<Offload>) -> Self {
        let drops = Drops {
            metrics: shared.metrics.clone(),
            logged: [(None, 0); Discard::COUNT],
        };
        Self {
            outgoing: BytesMut::with_capacity(MAX_DATAGRAM),
            drops,
            offload,
            shared,
        }
    }
}

pub struct Drops {
    metrics: Arc<Metrics>,
    /// For each reason: when it was last logged, and how many drops have not been since.
    logged: [(Option<Instant>, u64); Discard::COUNT],
}

impl Drops {
    pub fn count(
        &mut self,
        call: &str,
        packet: Sighting,
        discard: Discard,
        detail: Option<&dyn Display>,
    ) {
        let (side, peer) = (packet.ports.side, packet.peer);
        self.metrics.side(side).dropped(discard);
        let now = Instant::now();
        let (last, unlogged) = &mut self.logged[discard as usize];
        if last.is_some_and(|at| now < at + LOG_INTERVAL) {
            *unlogged += 1;
            return;
        }
        *last = Some(now);
        let (reason, unlogged, detail) = (
            discard.name(),
            std::mem::take(unlogged),
            detail.map(tracing::field::display),
        );
        if discard.is_routine() {
            debug!(call, %side, %peer, reason, detail, unlogged, "packet dropped");
        } else {
            warn!(call, %side, %peer, reason, detail, unlogged, "packet dropped");
        }
    }
}

/// Notes how long ago the kernel received a packet.
pub fn observe_since(histogram: &Histogram, received: Option<SystemTime>) {
    if let Some(delay) = received.and_then(|at| at.elapsed().ok()) {
        histogram.observe(delay.as_secs_f64());
    }
}
