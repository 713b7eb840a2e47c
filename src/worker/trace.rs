//! A live view of one call's floor control, and of what it drops.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use tokio::sync::broadcast;
use utoipa::ToSchema;

use crate::discard::Discard;
use crate::floor::Reason;
use crate::transport::ports::Ports;
use crate::transport::remote::Plane;
use crate::wire::sip::Summary;

/// How far a reader may fall behind before it misses packets.
const BACKLOG: usize = 4096;
/// Speech is dropped fifty times a second, so only one such drop is shown in this time.
const MEDIA_DROP_INTERVAL: Duration = Duration::from_secs(1);

/// One packet of a call.
#[skip_serializing_none]
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct TracedPacket {
    /// Seconds since 1970.
    pub time: f64,
    /// `local` or `partner`.
    pub side: String,
    /// Whether the relay received it, or sent it.
    pub inbound: bool,
    /// A participant's name, `(controller)` or `(bearer)`. Absent for a stranger.
    pub leg: Option<Arc<str>>,
    #[schema(value_type = String)]
    pub peer: SocketAddr,
    #[schema(value_type = String)]
    pub relay: SocketAddr,
    /// Floor control in the clear, even on a protected leg. Absent for media.
    pub hex: Option<String>,
    /// Why it went no further.
    pub dropped: Option<String>,
    /// Why the relay sent it, if it made it up, repeated it or held it back.
    pub reason: Option<String>,
    /// A SIP message. Its `call_id` is that of a leg's `dialog`.
    pub sip: Option<Summary>,
}

/// A packet, as the packet path knows it.
#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    pub ports: &'a Ports,
    pub plane: Plane,
    pub peer: SocketAddr,
    pub inbound: bool,
    pub floor_control: Option<&'a [u8]>,
}

/// It costs nothing while nobody reads, and never waits for anyone who does.
#[derive(Default)]
pub struct Tap {
    readers: Option<broadcast::Sender<TracedPacket>>,
    media_dropped: Option<Instant>,
}

impl Tap {
    /// Returns a reader, and the means for another thread to add to what it reads.
    pub fn subscribe(
        &mut self,
    ) -> (
        broadcast::Receiver<TracedPacket>,
        broadcast::WeakSender<TracedPacket>,
    ) {
        let readers = self
            .readers
            .get_or_insert_with(|| broadcast::Sender::new(BACKLOG));
        (readers.subscribe(), readers.downgrade())
    }

    pub fn is_read(&self) -> bool {
        self.readers
            .as_ref()
            .is_some_and(|readers| readers.receiver_count() > 0)
    }

    pub fn record(
        &mut self,
        packet: Sighting,
        dropped: Option<Discard>,
        leg: impl FnOnce() -> Option<Arc<str>>,
    ) {
        self.record_with_reason(packet, dropped, None, leg);
    }

    pub fn record_with_reason(
        &mut self,
        packet: Sighting,
        dropped: Option<Discard>,
        reason: Option<Reason>,
        leg: impl FnOnce() -> Option<Arc<str>>,
    ) {
        let Some(readers) = &self.readers else { return };
        if packet.plane != Plane::Floor {
            if self
                .media_dropped
                .is_some_and(|at| at.elapsed() < MEDIA_DROP_INTERVAL)
            {
                return;
            }
            self.media_dropped = Some(Instant::now());
        }
        let traced = TracedPacket {
            time: SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_secs_f64(),
            side: packet.ports.side.to_string(),
            inbound: packet.inbound,
            leg: leg(),
            peer: packet.peer,
            relay: packet.ports.address(packet.plane),
            hex: packet.floor_control.map(hex::encode),
            dropped: dropped.map(|discard| discard.name().into()),
            reason: reason.map(|reason| reason.name().into()),
            sip: None,
        };
        if readers.send(traced).is_err() {
            self.readers = None;
        }
    }
}
