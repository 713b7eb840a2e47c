//! `mcptt-relay serve`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::logging::Logging;
use crate::config::{Config, Side};
use crate::control::{self, Declared, Node};
use crate::http::Server;
use crate::http::credentials::Credentials;
use crate::metrics::Metrics;
use crate::sip::SipSide;
use crate::store::Store;
use crate::transport::host;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file. Without one, the relay runs on loopback
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub async fn run(args: Args) -> Result<()> {
    let config = load(args.config.as_deref())?;
    let logging = Logging::start(config.log);
    let (stop, mut hangups) = (super::interruption()?, signal(SignalKind::hangup())?);
    let mut restarts = signal(SignalKind::user_defined2())?;
    // A state file that reaches the limit on file sizes is then a full disk, and not the end of the process.
    let _oversize = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    if let Err(cause) = rlimit::increase_nofile_limit(u64::MAX) {
        warn!(%cause, "cannot raise the limit on file descriptors");
    }
    for shortfall in host::shortfalls(&config) {
        shortfall.log();
    }
    let server = Server::bind(&config.http).await?;
    let credentials = server.credentials.clone();
    let metrics = Arc::new(Metrics::new());
    let api_url = (!config.http.listen.ip().is_unspecified()).then_some(server.url()?);
    let store = Store::open(&config, api_url, metrics.state.clone())?;
    let node = Node::start(config, metrics, store)?;
    let sip = SipSide::start(&node)?;
    node.service.begin().await?;
    node.facilities.kernel.relieve();
    info!(
        version = env!("CARGO_PKG_VERSION"),
        api = server.url()?,
        status = server.status_url(),
        sip_local = sip.as_ref().map(|sip| sip.address(Side::Local).to_string()),
        sip_partner = sip
            .as_ref()
            .map(|sip| sip.address(Side::Partner).to_string()),
        "ready"
    );
    notify(&[NotifyState::Ready]);

    let reloads = async {
        while hangups.recv().await.is_some() {
            notify(
                &[NotifyState::Reloading]
                    .into_iter()
                    .chain(NotifyState::monotonic_usec_now())
                    .collect::<Vec<_>>(),
            );
            match reload(
                args.config.as_deref(),
                &node,
                &logging,
                &credentials,
                sip.as_ref(),
            )
            .await
            {
                Ok(failures) if failures.is_empty() => info!("reloaded"),
                Ok(failures) => failures
                    .iter()
                    .for_each(|cause| error!(%cause, "reloaded in part")),
                Err(cause) => error!(
                    cause = format!("{cause:#}"),
                    "reload failed, and nothing changed"
                ),
            }
            notify(&[NotifyState::Ready]);
        }
    };
    let mut is_restarting = false;
    let life = async {
        let drain = node.drain();
        tokio::select! {
            () = stop => {}
            _ = restarts.recv() => {
                is_restarting = true;
                node.facilities.leave_flows().await;
            }
            () = drain.finished() => {}
            () = reloads => {}
        }
        notify(&[NotifyState::Stopping]);
    };
    // A takeover that has begun goes on meanwhile, so that standing down never finds one half done.
    let serve = async {
        server.run(node.clone(), life).await;
        if let Some(sip) = &sip {
            sip.flush().await;
        }
        node.service.stand_down().await;
        if let Some(history) = &node.facilities.history {
            history.finish().await;
        }
    };
    tokio::select! {
        biased;
        () = serve => {}
        never = node.run() => never,
    }
    if !is_restarting {
        node.facilities.kernel.stop_for_good();
    }
    info!("stopped");
    Ok(())
}

fn load(path: Option<&Path>) -> Result<Config> {
    Ok(path.map(Config::load).transpose()?.unwrap_or_default())
}

async fn reload(
    path: Option<&Path>,
    node: &Node,
    logging: &Logging,
    credentials: &watch::Sender<Credentials>,
    sip: Option<&SipSide>,
) -> Result<Vec<control::Error>> {
    let config = load(path)?;
    let renewed = Credentials::load(&node.facilities.config.http)?;
    let certificates = sip.map(SipSide::read_certificates).transpose()?;
    let declared = Declared {
        calls: config.calls.clone(),
        groups: config.groups.clone(),
    };
    let failures = node.service.reload(declared, &config.profiles).await?;
    credentials.send_replace(renewed);
    if let Some((sip, certificates)) = sip.zip(certificates) {
        sip.use_certificates(certificates);
    }
    logging.set_level(config.log.level);
    for table in node.facilities.config.changes_that_need_a_restart(&config) {
        warn!(table, "a change takes effect only at the next start");
    }
    Ok(failures)
}

/// Tells systemd, if it is listening.
fn notify(states: &[NotifyState]) {
    if let Err(cause) = sd_notify::notify(states) {
        warn!(%cause, "cannot notify the service manager");
    }
}
