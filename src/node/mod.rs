//! Runs calls.
//!
//! Each call has two halves. Its [`plan`] is what the signalling plane asked for, with the ports and references that
//! were chosen for it; the control thread owns that, and does all that can fail or be slow. Its running state belongs
//! to one [`worker`] thread, which carries its packets and is only ever handed changes that cannot fail.

mod changes;
mod error;
mod indices;
mod lifecycle;
mod link;
mod linking;
mod loops;
mod notice;
mod placement;
mod plan;
mod ports;
mod trace;
mod view;
mod worker;

use std::num::NonZero;
use std::sync::Arc;

use dashmap::DashMap;
use strum::EnumCount;
use tokio::sync::{Mutex, OwnedMutexGuard, broadcast, watch};
use tokio::time::Instant;

pub use self::error::Error;
use self::indices::Indices;
pub use self::lifecycle::DrainStatus;
use self::loops::Loops;
pub use self::notice::Notice;
use self::plan::Plan;
use self::ports::Pool;
pub use self::trace::TracedPacket;
pub use self::view::{Page, Summary};
use self::worker::{Home, Shared, WorkerHandle};
use crate::config::{Config, Side};
use crate::metrics::Metrics;

/// How far a reader of events may fall behind before it misses some.
const EVENT_BACKLOG: usize = 8192;

/// A relay, without its HTTP interface. Dropping it stops its workers.
pub struct Node {
    pub config: Config,
    pub metrics: Arc<Metrics>,
    /// The lock makes the changes to one call happen one after another. `None` is a call that is not, or no longer, up.
    calls: DashMap<Arc<str>, Arc<Mutex<Option<Entry>>>>,
    pools: [Arc<Pool>; Side::COUNT],
    loops: Arc<Loops>,
    workers: Vec<WorkerHandle>,
    events: broadcast::Sender<Notice>,
    drain_deadline: watch::Sender<Option<Instant>>,
}

struct Entry {
    plan: Plan,
    home: Home,
}

/// The sole right to change one call.
struct Locked<'a> {
    node: &'a Node,
    id: Arc<str>,
    entry: OwnedMutexGuard<Option<Entry>>,
}

impl Node {
    /// Starts the workers. It fails if a side's address is not one of this machine's.
    pub fn start(config: Config) -> Result<Arc<Self>, Error> {
        let metrics = Arc::new(Metrics::new());
        metrics.calls_limit.set(config.limits.calls.into());
        metrics.serving.set(1);
        metrics.state.up.set(1);
        let pools = [Pool::new(Side::Local, &config, &metrics)?, Pool::new(Side::Partner, &config, &metrics)?];
        let events = broadcast::Sender::new(EVENT_BACKLOG);
        let indices = Arc::new(Indices::new());
        indices.confirm(&indices.propose());
        let shared = Shared { metrics: metrics.clone(), events: events.clone(), indices, limits: config.limits };
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let workers = (0..config.limits.workers.map_or(cores, usize::from))
            .map(|index| WorkerHandle::spawn(index, shared.clone()))
            .collect::<Result<_, _>>()
            .map_err(|cause| Error::Unavailable(format!("cannot start a worker thread: {cause}")))?;
        Ok(Arc::new(Self {
            config,
            metrics,
            calls: DashMap::new(),
            pools,
            loops: Arc::default(),
            workers,
            events,
            drain_deadline: watch::Sender::new(None),
        }))
    }

    /// Returns once every worker has answered.
    pub async fn ping_workers(&self) {
        for worker in &self.workers {
            worker.ask(|_| ()).await;
        }
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Notice> {
        self.events.subscribe()
    }

    /// Follows one call's packets, until it ends.
    pub async fn trace(&self, id: &str) -> Result<broadcast::Receiver<TracedPacket>, Error> {
        Ok(self.lock(id).await.existing()?.home.run(|call, _| call.tap.subscribe()).await)
    }

    /// Why the node takes no new calls, if it does not.
    pub fn unreadiness(&self) -> Option<&'static str> {
        self.drain_deadline.borrow().map(|_| "this relay is draining")
    }

    fn ids(&self) -> Vec<Arc<str>> {
        self.calls.iter().map(|call| call.key().clone()).collect()
    }

    /// Waits for the right to change a call, which need not exist.
    async fn lock(&self, id: &str) -> Locked<'_> {
        loop {
            let (id, slot) = {
                let registered = self.calls.entry(id.into()).or_default();
                (registered.key().clone(), registered.clone())
            };
            let entry = slot.clone().lock_owned().await;
            if self.calls.get(&id).is_some_and(|current| Arc::ptr_eq(&current, &slot)) {
                return Locked { node: self, id, entry };
            }
        }
    }
}

impl Locked<'_> {
    fn existing(&mut self) -> Result<&mut Entry, Error> {
        self.entry.as_mut().ok_or_else(|| Error::NotFound(format!("there is no call {:?}", self.id)))
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if self.entry.is_none() {
            self.node.calls.remove(&self.id);
        }
    }
}
