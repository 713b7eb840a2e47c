//! The SIP side's thread: it joins the agent and the groups to sockets and a clock.

use std::net::IpAddr;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::net::lookup_host;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use super::agent::Agent;
use super::net::{Event, Network};
use super::report::Report;
use super::scheduler::{Done, Scheduler};
use super::settings::{PeerId, Settings};
use super::{Time, trace};
use crate::control::{GroupSet, Node};
use crate::metrics::SipDrop;

/// How often a peer's name is resolved, and how soon again after a failure.
const RESOLVING: Duration = Duration::from_secs(60);
const RESOLVING_AGAIN: Duration = Duration::from_secs(2);
/// So many groups may wait for their calls or for the store at a time.
const MAX_BATCHES: usize = 512;

pub struct Driver {
    node: Arc<Node>,
    network: Network,
    agent: Agent,
    scheduler: Scheduler,
    batches: FuturesUnordered<LocalBoxFuture<'static, Done>>,
    groups: watch::Receiver<Option<Arc<GroupSet>>>,
    is_serving: bool,
    resolved: mpsc::Receiver<(PeerId, Vec<IpAddr>)>,
    /// Those who want to know when all that is due has been sent, and every BYE has been answered.
    flushes: mpsc::Receiver<oneshot::Sender<()>>,
    waiting: Option<oneshot::Sender<()>>,
    /// One moment on both clocks.
    began: (Instant, Time),
}

impl Driver {
    pub fn new(
        node: Arc<Node>,
        settings: Settings,
        network: Network,
        flushes: mpsc::Receiver<oneshot::Sender<()>>,
    ) -> Self {
        let (found, resolved) = mpsc::channel(16);
        for (index, peer) in settings.peers.iter().enumerate() {
            if peer.address.host.parse::<IpAddr>().is_err() {
                let is_ipv4 = settings
                    .our_address(peer.side, peer.address.transport)
                    .is_ipv4();
                tokio::spawn(keep_resolved(
                    PeerId(index),
                    peer.address.host.clone(),
                    is_ipv4,
                    found.clone(),
                ));
            }
        }
        let (settings, mut groups) = (Rc::new(settings), node.groups.watch());
        groups.mark_changed();
        Self {
            agent: Agent::new(settings.clone(), Report::new(node.facilities.clone())),
            scheduler: Scheduler::new(settings),
            node,
            network,
            batches: FuturesUnordered::new(),
            groups,
            is_serving: false,
            resolved,
            flushes,
            waiting: None,
            began: (
                Instant::now(),
                SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            ),
        }
    }

