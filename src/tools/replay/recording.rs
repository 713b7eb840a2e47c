//! The floor messages and the speech of a capture, in memory.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use indexmap::IndexMap;

use crate::tools::capture::{self, Content, count};
use crate::wire::rtp::Packet;
use crate::wire::{MAX_DATAGRAM, Message};

/// The most that is kept of a capture, counting [`OVERHEAD`] for each packet.
const MAX_OCTETS: usize = 512 << 20;
const OVERHEAD: usize = 256;
const MAX_STREAMS: usize = 20_000;
const MAX_SPAN: Duration = Duration::from_secs(7 * 86_400);
/// Leaves room for the Track Info and the User ID that a relay adds.
const MAX_MESSAGE: usize = MAX_DATAGRAM - 512;
/// An RTP packet that is seen again within this time is on a further hop, or on its way to a further listener.
const COPY_WINDOW: Duration = Duration::from_secs(2);

pub struct Recording {
    /// In order of time.
    pub messages: Vec<Sighting>,
    pub streams: Vec<Stream>,
    pub warnings: Vec<String>,
}

pub struct Sighting {
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub message: Message,
}

/// The RTP packets of one source, on the hop where they were first seen.
pub struct Stream {
    pub ssrc: u32,
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// At least two, in order of time.
    pub packets: Vec<(Duration, Bytes)>,
}

pub fn read(path: &Path) -> Result<Recording> {
    let (mut messages, mut streams, mut seen) = (Vec::new(), IndexMap::<_, Vec<_>>::new(), HashMap::new());
    let (mut octets, mut unusable) = (0, 0);
    let summary = capture::read(path, |datagram, content| {
        let &capture::Datagram { time, from, to, payload, .. } = datagram;
        match (content, Packet::parse(payload)) {
            (Content::Floor(found), _) => {
                for message in found {
                    match message.ok().filter(|message| message.as_bytes().len() <= MAX_MESSAGE) {
                        Some(message) => {
                            octets += OVERHEAD + message.as_bytes().len();
                            messages.push(Sighting { time, from, to, message });
                        }
                        None => unusable += 1,
                    }
                }
            }
            (Content::Other, Some(Packet::Speech(header))) if payload.len() <= MAX_DATAGRAM => {
                let earlier = seen.insert((header.ssrc, header.sequence, header.timestamp), time);
                if earlier.is_none_or(|earlier| time.abs_diff(earlier) > COPY_WINDOW) {
                    octets += OVERHEAD + payload.len();
                    streams.entry((header.ssrc, from, to)).or_default().push((time, Bytes::copy_from_slice(payload)));
                }
            }
            _ => {}
        }
        let most = MAX_OCTETS >> 20;
        ensure!(octets <= MAX_OCTETS, "the capture needs over {most} MiB of memory; cut a part out with `editcap`");
        Ok(())
    })?;

    // Interfaces are written in turns, so a file need not be in order.
    messages.sort_by_key(|sighting| sighting.time);
    // One datagram in four starts like RTP by chance, but no second one has the same SSRC.
    let streams = streams.into_iter().filter(|(_, packets)| packets.len() > 1);
    let mut streams: Vec<Stream> =
        streams.map(|((ssrc, from, to), packets)| Stream { ssrc, from, to, packets }).collect();
    ensure!(streams.len() <= MAX_STREAMS, "the capture holds over {MAX_STREAMS} RTP streams");
    streams.iter_mut().for_each(|stream| stream.packets.sort_by_key(|(time, _)| *time));

    let speech = streams.iter().flat_map(|stream| &stream.packets).map(|(time, _)| *time);
    let times = messages.iter().map(|sighting| sighting.time).chain(speech);
    let span = times.clone().max().unwrap_or_default() - times.min().unwrap_or_default();
    ensure!(span <= MAX_SPAN, "the capture spans over 7 days; some of its times may be damaged");

    let mut warnings: Vec<String> = summary.warnings().collect();
    if unusable > 0 {
        warnings
            .push(format!("{} left out: malformed, or over {MAX_MESSAGE} octets", count(unusable, "floor message")));
    }
    Ok(Recording { messages, streams, warnings })
}
