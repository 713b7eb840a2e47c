//! A relay inside the process of another command.

use anyhow::Result;
use hyper::Uri;
use tokio::sync::oneshot;

use super::Server;
use crate::config::{Config, PortRange};
use crate::control::Node;
use crate::metrics::Metrics;
use crate::store::Store;

/// A whole relay on loopback that stores nothing. It stops when this is dropped.
pub struct Embedded {
    pub url: Uri,
    _stop: oneshot::Sender<()>,
}

impl Embedded {
    /// Its API is served by the current runtime, and its packets by threads of its own.
    pub async fn start() -> Result<Self> {
        let mut config = Config::default();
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
        node.service.begin().await?;
        tokio::spawn(server.run(node, async move { _ = stopped.await }));
        Ok(Self { url, _stop: stop })
    }
}
