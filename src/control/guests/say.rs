//! A guest that asks for the floor, speaks what it has brought, and releases, as a radio does (TS 24.380 6.2.4).
//!
//! The relay paces the packets itself, so the way to the API adds no jitter to them.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use utoipa::ToSchema;

use super::{BACKLOG, Guest, Report, Reports};
use crate::control::calls::Calls;
use crate::control::error::Error;
use crate::session::{Invalid, LegBody};
use crate::wire::codes::{id, position};
use crate::wire::sdp::Codec;
use crate::wire::{Field, Kind, Message};

/// Five minutes of speech.
pub const MAX_PAYLOADS: usize = 15_000;
const MAX_PAYLOAD: usize = 128;
const FRAME: Duration = Duration::from_millis(20);
const SAMPLES_IN_A_FRAME: u32 = 320;
/// T101 and C101: a request is repeated so often, this far apart.
const REPEAT_AFTER: Duration = Duration::from_millis(500);
const REPEATS: u32 = 3;
/// How long it waits for any answer, and by default for a grant.
const ANSWER_PATIENCE: Duration = Duration::from_secs(5);
const DEFAULT_WAIT_SECONDS: u32 = 60;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Say {
    /// The MCPTT ID that listeners are shown.
    #[schema(min_length = 1, max_length = 255)]
    pub user: Option<Arc<str>>,
    /// Default 0.
    #[schema(maximum = 255)]
    pub priority: Option<u8>,
    /// How long it may wait for the floor. Default 60.
    #[schema(minimum = 1, maximum = 3600)]
    pub wait_seconds: Option<u32>,
    /// For a call in which no leg has SDP. Default 96.
    #[schema(minimum = 96, maximum = 127)]
    pub payload_type: Option<u8>,
    /// RTP payloads in hexadecimal, of 128 octets at most. Each is 20 ms at 16 kHz.
    #[schema(min_items = 1, max_items = 15000)]
    pub payloads: Vec<String>,
}

impl Say {
    fn checked_payloads(&self) -> Result<Vec<Vec<u8>>, Invalid> {
        Invalid::unless_within("wait_seconds", self.wait_seconds, 1..=3600)?;
        Invalid::unless_within("payload_type", self.payload_type, 96..=127)?;
        let why = format_args!("must be from 1 to {MAX_PAYLOADS}");
        Invalid::unless(
            (1..=MAX_PAYLOADS).contains(&self.payloads.len()),
            "payloads",
            why,
        )?;
        let mut payloads = Vec::new();
        for text in &self.payloads {
            match hex::decode(text) {
                Ok(payload) if (1..=MAX_PAYLOAD).contains(&payload.len()) => payloads.push(payload),
                _ => {
                    let why = format_args!("each must be 1 to {MAX_PAYLOAD} octets in hexadecimal");
                    return Err(Invalid::new("payloads", why));
                }
            }
        }
        Ok(payloads)
    }
}

/// It stops as soon as the reports are dropped.
pub async fn say(calls: Arc<Calls>, call: String, body: Say) -> Result<Reports, Error> {
    let payloads = body.checked_payloads()?;
    let keys = LegBody {
        user: body.user,
        queueing: Some(true),
        ..LegBody::default()
    };
    let mut guest = Guest::join(calls, call, "say", keys).await?;
    let (reports, receiver) = mpsc::channel(BACKLOG);
    let wait = Duration::from_secs(body.wait_seconds.unwrap_or(DEFAULT_WAIT_SECONDS).into());
    let payload_type = body.payload_type.unwrap_or(Codec::amr_wb().payload_type);
    tokio::spawn(async move {
        let burst = async {
            let answer = ask(&mut guest, body.priority.unwrap_or(0), wait, &reports).await?;
            if !matches!(answer, Report::Granted { .. }) {
                return Some(answer);
            }
            let _ = reports.try_send(answer);
            talk(&mut guest, payload_type, &payloads).await
        };
        let outcome = tokio::select! {
            outcome = burst => outcome,
            () = reports.closed() => None,
        };
        // Whoever reads the outcome may count on the floor having been released.
        guest.leave("say").await;
        if let Some(outcome) = outcome {
            let _ = reports.send(outcome).await;
        }
    });
    Ok(receiver)
}

/// `None` if the call has gone.
async fn ask(
    guest: &mut Guest,
    priority: u8,
    wait: Duration,
    reports: &mpsc::Sender<Report>,
) -> Option<Report> {
    let request = Message::new(Kind::FloorRequest, guest.ssrc).with(Field::FloorPriority(priority));
    let (pressed, mut sent, mut place) = (Instant::now(), 1, None);
    guest.send(request.clone()).await?;
    loop {
        let will_repeat = place.is_none() && sent <= REPEATS;
        let patience = match place {
            Some(_) => wait,
            None if will_repeat => REPEAT_AFTER * sent,
            None => ANSWER_PATIENCE,
        };
        let Ok(message) = timeout_at(pressed + patience.min(wait), guest.told()).await else {
            if !will_repeat || patience >= wait {
                return Some(Report::Unanswered);
            }
            sent += 1;
            guest.send(request.clone()).await?;
            continue;
        };
        let message = message?;
        guest.acknowledge(&message).await?;
        match (message.kind(), message.queue_info()) {
            (Kind::FloorGranted, _) => {
                let wait_ms = pressed.elapsed().as_millis() as u64;
                return Some(Report::Granted { wait_ms });
            }
            (Kind::FloorDeny, _) => {
                let cause = message.number(id::REJECT_CAUSE).unwrap_or_default();
                return Some(Report::Denied { cause });
            }
            (Kind::FloorQueuePositionInfo, Some((told, _)))
                if told != position::NOT_QUEUED && place != Some(told) =>
            {
                place = Some(told);
                let position = place.filter(|&told| told != position::WITHHELD);
                // A reader that is this far behind has no use for each position.
                let _ = reports.try_send(Report::Queued { position });
            }
            _ => {}
        }
    }
}

async fn talk(guest: &mut Guest, payload_type: u8, payloads: &[Vec<u8>]) -> Option<Report> {
    let (mut sequence, mut timestamp): (u16, u32) = rand::random();
    let mut due = Instant::now();
    for (packets, payload) in payloads.iter().enumerate() {
        let marker = if packets == 0 { 0x80 } else { 0 };
        let mut packet = vec![0x80, marker | payload_type];
        packet.extend(sequence.to_be_bytes());
        packet.extend(timestamp.to_be_bytes());
        packet.extend(guest.ssrc.to_be_bytes());
        packet.extend(payload);
        if !guest.speak(packet).await? {
            let cause = None;
            return Some(Report::Revoked { cause, packets });
        }
        sequence = sequence.wrapping_add(1);
        timestamp = timestamp.wrapping_add(SAMPLES_IN_A_FRAME);
        due += FRAME;
        while let Ok(message) = timeout_at(due, guest.told()).await {
            let message = message?;
            guest.acknowledge(&message).await?;
            if message.kind() == Kind::FloorRevoke {
                return Some(Report::Revoked {
                    cause: message.number(id::REJECT_CAUSE),
                    packets: packets + 1,
                });
            }
        }
    }
    let packets = payloads.len();
    Some(Report::Finished { packets })
}
