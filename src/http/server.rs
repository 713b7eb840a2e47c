//! Accepting connections, and serving each with hyper.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use crate::node::Node;

/// Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 512;
/// A connection is closed when it has taken this long to bring the head of its next request.
const HEAD_TIME: Duration = Duration::from_secs(10);
const MAX_HEAD: usize = 64 << 10;
/// How long requests that have begun get to finish. Streams of events never do.
const GRACE: Duration = Duration::from_millis(500);

pub struct Server {
    listener: TcpListener,
}

impl Server {
    pub async fn bind(address: SocketAddr) -> io::Result<Self> {
        Ok(Self { listener: TcpListener::bind(address).await? })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    pub async fn run(self, node: Arc<Node>, stop: impl Future<Output = ()>) {
        let service = TowerToHyperService::new(super::router(node));
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let connections = GracefulShutdown::new();
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(MAX_HEAD);

        let accept = async {
            while let Ok(permit) = room.clone().acquire_owned().await {
                let (stream, peer) = match self.listener.accept().await {
                    Ok(accepted) => accepted,
                    Err(cause) => {
                        warn!(%cause, "cannot accept a connection");
                        sleep(Duration::from_secs(1)).await;
                        continue;
                    }
                };
                let _ = stream.set_nodelay(true);
                let connection = connections.watch(http.serve_connection(TokioIo::new(stream), service.clone()));
                tokio::spawn(async move {
                    if let Err(cause) = connection.await {
                        debug!(%peer, %cause, "connection failed");
                    }
                    drop(permit);
                });
            }
        };
        tokio::select! {
            () = accept => {}
            () = stop => {}
        }
        let _ = timeout(GRACE, connections.shutdown()).await;
    }
}
