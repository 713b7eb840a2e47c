//! Whether a node serves and takes new calls, and why not.

use std::net::IpAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use prometheus::IntGauge;
use tokio::sync::watch;
use tokio::time::Instant;
use tracing::warn;

use super::address;
use super::error::Error;
use super::facilities::Facilities;
use crate::store::{Status, Store};

pub struct Readiness {
    /// Whether the machine holds the node's addresses.
    pub(super) address: watch::Receiver<bool>,
    /// Those addresses.
    watched: Vec<IpAddr>,
    pub(super) drain_deadline: watch::Sender<Option<Instant>>,
    is_serving: AtomicBool,
    gauge: IntGauge,
    store: Store,
}

impl Readiness {
    pub(super) fn new(
        Facilities {
            config,
            metrics,
            store,
            ..
        }: &Facilities,
    ) -> Result<Self, Error> {
        let mut watched = Vec::new();
        let mut watch = |addresses: Vec<IpAddr>| {
            watched.clone_from(&addresses);
            address::watch(addresses, metrics.address_held.clone())
        };
        let address = match store.is_shared() {
            true => watch(config.floating_addresses()).map_err(|cause| {
                Error::Unavailable(format!("cannot watch the machine's addresses: {cause}"))
            })?,
            // It can only lose an address that it had. One that it advertises may be that of a NAT.
            false => address::held_among(config.floating_addresses())
                .and_then(watch)
                .unwrap_or_else(|cause| {
                    warn!(%cause, "cannot watch the machine's addresses");
                    metrics.address_held.set(1);
                    watch::channel(true).1
                }),
        };
        let (drain_deadline, gauge) = (watch::Sender::new(None), metrics.serving.clone());
        Ok(Self {
            address,
            watched,
            drain_deadline,
            is_serving: false.into(),
            gauge,
            store: store.clone(),
        })
    }

    pub(super) fn set_serving(&self, serves: bool) {
        self.is_serving.store(serves, Relaxed);
        self.gauge.set(serves.into());
    }

    pub(super) fn is_serving(&self) -> bool {
        self.is_serving.load(Relaxed)
    }

    pub(super) fn has_address(&self) -> bool {
        *self.address.borrow()
    }

    pub(super) fn lost_address(&self) -> Option<IpAddr> {
        let held = address::held_among(self.watched.clone()).unwrap_or_default();
        let mut watched = self.watched.iter().copied();
        watched.find(|address| !held.contains(address))
    }

    /// Why the node would not serve even with the address, if so.
    pub fn unfitness(&self) -> Option<&'static str> {
        (self.store.status() == Status::Cold)
            .then_some("this node has not been able to read its calls from Redis")
    }

    /// Why the node takes no new calls, if it does not.
    pub fn unreadiness(&self) -> Option<String> {
        if let Some(why) = self.why_not_serving() {
            return Some(why.into());
        }
        if !self.has_address() {
            let mut why = String::from("this machine has lost an address of the relay's");
            if let Some(lost) = self.lost_address() {
                why += &format!(": {lost}");
            }
            return Some(why);
        }
        self.drain_deadline
            .borrow()
            .map(|_| "this relay is draining".into())
    }

    pub(super) fn why_not_serving(&self) -> Option<&'static str> {
        let idle = if self.store.is_shared() {
            "this node is a standby"
        } else {
            "this relay is stopping"
        };
        (!self.is_serving()).then(|| self.unfitness().unwrap_or(idle))
    }
}
