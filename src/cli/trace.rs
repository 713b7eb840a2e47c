//! `mcptt-relay calls trace`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::http::client::{Client, call_path};
use crate::session::CallBody;
use crate::tools::capture::writer::Writer;
use crate::tools::ladder::{Ladder, caption, in_hex, title};
use crate::wire::{TrackInfoLength, control, parse_datagram};
use crate::worker::TracedPacket;

const RELAY: usize = 1;

/// The names of the legs that the call has when the trace begins.
#[derive(Default)]
struct Names {
    by_reference: HashMap<u32, String>,
    by_call_id: HashMap<String, String>,
}

impl Names {
    fn of(call: &CallBody) -> Self {
        let mut names = Self::default();
        for leg in &call.participants {
            if let Some(reference) = leg.reference {
                names.by_reference.insert(reference, leg.name().to_string());
            }
            if let Some(dialog) = &leg.dialog {
                names
                    .by_call_id
                    .insert(dialog.call_id.clone(), leg.name().to_string());
            }
        }
        if let Some(dialog) = call.controller.as_ref().and_then(|leg| leg.dialog.as_ref()) {
            names
                .by_call_id
                .insert(dialog.call_id.clone(), "(controller)".into());
        }
        names
    }
}

/// Follows a call until it ends, or until Ctrl-C.
pub async fn run(
    mut client: Client,
    id: &str,
    capture: Option<&Path>,
    as_json: bool,
) -> Result<()> {
    let stop = super::interruption()?;
    let call: CallBody = client.get(&call_path(id)).await?;
    let names = Names::of(&call);
    let create = |path: &Path| {
        File::create(path)
            .and_then(Writer::new)
            .with_context(|| format!("cannot write {}", path.display()))
    };
    let mut capture = capture.map(create).transpose()?;
    let mut events = client.follow(&format!("{}/trace", call_path(id))).await?;
    let ladder = Ladder::new(["participants", "relay", "controller"]);
    if !as_json {
        writeln!(io::stdout(), "{}", ladder.heading())?;
    }
    let follow = async {
        let mut started = None;
        while let Some(event) = events.next().await? {
            if let Some(missed) = event.get("missed") {
                writeln!(
                    io::stderr(),
                    "warning: the trace fell behind, and missed {missed} packets"
                )?;
                continue;
            }
            let packet: TracedPacket = serde_json::from_value(event.clone())?;
            let time = Duration::try_from_secs_f64(packet.time)?;
            let payload = packet.hex.as_ref().map(hex::decode).transpose()?;
            if let (Some(capture), Some(payload)) = (&mut capture, &payload) {
                let (from, to) = if packet.inbound {
                    (packet.peer, packet.relay)
                } else {
                    (packet.relay, packet.peer)
                };
                capture
                    .write(time, from, to, payload)
                    .and_then(|()| capture.flush())?;
            }
            let since = time.saturating_sub(*started.get_or_insert(time));
            let line = if as_json {
                event.to_string()
            } else {
                row(&ladder, since, &packet, payload.as_deref(), &names)
            };
            writeln!(io::stdout(), "{line}")?;
        }
        Ok(())
    };
    tokio::select! {
        result = follow => result,
        () = stop => Ok(()),
    }
}

fn row(
    ladder: &Ladder,
    time: Duration,
    packet: &TracedPacket,
    payload: Option<&[u8]>,
    names: &Names,
) -> String {
    let name = |reference| {
        names
            .by_reference
            .get(&reference)
            .cloned()
            .unwrap_or_else(|| in_hex(reference))
    };
    let what = match payload.map(|payload| parse_datagram(payload, TrackInfoLength::Full).remove(0))
    {
        Some(Ok(message)) => caption(&message, name),
        Some(Err(malformed)) => match control::read(payload.unwrap_or_default()).first() {
            Some(message) => title(message.name),
            None => format!("a datagram ({malformed})"),
        },
        None => match &packet.sip {
            Some(message) => message.to_string(),
            None => "a packet".into(),
        },
    };
    let by_dialog = packet
        .sip
        .as_ref()
        .and_then(|message| names.by_call_id.get(&message.call_id));
    let who = packet
        .leg
        .as_deref()
        .or(by_dialog.map(String::as_str))
        .map_or_else(|| packet.peer.to_string(), str::to_owned);
    let fate = match (&packet.dropped, &packet.reason) {
        (Some(reason), _) => format!("  dropped: {reason}"),
        (None, Some(reason)) => format!("  relay's own: {reason}"),
        (None, None) => String::new(),
    };
    let peer = if packet.side == "partner" { 2 } else { 0 };
    let (from, to) = if packet.inbound {
        (peer, RELAY)
    } else {
        (RELAY, peer)
    };
    ladder.row(
        time,
        from,
        to,
        packet.dropped.is_none(),
        &format!("{who}: {what}{fate}"),
    )
}
