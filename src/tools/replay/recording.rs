//! The floor messages and the speech of a capture, in memory.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use indexmap::IndexMap;

use super::duplicates;
use crate::tools::capture::{self, Content, Input, Passage, count};
use crate::wire::rtp::Packet;
use crate::wire::{MAX_DATAGRAM, Message};

/// The most that is kept of a capture, counting [`OVERHEAD`] for each packet.
const MAX_OCTETS: usize = 512 << 20;
const OVERHEAD: usize = 256;
const MAX_STREAMS: usize = 20_000;
/// Leaves room for the Track Info and the User ID that a relay adds.
const MAX_MESSAGE: usize = MAX_DATAGRAM - 512;
/// An RTP packet that is seen again within this time is on a further hop, or on its way to a further listener.
const COPY_WINDOW: Duration = Duration::from_secs(2);

pub struct Recording {
    /// In order of time, each once.
    pub messages: Vec<Sighting>,
    pub streams: Vec<Stream>,
    pub warnings: Vec<String>,
}

pub struct Sighting {
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub message: Message,
    /// Its place among the file's messages.
    pub order: usize,
    pub passage: Passage,
    /// Of its whole datagram, and its place in that.
    pub digest: u64,
}

/// The RTP packets of one source, on the hop where they were first seen.
pub struct Stream {
    pub ssrc: u32,
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// At least two, in order of time.
    pub packets: Vec<(Duration, Bytes)>,
}

pub fn read(name: &str, input: Input) -> Result<Recording> {
    let (mut messages, mut streams, mut seen) =
        (Vec::new(), IndexMap::<_, Vec<_>>::new(), HashMap::new());
    let (mut octets, mut unusable, hasher) = (0, 0, RandomState::new());
    let summary = capture::read_from(name, input, |datagram, content| {
        let &capture::Datagram {
            time,
            from,
            to,
            passage,
            payload,
            ..
        } = datagram;
        match (content, Packet::parse(payload)) {
            (Content::Floor(found), _) => {
                let whole = hasher.hash_one(payload);
                for (index, message) in found.into_iter().enumerate() {
                    match message
                        .ok()
                        .filter(|message| message.as_bytes().len() <= MAX_MESSAGE)
                    {
                        Some(message) => {
                            octets += OVERHEAD + message.as_bytes().len();
                            let (order, digest) = (messages.len(), hasher.hash_one((whole, index)));
                            messages.push(Sighting {
                                time,
                                from,
                                to,
                                message,
                                order,
                                passage,
                                digest,
                            });
                        }
                        None => unusable += 1,
                    }
                }
            }
            (Content::Other, Some(Packet::Speech(header))) if payload.len() <= MAX_DATAGRAM => {
                let earlier = seen.insert((header.ssrc, header.sequence, header.timestamp), time);
                if earlier.is_none_or(|earlier| time.abs_diff(earlier) > COPY_WINDOW) {
                    octets += OVERHEAD + payload.len();
                    streams
                        .entry((header.ssrc, from, to))
                        .or_default()
                        .push((time, Bytes::copy_from_slice(payload)));
                }
            }
            _ => {}
        }
        let most = MAX_OCTETS >> 20;
        ensure!(
            octets <= MAX_OCTETS,
            "the capture needs over {most} MiB of memory; cut a part out with `editcap`"
        );
        Ok(())
    })?;

    // One datagram in four starts like RTP by chance, but no second one has the same SSRC.
    let streams = streams.into_iter().filter(|(_, packets)| packets.len() > 1);
    let mut streams: Vec<Stream> = streams
        .map(|((ssrc, from, to), packets)| Stream {
            ssrc,
            from,
            to,
            packets,
        })
        .collect();
    ensure!(
        streams.len() <= MAX_STREAMS,
        "the capture holds over {MAX_STREAMS} RTP streams"
    );
    // Interfaces are written in turns, so a file need not be in order.
    streams
        .iter_mut()
        .for_each(|stream| stream.packets.sort_by_key(|(time, _)| *time));
    let duplicates = duplicates::remove(&mut messages, &mut streams);

    let mut warnings: Vec<String> = summary.warnings().collect();
    if unusable > 0 {
        warnings.push(format!(
            "{} left out: malformed, or over {MAX_MESSAGE} octets",
            count(unusable, "floor message")
        ));
    }
    if duplicates > 0 {
        let duplicates = count(duplicates, "duplicate");
        warnings.push(format!(
            "{duplicates} left out, of floor messages that were captured in more than one place"
        ));
    }
    Ok(Recording {
        messages,
        streams,
        warnings,
    })
}
