//! One worker's part of the kernel's table of flows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aya::maps::{Array, HashMap, MapData};
use nix::time::{ClockId, clock_gettime};
use strum::EnumCount;
use zerocopy::{FromZeros, transmute};

use super::hops::{Hops, Wanted, Way};
use super::maps::{
    CHUNK, ChunkOctets, FlowKey, FlowOctets, FlowValue, KeyOctets, LOG, ListenerValue,
};
use super::{Fallback, Flow, LEASE, MAX_LISTENERS, Passed};
use crate::config::Side;

/// A packet that found a flow just before it was removed has long had its listeners by then.
const LINGER: Duration = Duration::from_millis(100);
/// A flow's ID is its worker's number, and a count in so many bits.
const COUNT_BITS: u32 = 22;

pub struct Table {
    pub(super) flows: HashMap<MapData, KeyOctets, FlowOctets>,
    pub(super) chunks: HashMap<MapData, [u32; 2], ChunkOctets>,
    pub(super) leases: Array<MapData, u64>,
    pub(super) hops: Arc<Hops>,
    pub(super) worker: u32,
    pub(super) entered: u32,
    /// The listeners of flows that have been removed: when, their flow's ID, and how many chunks they fill.
    pub(super) orphans: Vec<(Instant, u32, u32)>,
}

/// A flow that is in the table.
pub struct Entry {
    key: KeyOctets,
    id: u32,
    chunks: u32,
    listeners: [u32; Side::COUNT],
    /// The counts as they were last read.
    packets: u32,
    failures: [u32; Side::COUNT],
    _wanted: Vec<Wanted>,
}

/// The clock of `bpf_ktime_get_ns`.
fn now() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

impl Table {
    pub fn enter(&mut self, flow: &Flow) -> Result<Entry, Fallback> {
        if flow.listeners.len() > MAX_LISTENERS {
            return Err(Fallback::TooManyListeners);
        }
        if flow
            .listeners
            .iter()
            .any(|listener| listener.to.is_ipv4() != flow.to.is_ipv4())
        {
            return Err(Fallback::UnsupportedRoute);
        }
        // All are asked for before any is missed, so that they are looked for together.
        let ends = flow
            .listeners
            .iter()
            .map(|listener| (listener.egress.from, listener.to));
        let ways: Vec<_> = ends
            .chain([(flow.to, flow.stream.from)])
            .map(|ends| self.hops.find(ends))
            .collect();
        let (ways, _wanted): (Vec<Way>, Vec<Wanted>) =
            ways.into_iter().collect::<Result<_, _>>()?;
        let (mut values, mut listeners) =
            (Vec::with_capacity(flow.listeners.len()), [0; Side::COUNT]);
        for (listener, way) in flow.listeners.iter().zip(&ways) {
            listeners[listener.side as usize] += 1;
            // A socket's copy for a neighbour that does not answer is lost too, without an error.
            if let Way::Known(hop) = way {
                values.push(ListenerValue::of(listener, hop));
            }
        }
        let Some(Way::Known(back)) = ways.last() else {
            return Err(Fallback::NoNextHop);
        };

        self.entered = (self.entered + 1) % (1 << COUNT_BITS);
        let (id, key) = (
            self.worker << COUNT_BITS | self.entered,
            transmute!(FlowKey::of(flow)),
        );
        let value = FlowValue {
            id,
            ifindex: back.ifindex,
            listeners: values.len() as u32,
            worker: self.worker,
            interval: 1_000_000_000 / flow.packets_per_second,
            spent: now() + flow.ahead.as_nanos() as u64,
            first: values
                .first()
                .copied()
                .unwrap_or_else(ListenerValue::new_zeroed),
            ..FlowValue::new_zeroed()
        };
        let others = values.get(1..).unwrap_or_default();
        let (chunks, value): (_, FlowOctets) =
            (others.len().div_ceil(CHUNK) as u32, transmute!(value));
        let entry = Entry {
            key,
            id,
            chunks,
            listeners,
            packets: 0,
            failures: [0; Side::COUNT],
            _wanted,
        };
        self.renew_lease();
        let mut numbered = (0..).zip(others.chunks(CHUNK));
        let written = numbered.try_for_each(|(n, chunk)| {
            self.chunks
                .insert(&[id, n], &ListenerValue::chunk(chunk), 0)
        });
        if written
            .and_then(|()| self.flows.insert(&key, &value, 0))
            .is_err()
        {
            self.remove(entry);
            return Err(Fallback::TooManyFlows);
        }
        Ok(entry)
    }

    pub fn read(&self, entry: &mut Entry, passed: &mut Passed) {
        (passed.packets, passed.copies) = Default::default();
        passed.log.clear();
        let Ok(octets) = self.flows.get(&entry.key, 0) else {
            return;
        };
        let (value, now): (FlowValue, _) = (transmute!(octets), now());
        passed.packets = value
            .packets
            .wrapping_sub(std::mem::replace(&mut entry.packets, value.packets));
        // The slot after the latest may have been in the middle of being written.
        let latest = (1..=passed.packets.min(LOG as u32 - 1)).rev();
        let records = latest.map(|back| value.log[value.packets.wrapping_sub(back) as usize % LOG]);
        passed.log.extend(records.map(|record| {
            (
                Duration::from_nanos(now.saturating_sub(record.at)),
                record.header,
            )
        }));
        for (side, copies) in passed.copies.iter_mut().enumerate() {
            let failed = value.failures[side]
                .wrapping_sub(entry.failures[side])
                .into();
            *copies = (
                (u64::from(passed.packets) * u64::from(entry.listeners[side]))
                    .saturating_sub(failed),
                failed,
            );
        }
        entry.failures = value.failures;
    }

    /// No packet that arrives afterwards is forwarded.
    pub fn remove(&mut self, entry: Entry) {
        let _ = self.flows.remove(&entry.key);
        self.orphans.push((Instant::now(), entry.id, entry.chunks));
    }

    /// Has to be called well within each [`LEASE`], for as long as there are flows.
    pub fn maintain(&mut self) {
        self.renew_lease();
        for (_, id, chunks) in self
            .orphans
            .extract_if(.., |(removed, ..)| removed.elapsed() >= LINGER)
        {
            (0..chunks).for_each(|number| drop(self.chunks.remove(&[id, number])));
        }
    }

    /// Changes when a next hop does that some flow may have been given.
    pub fn hops_version(&self) -> u64 {
        self.hops.version()
    }

    fn renew_lease(&mut self) {
        let _ = self
            .leases
            .set(self.worker, &(now() + LEASE.as_nanos() as u64), 0);
    }
}
