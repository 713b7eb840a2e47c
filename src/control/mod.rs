//! Runs calls.
//!
//! Each call has two halves. Its [`plan`] is what the signalling plane asked for, with the ports and references that
//! were chosen for it; the control thread owns that, and does all that can fail or be slow. Its running state belongs
//! to one [`worker`] thread, which carries its packets and is only ever handed changes that cannot fail.
//! A change is prepared, then stored, and only then made.

mod address;
mod call;
mod changes;
mod error;
mod leg;
mod lifecycle;
mod records;
mod restore;
mod service;
mod standing;
mod view;

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use dashmap::DashMap;
use strum::EnumCount;
use tokio::sync::{Mutex, OwnedMutexGuard, broadcast, watch};
use tokio::time::Instant;

use self::call::PlacedCall;
pub use self::error::Error;
pub use self::lifecycle::DrainStatus;
use self::restore::Stranded;
pub use self::view::{Page, Summary};
use crate::config::{Config, Side};
use crate::metrics::Metrics;
use crate::session::CallSpec;
use crate::store::Store;
use crate::transport::indices::Indices;
use crate::transport::loops::Loops;
use crate::transport::ports::Pool;
use crate::worker::{CallEvent, CallHandle, Shared, TracedPacket, WorkerHandle};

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
    events: broadcast::Sender<CallEvent>,
    drain_deadline: watch::Sender<Option<Instant>>,
    store: Store,
    stranded: DashMap<Arc<str>, Stranded>,
    indices: Arc<Indices>,
    /// Whether the machine holds the node's addresses.
    address: watch::Receiver<bool>,
    serving: AtomicBool,
    /// As the configuration has them. The lock also keeps a reload, a takeover and a stand-down apart.
    standing_calls: Mutex<Vec<CallSpec>>,
}

struct Entry {
    plan: PlacedCall,
    home: CallHandle,
}

/// The sole right to change one call.
struct Locked<'a> {
    node: &'a Node,
    id: Arc<str>,
    entry: OwnedMutexGuard<Option<Entry>>,
}

impl Node {
    /// Starts the workers. The node has no calls until [`Self::begin`].
    ///
    /// It fails if a side's address is not one of this machine's, unless that may float between the nodes of a pair.
    pub fn start(mut config: Config, metrics: Arc<Metrics>, store: Store) -> Result<Arc<Self>, Error> {
        metrics.calls_limit.set(config.limits.calls.into());
        let pools = [Side::Local, Side::Partner].map(|side| Pool::new(side, &config, &metrics));
        let address = if store.is_shared() {
            pools.iter().for_each(|pool| pool.shuffle());
            address::watch([config.local.address, config.partner.address])
                .map_err(|cause| Error::Unavailable(format!("cannot watch the machine's addresses: {cause}")))?
        } else {
            pools.iter().try_for_each(|pool| pool.check_address())?;
            watch::channel(true).1
        };
        crate::transport::ports::check_buffers();
        let (events, indices) = (broadcast::Sender::new(EVENT_BACKLOG), Arc::new(Indices::new()));
        let shared = Shared {
            metrics: metrics.clone(),
            events: events.clone(),
            indices: indices.clone(),
            store: store.clone(),
            limits: config.limits,
        };
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let workers = (0..config.limits.workers.map_or(cores, usize::from))
            .map(|index| WorkerHandle::spawn(index, shared.clone()))
            .collect::<Result<_, _>>()
            .map_err(|cause| Error::Unavailable(format!("cannot start a worker thread: {cause}")))?;
        Ok(Arc::new(Self {
            standing_calls: std::mem::take(&mut config.calls).into(),
            config,
            metrics,
            calls: DashMap::new(),
            pools,
            loops: Arc::default(),
            workers,
            events,
            drain_deadline: watch::Sender::new(None),
            store,
            stranded: DashMap::new(),
            indices,
            address,
            serving: false.into(),
        }))
    }

    /// Returns once every worker has answered.
    pub async fn ping_workers(&self) {
        for worker in &self.workers {
            worker.ask(|_| ()).await;
        }
    }

    pub fn subscribe(&self) -> broadcast::Receiver<CallEvent> {
        self.events.subscribe()
    }

    /// Follows one call's packets, until it ends.
    pub async fn trace(&self, id: &str) -> Result<broadcast::Receiver<TracedPacket>, Error> {
        Ok(self.lock(id).await.existing()?.home.run(|call, _| call.tap.subscribe()).await)
    }

    fn least_loaded_worker(&self) -> &WorkerHandle {
        self.workers.iter().min_by_key(|worker| worker.load()).expect("a node has at least one worker")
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
        if let Some(why) = self.node.why_not_serving() {
            return Err(Error::Unavailable(why.into()));
        }
        self.entry.as_mut().ok_or_else(|| match self.node.stranded.get(&self.id) {
            Some(stranded) => {
                Error::Unavailable(format!("the call is stored, and waits for its ports: {}", stranded.cause))
            }
            None => Error::NotFound(format!("there is no call {:?}", self.id)),
        })
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if self.entry.is_none() {
            self.node.calls.remove(&self.id);
        }
    }
}
