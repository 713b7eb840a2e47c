//! Speech that the kernel forwards: handing a stream over, and accounting for its packets afterwards.

use std::time::SystemTime;

use strum::VariantArray;

use super::media_plane::{MediaPlane, Routed};
use super::reporting;
use crate::config::Side;
use crate::discard::Discard;

use crate::transport::kernel::{Fallback, Flow, Listener, MAX_LISTENERS, Stream};
use crate::transport::remote::Plane;

/// Counts speech that has been forwarded from its socket. If it was the last that waited there, so that the kernel
/// overtakes none, its stream is handed over.
pub fn hand_over(
    media: &mut MediaPlane,
    reader: usize,
    stream: Stream,
    packet: &Routed,
    is_last: bool,
) {
    let (now, Some(offload)) = (media.step.now, &mut media.resources.offload) else {
        return;
    };
    let call = &mut *media.call;
    let mut reason = offload.judge(call, stream, packet.datagram.len(), now);
    // The kernel rewrites no header but for its payload type.
    let is_rewritten = packet.route.up && call.single_stream.is_some();
    if reason == Fallback::FirstPacket && (is_rewritten || !packet.suits_the_kernel()) {
        reason = Fallback::UnusualPacket;
    }
    if reason == Fallback::FirstPacket && is_last && packet.route.is_steady {
        let ports = |reader: usize| &call.peers.readers[reader].ports;
        let mut listeners = Vec::new();
        let runs = call
            .audiences
            .get(packet.route.voice, Plane::Media, &call.floor, &call.peers);
        let listed = runs
            .iter()
            .filter(|run| packet.goes(run.way))
            .try_for_each(|run| {
                let (ports, payload_type) =
                    (ports(run.way.reader as usize), packet.number_for(run.way));
                let (side, egress) = (ports.side, ports.egress()?);
                let others = run
                    .listeners()
                    .filter(|(leg, _)| Some(*leg) != packet.spared)
                    .take(MAX_LISTENERS + 1);
                listeners.extend(others.map(|(_, to)| Listener {
                    side,
                    egress,
                    to,
                    payload_type,
                }));
                Some(())
            });
        let (packets_per_second, ahead) = (
            media.resources.shared.limits.media_rate,
            call.peers.ahead(packet.sender, now),
        );
        let to = listed
            .and(ports(reader).egress())
            .map(|egress| egress.from)
            .ok_or(Fallback::UnsupportedRoute);
        let flow = to.map(|to| Flow {
            stream,
            to,
            listeners: &listeners,
            packets_per_second,
            ahead,
        });
        reason = offload
            .enter(call, (reader, packet.route), flow, now)
            .err()
            .unwrap_or(reason);
    }
    offload.metrics.fallbacks[reason as usize].inc();
}

/// Shows the call the headers that the kernel has logged, each at its own time, as if they had come from the socket.
pub fn catch_up(media: &mut MediaPlane) {
    let Some((flows, offload)) = media
        .call
        .flows
        .as_mut()
        .zip(media.resources.offload.as_mut())
    else {
        return;
    };
    let (now, metrics, mut log) = (media.step.now, &media.resources.shared.metrics, Vec::new());
    let mut uncharged = Vec::new();
    for (index, flow) in flows.streams.iter_mut().enumerate() {
        offload.table.read(&mut flow.entry, &mut offload.passed);
        let passed = &offload.passed;
        if passed.packets == 0 {
            continue;
        }
        flow.heard = now;
        offload.metrics.packets.inc_by(passed.packets.into());
        for (&side, (sent, failed)) in Side::VARIANTS.iter().zip(passed.copies) {
            metrics.side(side).media_out.inc_by(sent);
            metrics.side(side).dropped_many(Discard::SendFailed, failed);
        }
        // What the log had no room for is not lost.
        let unlogged = u64::from(passed.packets) - passed.log.len() as u64;
        if let Some(reader) = media
            .call
            .peers
            .readers
            .get(flow.reader)
            .filter(|_| unlogged > 0)
        {
            metrics.side(reader.ports.side).media_in.inc_by(unlogged);
            let sender = media
                .call
                .peers
                .identify(flow.reader, Plane::Media, flow.stream.from);
            match sender.and_then(|leg| media.call.hosted.get_mut(leg)) {
                Some((speech, partner)) => speech.on_floor_moved(partner),
                None => media.call.speech.on_floor_moved(&media.call.partner),
            }
            let peers = &media.call.peers;
            let sender = peers.identify(flow.reader, Plane::Media, flow.stream.from);
            uncharged.extend(sender.map(|leg| (leg, flow.stream.ssrc, flow.route, unlogged)));
        }
        log.extend(
            passed
                .log
                .iter()
                .map(|&(age, header)| (age, header, index, flow.reader, flow.stream, flow.route)),
        );
    }
    if log.is_empty() {
        return;
    }
    log.sort_by_key(|&(age, ..)| std::cmp::Reverse(age));
    let time = SystemTime::now();
    for (age, header, index, reader, stream, route) in log {
        // A header with no extension, and a payload that is too long for a key press or a noise level.
        let mut datagram = [0; 20];
        datagram[..8].copy_from_slice(&header);
        datagram[8..12].copy_from_slice(&stream.ssrc.to_be_bytes());
        datagram[0] = 0x80;
        media.step.now = now.checked_sub(age).unwrap_or(now);
        let routed = media.route(
            reader,
            Plane::Media,
            (stream.from, time.checked_sub(age)),
            Some(&datagram),
        );
        if !matches!(routed, Ok(Some(packet)) if packet.route == route && packet.suits_the_kernel())
        {
            media
                .call
                .flows
                .iter_mut()
                .for_each(|flows| flows.streams[index].is_outdated = true);
        }
    }
    media.step.now = now;
    let rate = media.resources.shared.limits.media_rate;
    for (leg, ssrc, route, packets) in uncharged {
        media.call.peers.charge_afterwards(leg, packets, rate, now);
        reporting::on_speech(media.call, (leg, ssrc), route, packets);
    }
}
