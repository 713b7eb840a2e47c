//! Which of a call's streams the kernel forwards.
//!
//! A flow holds only on the terms on which its first packet was forwarded here. When those change, all of the call's
//! flows go, before any message leaves, and each stream's next packet is judged afresh.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use foldhash::quality::FixedState;

use super::running::RunningCall;
use crate::floor::{MAX_TALKERS, Route};
use crate::metrics::KernelMetrics;
use crate::transport::kernel::{Entry, Fallback, Flow, MAX_RTP, Passed, Stream, Table};

/// How often a call's flows are read when nothing else happens in it. The kernel's log holds three times as much.
const READ_EVERY: Duration = Duration::from_millis(200);
/// A flow is removed after so long with no packet.
const SILENCE: Duration = Duration::from_secs(2);
/// After a refusal, the call's speech stays with the sockets for so long.
const RETRY: Duration = Duration::from_millis(50);

/// A worker's use of the kernel.
pub struct Offload {
    pub table: Table,
    pub metrics: KernelMetrics,
    pub passed: Passed,
    /// When to read which call's flows. A call is in it while it has [`Flows`].
    pub due: BTreeSet<(Instant, usize)>,
    maintained: Instant,
}

/// What a call has in the kernel, or has tried to have there lately.
pub struct Flows {
    pub streams: Vec<Offloaded>,
    terms: u64,
    refused: Option<(Instant, Fallback)>,
    /// Its entry among those that are due.
    due: Option<Instant>,
}

pub struct Offloaded {
    pub stream: Stream,
    pub reader: usize,
    pub route: Route,
    pub entry: Entry,
    pub heard: Instant,
    /// The call would no longer forward it like this.
    pub is_outdated: bool,
}

impl Offload {
    pub fn new(table: Table, metrics: KernelMetrics) -> Self {
        Self {
            table,
            metrics,
            passed: Passed::default(),
            due: BTreeSet::new(),
            maintained: Instant::now(),
        }
    }

    fn terms(&self, call: &RunningCall) -> u64 {
        FixedState::default().hash_one((
            call.floor.status().routes_version,
            call.audiences.changes,
            call.is_observed(),
            self.table.hops_version(),
        ))
    }

    /// Removes the flows that no longer hold.
    pub fn review(&mut self, call: &mut RunningCall, now: Instant) {
        let Some(mut flows) = call.flows.take() else {
            return;
        };
        let has_changed = std::mem::replace(&mut flows.terms, self.terms(call)) != flows.terms;
        let is_over =
            |flow: &mut Offloaded| has_changed || flow.is_outdated || now >= flow.heard + SILENCE;
        flows
            .streams
            .extract_if(.., is_over)
            .for_each(|flow| self.remove(flow));
        call.flows = Some(flows);
    }

    fn remove(&mut self, flow: Offloaded) {
        self.table.remove(flow.entry);
        self.metrics.flows.dec();
    }

    /// A packet of `size` octets has been forwarded from its socket. Says why. Only a first packet is to be entered.
    pub fn judge(
        &mut self,
        call: &mut RunningCall,
        stream: Stream,
        size: usize,
        now: Instant,
    ) -> Fallback {
        self.review(call, now);
        let flows = call.flows.as_deref();
        let (streams, refused) = (
            flows.map_or(&[][..], |flows| &flows.streams),
            flows.and_then(|flows| flows.refused),
        );
        match refused.filter(|(at, _)| now < *at + RETRY) {
            _ if call.is_observed() => Fallback::Traced,
            _ if size > MAX_RTP => Fallback::TooLong,
            _ if streams.iter().any(|flow| flow.stream == stream) => Fallback::UnusualPacket,
            _ if streams.len() >= MAX_TALKERS.into() => Fallback::TooManyFlows,
            Some((_, reason)) => reason,
            None => Fallback::FirstPacket,
        }
    }

    pub fn enter(
        &mut self,
        call: &mut RunningCall,
        (reader, route): (usize, Route),
        flow: Result<Flow, Fallback>,
        now: Instant,
    ) -> Result<(), Fallback> {
        // The terms come first, so that a next hop that changes in between is noticed.
        let terms = self.terms(call);
        let flows = call.flows.get_or_insert_with(|| {
            Flows {
                streams: Vec::new(),
                terms,
                refused: None,
                due: None,
            }
            .into()
        });
        let entered = flow.and_then(|flow| Ok((flow.stream, self.table.enter(&flow)?)));
        let (stream, entry) = entered.inspect_err(|&reason| flows.refused = Some((now, reason)))?;
        flows.streams.push(Offloaded {
            stream,
            reader,
            route,
            entry,
            heard: now,
            is_outdated: false,
        });
        self.metrics.flows.inc();
        Ok(())
    }

    /// Puts a call that has flows in line to have them read.
    pub fn schedule(&mut self, key: usize, call: &mut RunningCall, now: Instant) {
        if let Some(flows) = call.flows.as_mut().filter(|flows| flows.due.is_none()) {
            // Calls are read together, at most 20 at a time, so that the worker wakes seldom and is never long away.
            let last = self
                .due
                .last()
                .map(|(at, _)| *at)
                .filter(|at| *at + READ_EVERY / 2 > now + READ_EVERY);
            let has_room = |at: &Instant| self.due.range((*at, 0)..).count() < 20;
            self.due.insert((
                *flows
                    .due
                    .insert(last.filter(has_room).unwrap_or(now + READ_EVERY)),
                key,
            ));
        }
    }

    /// Follows the reading that was due. A call with no flows is read once more, by when their listeners can go too.
    pub fn after_reading(&mut self, key: usize, call: &mut RunningCall, now: Instant) {
        call.flows.take_if(|flows| flows.streams.is_empty());
        self.review(call, now);
        call.flows.iter_mut().for_each(|flows| flows.due = None);
        self.schedule(key, call, now);
        if now >= self.maintained + READ_EVERY || self.due.is_empty() {
            self.maintained = now;
            self.table.maintain();
        }
    }

    /// Removes all that a call has in the kernel. If it `leaves` its flows, they last until the lease runs out.
    pub fn forget(&mut self, key: usize, call: &mut RunningCall, leaves: bool) {
        let Some(flows) = call.flows.take() else {
            return;
        };
        flows.due.map(|at| self.due.remove(&(at, key)));
        flows
            .streams
            .into_iter()
            .filter(|_| !leaves)
            .for_each(|flow| self.remove(flow));
    }
}
