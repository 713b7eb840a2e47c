//! The SIP side: the signalling half of the non-controlling function (TS 24.379 10.1.1.5).
//!
//! It is a front door to the commands of [`control`](crate::control), as the API is, and has a thread
//! of its own. A message goes down this list, and its answers come back up:
//!
//! | Part | Job |
//! |---|---|
//! | [`driver`], [`net`] | Sockets and the clock. Nothing else here has either. |
//! | [`agent`], [`transactions`] | RFC 3261: checks, repeats and CANCEL. [`admission`] finds the group. |
//! | [`scheduler`] | Gives each group its inputs in batches, and commits its changes before anything is sent |
//! | [`group`] | TS 24.379 |

mod admission;
mod agent;
mod dialog;
mod digest;
mod directory;
mod driver;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod group;
mod message;
mod net;
mod report;
mod scheduler;
mod session_timer;
mod settings;
mod tag;
#[cfg(test)]
mod tests;
mod trace;
mod transactions;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use strum::EnumCount;
use tokio::sync::{mpsc, oneshot, watch};

use self::driver::Driver;
use self::net::{Listeners, Network, Tls};
use self::settings::{OurAddresses, Settings};
use crate::config::{Side, SipConfig};
use crate::control::Node;
use crate::scheduling::give_way_to_workers;
use crate::session::Invalid;

/// The name of the one thread on which a panic does not end the process.
pub const THREAD: &str = "sip";
/// How long a relay that stops waits for the answers to its BYEs.
const FLUSHING: Duration = Duration::from_secs(2);

/// The time since 1970, by a clock that never goes back while the process runs.
type Time = Duration;

/// A SIP side that runs. Dropping it stops its thread.
pub struct SipSide {
    config: SipConfig,
    ours: [OurAddresses; Side::COUNT],
    tls: watch::Sender<Option<Arc<Tls>>>,
    flushes: mpsc::Sender<oneshot::Sender<()>>,
}

pub struct Certificates(Option<Arc<Tls>>);

impl SipSide {
    /// Opens its ports, unless the node has no `[sip]`. It reads them while the node serves.
    pub fn start(node: &Arc<Node>) -> Result<Option<Self>> {
        let Some(config) = node.facilities.config.sip.clone() else {
            return Ok(None);
        };
        let listeners = Listeners::bind(&node.facilities.config, &config)?;
        let ours = listeners.ours;
        let (settings, tls) = load(&config, ours)?;
        let ((tls, certificates), (flushes, requests)) = (watch::channel(tls), mpsc::channel(1));
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let network = {
            let _context = runtime.enter();
            Network::new(listeners, certificates)?
        };
        let node = node.clone();
        let serve = move || {
            give_way_to_workers();
            runtime.block_on(async { Driver::new(node, settings, network, requests).run().await })
        };
        std::thread::Builder::new()
            .name(THREAD.into())
            .spawn(serve)?;
        Ok(Some(Self {
            config,
            ours,
            tls,
            flushes,
        }))
    }

    /// Reads the files that the configuration names, and opens no port.
    pub fn check(config: &SipConfig) -> Result<(), Invalid> {
        let ours = [Side::Local, Side::Partner].map(|side| OurAddresses {
            plain: config.listen(side),
            tls: config.listen_tls(side),
        });
        load(config, ours).map(drop)
    }

    /// Where peers reach a side by UDP and TCP.
    pub fn address(&self, side: Side) -> SocketAddr {
        self.ours[side as usize].plain
    }

    pub fn read_certificates(&self) -> Result<Certificates, Invalid> {
        Ok(Certificates(load(&self.config, self.ours)?.1))
    }

    /// They serve the connections that are made from now on.
    pub fn use_certificates(&self, Certificates(tls): Certificates) {
        self.tls.send_replace(tls);
    }

    /// Returns when the peers of the calls that have just ended have been told, as at the end of a drain.
    pub async fn flush(&self) {
        let (waiting, flushed) = oneshot::channel();
        if self.flushes.try_send(waiting).is_ok() {
            let _ = tokio::time::timeout(FLUSHING, flushed).await;
        }
    }
}

fn load(
    config: &SipConfig,
    ours: [OurAddresses; Side::COUNT],
) -> Result<(Settings, Option<Arc<Tls>>), Invalid> {
    let settings = Settings::load(config, ours)?;
    let tls = config
        .tls
        .as_ref()
        .map(|tls| Tls::load(tls, &settings.peers))
        .transpose()?;
    Ok((settings, tls.map(Arc::new)))
}
