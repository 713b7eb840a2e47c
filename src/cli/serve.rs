//! `mcptt-relay serve`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tracing::info;

use super::logging::Logging;
use crate::config::Config;
use crate::http::Server;
use crate::node::Node;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file. Without one, the relay runs on loopback
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub async fn run(args: Args) -> Result<()> {
    let config = args.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    let _logging = Logging::start(config.log);
    let stop = super::interruption()?;
    let listen = config.http.listen;
    let server = Server::bind(listen).await.with_context(|| format!("cannot listen on {listen} (http.listen)"))?;
    let node = Node::start(config)?;
    node.start_standing_calls().await?;
    info!(version = env!("CARGO_PKG_VERSION"), api = %format_args!("http://{}", server.address()?), "ready");
    server.run(node, stop).await;
    info!("stopped");
    Ok(())
}
