//! An event, as those outside the call see it.

use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;
use tokio::sync::broadcast;
use tracing::{debug, info, warn};
use utoipa::ToSchema;

use crate::floor::Event;

#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Notice)]
pub struct CallEvent {
    /// Seconds since 1970.
    pub time: f64,
    pub call: Arc<str>,
    #[serde(flatten)]
    pub event: Event,
}

impl CallEvent {
    /// Logs an event and tells those who listen. What a peer can cause at will is logged only at the debug level.
    pub fn publish(events: &broadcast::Sender<Self>, call: &Arc<str>, event: Event) {
        let call_id: &str = call;
        match &event {
            Event::CallCreated => info!(call = call_id, "call created"),
            Event::CallEnded { reason } => info!(call = call_id, reason, "call ended"),
            Event::RoleChanged { role } => {
                info!(call = call_id, role = <&str>::from(role), "role changed")
            }
            Event::PartnerLost => warn!(call = call_id, "partner lost"),
            Event::PartnerRestored => info!(call = call_id, "partner restored"),
            Event::ParticipantLost { participant } => {
                warn!(call = call_id, %participant, "hosted partner lost")
            }
            Event::ParticipantRestored { participant } => {
                info!(call = call_id, %participant, "hosted partner restored")
            }
            _ => debug!(call = call_id, ?event, "floor"),
        }
        let time = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs_f64();
        // That fails only when nobody listens.
        let _ = events.send(Self {
            time,
            call: call.clone(),
            event,
        });
    }
}
