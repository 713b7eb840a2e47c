//! A relay inside the process of another command.

use anyhow::Result;
use hyper::Uri;
use tokio::sync::oneshot;

use super::Server;
use crate::config::{Config, PortRange};
use crate::control::Node;
use crate::metrics::Metrics;
use crate::sip::SipSide;
use crate::store::Store;

/// A whole relay on loopback that stores nothing. It stops when this is dropped.
pub struct Embedded {
    pub url: Uri,
    pub sip: Option<SipSide>,
    _stop: oneshot::Sender<()>,
}

impl Embedded {
    /// Its API is served by the current runtime, and its packets by threads of its own.
    pub async fn start() -> Result<Self> {
        Self::start_with(Config::default()).await
    }

    /// The same with this configuration, except for the ports of the API and of the calls.
    pub async fn start_with(mut config: Config) -> Result<Self> {
        // Above the default ranges, to leave those to a relay that serves on the same machine.
        config.local.ports = Some(PortRange {
            first: 32_000,
            last: 47_999,
        });
        config.partner.ports = Some(PortRange {
            first: 48_000,
            last: 63_999,
        });
        config.http.listen.set_port(0);
        let server = Server::bind(&config.http).await?;
        let url = server.url()?.parse()?;
        let (stop, stopped) = oneshot::channel();
        let node = Node::start(config, Metrics::new().into(), Store::default())?;
        let sip = SipSide::start(&node)?;
        node.service.begin().await?;
        tokio::spawn(server.run(node, async move { _ = stopped.await }));
        Ok(Self {
            url,
            sip,
            _stop: stop,
        })
    }
}
