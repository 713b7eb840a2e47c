//! Participants that speak or listen through the API, as the control thread drives them.
//!
//! They need no route to the relay's UDP ports, and leave as soon as their connection closes.

mod format;
mod listen;
mod say;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use strum::IntoStaticStr;
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::RecvError;
use utoipa::ToSchema;

pub use self::format::{SpeechFormat, speech_format};
pub use self::listen::{Listen, listen};
#[cfg(feature = "amr-wb")]
pub use self::say::MAX_PAYLOADS;
pub use self::say::{Say, say};
use super::calls::Calls;
use super::error::Error;
use crate::floor::{Leg, Reference, Step};
use crate::history::{Event, EventKind};
use crate::session::{LegBody, LegKind, LegSetup};
use crate::wire::{Field, Kind, Message};
use crate::worker::{Delivery, MAX_GUESTS, RunningCall};

/// How many reports may wait for a guest's connection. Beyond that, its ring on the worker fills.
const BACKLOG: usize = 64;

/// What a guest is told. The last one of `say` is `finished`, `denied`, `revoked` or `unanswered`.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema, IntoStaticStr)]
#[serde(tag = "type", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[schema(as = GuestReport)]
pub enum Report {
    /// It waits. The position is absent if it is withheld, as it is while the controller does not answer.
    Queued {
        position: Option<u8>,
    },
    Granted {
        wait_ms: u64,
    },
    Denied {
        cause: u16,
    },
    /// It had no grant in time.
    Unanswered,
    /// It lost the floor after so many packets. The cause is absent if no Floor Revoke came.
    Revoked {
        cause: Option<u16>,
        packets: usize,
    },
    Finished {
        packets: usize,
    },
    /// Somebody talks. `users` are those who are named.
    Talking {
        users: Vec<String>,
    },
    Idle,
    /// An RTP packet, in hexadecimal.
    Speech {
        rtp: String,
    },
    /// The listener was too slow, and has missed so many packets and messages.
    Lagged {
        missed: u64,
    },
}

pub type Reports = tokio::sync::mpsc::Receiver<Report>;

struct Guest {
    calls: Arc<Calls>,
    call: String,
    reference: Reference,
    ssrc: u32,
    leg: LegBody,
    deliveries: broadcast::Receiver<Delivery>,
}

impl Guest {
    /// `purpose` is `say` or `listen`, and `keys` are those that its leg would have.
    async fn join(
        calls: Arc<Calls>,
        call: String,
        purpose: &'static str,
        keys: LegBody,
    ) -> Result<Self, Error> {
        let reference = Reference(rand::random());
        let default_user = format!("sip:{purpose}@mcptt-relay.invalid");
        let leg = LegBody {
            id: Some(format!("({purpose} {:04x})", reference.0 as u16).into()),
            user: keys.user.clone().or(Some(default_user.into())),
            chained: Some(false),
            ..keys
        };
        let profile = LegSetup::parse(&leg, LegKind::Participant, None)?.profile();
        let enter = move |call: &mut RunningCall, step: &mut Step| {
            if !profile.receive_only && call.floor().view(step.now).is_broadcast {
                let why = "in a broadcast, a guest could be taken for its only talker";
                return Err(Error::Conflict(why.into()));
            }
            let is_full = || Error::Conflict(format!("the call has its {MAX_GUESTS} guests"));
            call.admit_guest((reference, profile), step)
                .ok_or_else(is_full)
        };
        let deliveries = calls
            .lock(&call)
            .await?
            .existing()?
            .handle
            .run(enter)
            .await?;
        let guest = Self {
            calls,
            call,
            reference,
            ssrc: rand::random(),
            leg,
            deliveries,
        };
        guest.note(EventKind::Joined, purpose);
        Ok(guest)
    }

    async fn leave(self, purpose: &str) {
        let reference = self.reference;
        if let Some(entry) = self.calls.registry.lock(&self.call).await.entry.as_ref() {
            let leave = move |call: &mut RunningCall, step: &mut Step| {
                call.dismiss_guest(reference, step);
            };
            entry.handle.run(leave).await;
        }
        self.note(EventKind::Left, purpose);
    }

    /// Who has listened in is no test traffic: it is always shown.
    fn note(&self, kind: EventKind, purpose: &str) {
        if let Some(history) = &self.calls.facilities.history {
            history.note(Event {
                user: self.leg.user.as_deref().map(String::from),
                participant: self.leg.id.as_deref().map(String::from),
                test: self.leg.receive_only.is_none(),
                ..Event::new(&self.call, kind).because(purpose)
            });
        }
    }

    /// `None` if the call has gone.
    async fn send(&self, message: Message) -> Option<()> {
        let reference = self.reference;
        let mut locked = self.calls.lock(&self.call).await.ok()?;
        let handle = &locked.existing().ok()?.handle;
        let send = move |call: &mut RunningCall, step: &mut Step| {
            call.on_guests_message(reference, message, step);
        };
        handle.run(send).await;
        Some(())
    }

    /// Says whether it still has the floor.
    async fn speak(&self, packet: Vec<u8>) -> Option<bool> {
        let mut locked = self.calls.lock(&self.call).await.ok()?;
        let handle = &locked.existing().ok()?.handle;
        Some(handle.say(Leg::Participant(self.reference), packet).await)
    }

    /// A server repeats a message that asks for a Floor Ack until it has one.
    async fn acknowledge(&self, message: &Message) -> Option<()> {
        if !message.asks_for_ack() {
            return Some(());
        }
        let fields = [Field::Source(0), Field::MessageType(message.kind() as u8)];
        self.send(Message::new(Kind::FloorAck, self.ssrc).with_all(fields))
            .await
    }

    /// The next floor control message. `None` if the call has gone.
    async fn told(&mut self) -> Option<Message> {
        loop {
            match self.deliveries.recv().await {
                Ok(Delivery::Told(message)) => return Some(message),
                Ok(Delivery::Speech(_)) | Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return None,
            }
        }
    }
}
