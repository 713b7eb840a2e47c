//! A guest that hears what the call's participants hear.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::mpsc;
use utoipa::ToSchema;

use super::{BACKLOG, Guest, Report, Reports};
use crate::control::calls::Calls;
use crate::control::error::Error;
use crate::session::LegBody;
use crate::wire::codes::id;
use crate::wire::{Kind, Message};
use crate::worker::Delivery;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Listen {
    /// The MCPTT ID under which it is shown.
    #[schema(min_length = 1, max_length = 255)]
    pub user: Option<Arc<str>>,
}

/// It listens until the reports are dropped, or the call ends.
pub async fn listen(calls: Arc<Calls>, call: String, body: Listen) -> Result<Reports, Error> {
    let keys = LegBody {
        user: body.user,
        receive_only: Some(true),
        ..LegBody::default()
    };
    let mut guest = Guest::join(calls, call, "listen", keys).await?;
    let (reports, receiver) = mpsc::channel(BACKLOG);
    tokio::spawn(async move {
        tokio::select! {
            _ = pass_on(&mut guest, &reports) => {}
            () = reports.closed() => {}
        }
        guest.leave("listen").await;
    });
    Ok(receiver)
}

async fn pass_on(guest: &mut Guest, reports: &mpsc::Sender<Report>) -> Option<()> {
    let mut shown = None;
    loop {
        let report = match guest.deliveries.recv().await {
            Ok(Delivery::Speech(packet)) => Report::Speech {
                rtp: hex::encode(packet),
            },
            Ok(Delivery::Told(message)) => {
                guest.acknowledge(&message).await?;
                match display(&message, shown.as_ref()) {
                    Some(news) if shown.as_ref() != Some(&news) => shown.insert(news).clone(),
                    _ => continue,
                }
            }
            Err(RecvError::Lagged(missed)) => Report::Lagged { missed },
            Err(RecvError::Closed) => return None,
        };
        reports.send(report).await.ok()?;
    }
}

/// What a radio shows after this message.
fn display(message: &Message, shown: Option<&Report>) -> Option<Report> {
    match (message.kind(), shown) {
        (Kind::FloorIdle, _) => Some(Report::Idle),
        (Kind::FloorTaken, _) => {
            let one = || Vec::from_iter(message.uri(id::GRANTED_PARTYS_IDENTITY));
            let users = message.uris(id::GRANTED_USERS).unwrap_or_else(one);
            Some(Report::Talking { users })
        }
        (Kind::FloorReleaseMultiTalker, Some(Report::Talking { users })) => {
            let (gone, mut users) = (message.uri(id::USER_ID)?, users.clone());
            users.retain(|user| *user != gone);
            Some(Report::Talking { users })
        }
        _ => None,
    }
}