    /// Returns when the [`SipSide`](super::SipSide) has been dropped. A panic costs only the message that caused it.
    pub async fn run(mut self) {
        loop {
            match AssertUnwindSafe(self.turn()).catch_unwind().await {
                Ok(true) => {}
                Ok(false) => return,
                Err(_) => {
                    self.agent.report.metrics().faults.inc();
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    fn now(&self) -> Time {
        self.began.1 + self.began.0.elapsed()
    }

    /// Waits for one thing to happen, and does all that follows. Says whether to go on.
    async fn turn(&mut self) -> bool {
        let deadline = self
            .agent
            .deadline()
            .into_iter()
            .chain(self.scheduler.deadline())
            .min();
        let wake_at = self.began.0 + deadline.unwrap_or_default().saturating_sub(self.began.1);
        tokio::select! {
            // Until the node serves, messages wait in their sockets, so a restart refuses none.
            event = self.network.next(&self.agent.directory), if self.is_serving => self.on_network(event),
            Some(done) = self.batches.next() => {
                let now = self.now();
                self.scheduler.finish(done, &mut self.agent, now);
            }
            () = sleep_until(wake_at), if deadline.is_some() => self.agent.on_timeout(self.now()),
            () = self.node.calls.changed.wait() => self.look_at_changed_calls(),
            Ok(()) = self.groups.changed() => self.take_groups(),
            Some((peer, addresses)) = self.resolved.recv() => self.agent.directory.resolve(peer, addresses),
            flush = self.flushes.recv() => {
                if flush.is_none() {
                    return false;
                }
                self.waiting = flush;
                self.look_at_changed_calls();
            }
        }
        self.send();
        self.start_batches();
        if self.waiting.is_some() && self.batches.is_empty() && !self.agent.is_hanging_up() {
            self.waiting = None;
        }
        true
    }

    fn on_network(&mut self, event: Event) {
        let now = self.now();
        match event {
            Event::Message(flow, peers, message) => {
                trace::record(&self.node, &self.agent, flow, &message, true);
                self.agent.on_message(flow, &peers, *message, now);
            }
            Event::Dropped(flow, why, detail) => {
                self.agent.report.dropped_because(flow, why, detail)
            }
            Event::Broken {
                flow,
                was_up,
                fault,
            } => {
                if let Some((why, detail)) = fault {
                    self.agent.report.dropped_because(flow, why, Some(detail));
                }
                self.agent.on_broken(flow, was_up, now);
            }
            Event::Nothing => {}
        }
    }

    fn look_at_changed_calls(&mut self) {
        for id in self.node.calls.changed.take() {
            if self.is_serving {
                self.scheduler.look_at(&id);
            }
        }
    }

    fn take_groups(&mut self) {
        let set = self.groups.borrow_and_update().clone();
        // The node may have stood down and taken over again since we last looked.
        let is_the_same_term = set
            .as_ref()
            .is_some_and(|set| Arc::ptr_eq(&set.at_takeover, &self.agent.groups.set.at_takeover));
        if !is_the_same_term {
            self.scheduler.stand_down(&mut self.agent);
        }
        self.is_serving = set.is_some();
        match set {
            Some(set) if is_the_same_term => self.scheduler.take_groups(set, &mut self.agent),
            Some(set) => self
                .scheduler
                .take_over(set, self.node.calls.ids(), &mut self.agent),
            None => {}
        }
    }

    fn send(&mut self) {
        let now = self.now();
        self.scheduler.take_inputs(&mut self.agent, now);
        for packet in self.agent.take_packets() {
            if self.network.send(&packet) {
                self.agent
                    .report
                    .metrics()
                    .side(packet.flow.side)
                    .sent
                    .inc();
                trace::record(&self.node, &self.agent, packet.flow, &packet.message, false);
            } else {
                self.agent.report.dropped(packet.flow, SipDrop::SendFailed);
            }
        }
    }

    fn start_batches(&mut self) {
        let now = self.now();
        while self.batches.len() < MAX_BATCHES
            && let Some(batch) = self.scheduler.next_batch(&self.agent, now)
        {
            let node = self.node.clone();
            self.batches
                .push(async move { batch.run(&node).await }.boxed_local());
        }
    }
}

/// After a failure the peer keeps its last addresses, so that no call depends on a name server.
async fn keep_resolved(
    peer: PeerId,
    host: String,
    is_ipv4: bool,
    found: mpsc::Sender<(PeerId, Vec<IpAddr>)>,
) {
    let mut has_warned = false;
    loop {
        let answer = lookup_host((host.as_str(), 0)).await.into_iter().flatten();
        let addresses: Vec<IpAddr> = answer
            .map(|address| address.ip())
            .filter(|ip| ip.is_ipv4() == is_ipv4)
            .take(16)
            .collect();
        let has_failed = addresses.is_empty();
        if has_failed && !has_warned {
            warn!(host, "a SIP peer's name has no address of our IP version");
        }
        has_warned = has_failed;
        if !has_failed && found.send((peer, addresses)).await.is_err() {
            return;
        }
        sleep(if has_failed {
            RESOLVING_AGAIN
        } else {
            RESOLVING
        })
        .await;
    }
}
