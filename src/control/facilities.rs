//! What all of a node's calls draw on: ports, workers and the store.

use std::num::NonZero;
use std::sync::Arc;

use strum::EnumCount;
use tokio::sync::{Mutex, broadcast, mpsc, watch};

use super::call::{PlacedCall, partner_of};
use super::chronicle::Chronicle;
use super::error::Error;
use super::kernel::KernelForwarding;
use crate::config::{Config, Side};
use crate::history::History;
use crate::metrics::Metrics;
use crate::session::Profiles;
use crate::store::Store;
use crate::transport::indices::Indices;
use crate::transport::leg::PlacedLeg;
use crate::transport::loops::Loops;
use crate::transport::placement::Supply;
use crate::transport::ports::{Owner, Pool};
use crate::worker::{
    CallEvent, CallTerms, HostedLeg, Promotion, Setup, Shared, Subchannels, WorkerHandle,
};

/// How far a reader of events may fall behind before it misses some.
const EVENT_BACKLOG: usize = 8192;

pub struct Facilities {
    pub config: Config,
    /// Those of the configuration as it was last read.
    pub profiles: watch::Sender<Profiles>,
    pub metrics: Arc<Metrics>,
    pub events: broadcast::Sender<CallEvent>,
    pub history: Option<History>,
    pub kernel: KernelForwarding,
    pub(super) store: Store,
    pub(super) indices: Arc<Indices>,
    pub(super) pools: [Arc<Pool>; Side::COUNT],
    pub(super) workers: Vec<WorkerHandle>,
    pub(super) promotions: Mutex<mpsc::UnboundedReceiver<Promotion>>,
    loops: Arc<Loops>,
}

impl Facilities {
    pub(super) fn start(
        config: Config,
        metrics: Arc<Metrics>,
        store: Store,
    ) -> Result<Self, Error> {
        metrics.calls_limit.set(config.limits.calls.into());
        metrics.describe_node(store.is_shared().then(|| config.pair()).as_deref());
        let loops = Arc::<Loops>::default();
        let pools = [Side::Local, Side::Partner]
            .map(|side| Pool::new(side, &config, &metrics, loops.clone()));
        match store.is_shared() {
            true => pools.iter().for_each(|pool| pool.shuffle()),
            false => pools.iter().try_for_each(|pool| pool.check_address())?,
        }
        let (events, indices) = (
            broadcast::Sender::new(EVENT_BACKLOG),
            Arc::new(Indices::new()),
        );
        let history = History::start(&config.history, &metrics).map_err(|cause| {
            Error::Unavailable(format!("cannot start the history's thread: {cause}"))
        })?;
        let (promoter, promotions) = mpsc::unbounded_channel();
        let shared = Shared {
            promotions: promoter,
            metrics: metrics.clone(),
            events: events.clone(),
            indices: indices.clone(),
            store: store.clone(),
            history: history.clone(),
            limits: config.limits,
        };
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let count = config.limits.workers.map_or(cores, usize::from);
        let (kernel, offloads) = KernelForwarding::start(&config, &metrics, count);
        let mut offloads = offloads.into_iter();
        let workers = (0..count)
            .map(|index| WorkerHandle::spawn(index, shared.clone(), offloads.next()))
            .collect::<Result<_, _>>()
            .map_err(|cause| {
                Error::Unavailable(format!("cannot start a worker thread: {cause}"))
            })?;
        let profiles = watch::Sender::new(config.profiles.clone());
        Ok(Self {
            config,
            profiles,
            metrics,
            events,
            history,
            kernel,
            store,
            indices,
            pools,
            workers,
            promotions: promotions.into(),
            loops,
        })
    }

    pub fn is_a_standby(&self) -> bool {
        self.store.is_shared() && self.metrics.serving.get() == 0
    }

    /// Returns once every worker has answered.
    pub async fn ping_workers(&self) {
        for worker in &self.workers {
            worker.ask(|_| ()).await;
        }
    }

    /// Has the kernel go on with the bursts of the calls that stop from now on.
    pub async fn leave_flows(&self) {
        for worker in &self.workers {
            worker.ask(|worker| worker.leaves_flows = true).await;
        }
    }

    pub(super) fn chronicle<'a>(&'a self, id: &'a str) -> Option<Chronicle<'a>> {
        let history = self.history.as_ref()?;
        Some(Chronicle { history, id })
    }

    pub(super) fn least_loaded_worker(&self) -> WorkerHandle {
        self.workers
            .iter()
            .min_by_key(|worker| worker.load())
            .expect("a node has at least one worker")
            .clone()
    }

    pub(super) fn supply<'a>(&'a self, call: &'a Arc<str>, worker: &'a WorkerHandle) -> Supply<'a> {
        let owner = Owner {
            call,
            poller: worker.poller(),
        };
        Supply {
            owner,
            config: &self.config,
            loops: &self.loops,
            pools: &self.pools,
        }
    }

    pub(super) fn setup(&self, call: &PlacedCall) -> Setup {
        Setup {
            terms: self.terms(call),
            legs: call.legs.iter().cloned().collect(),
            hosted: self.hosted(call.legs.participants()),
        }
    }

    /// Looks the metrics of hosted partners up, so that no worker has to.
    pub(super) fn hosted<'a>(
        &self,
        legs: impl IntoIterator<Item = &'a Arc<PlacedLeg>>,
    ) -> Vec<HostedLeg> {
        let mut hosted = Vec::new();
        for placed in legs {
            if placed.leg.reference().is_some() && placed.setup.options().side == Side::Partner {
                hosted.push((placed.leg, self.metrics.partner(partner_of(&placed.setup))));
            }
        }
        hosted
    }

    pub(super) fn terms(&self, call: &PlacedCall) -> CallTerms {
        let record = &call.record;
        CallTerms {
            settings: call.settings(),
            subchannels: call
                .legs
                .bearer()
                .zip(record.policy.group())
                .and_then(Subchannels::of),
            order: record.order,
            partner: self.metrics.partner(call.partner()),
            idle_limit: self
                .config
                .idle_limit(&record.policy)
                .filter(|_| record.owner.table().is_none()),
        }
    }
}
