//! Accepting connections, and serving each with hyper.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use super::credentials::Credentials;
use super::guard::Guard;
use crate::config::HttpConfig;
use crate::control::Node;

/// On each listener. Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 512;
/// A connection is closed when it has taken this long over its handshake, or to bring the head of its next request.
const HEAD_TIME: Duration = Duration::from_secs(10);
/// It is also closed when it has taken nothing of an answer for this long.
const WRITE_TIME: Duration = Duration::from_secs(30);
const MAX_HEAD: usize = 64 << 10;
/// How long requests that have begun get to finish. Streams of events never do.
const GRACE: Duration = Duration::from_millis(500);

pub struct Server {
    api: TcpListener,
    status: Option<TcpListener>,
    /// What is sent here applies to new connections and requests.
    pub credentials: watch::Sender<Credentials>,
}

impl Server {
    pub async fn bind(config: &HttpConfig) -> Result<Self> {
        let bind = async |address: SocketAddr, key| {
            TcpListener::bind(address)
                .await
                .with_context(|| format!("cannot listen on {address} (http.{key})"))
        };
        let credentials = watch::Sender::new(Credentials::load(config)?);
        let status = if let Some(address) = config.status_listen {
            Some(bind(address, "status_listen").await?)
        } else {
            None
        };
        Ok(Self {
            api: bind(config.listen, "listen").await?,
            status,
            credentials,
        })
    }

    pub fn url(&self) -> io::Result<String> {
        Ok(format!(
            "http{}://{}",
            if self.credentials.borrow().tls.is_some() {
                "s"
            } else {
                ""
            },
            self.api.local_addr()?
        ))
    }

    pub fn status_url(&self) -> Option<String> {
        Some(format!(
            "http://{}",
            self.status.as_ref()?.local_addr().ok()?
        ))
    }

    pub async fn run(self, node: Arc<Node>, stop: impl Future<Output = ()>) {
        let connections = GracefulShutdown::new();
        let guard = Guard {
            credentials: self.credentials.subscribe(),
            hosts: node.facilities.config.http.hosts.clone().into(),
        };
        let (api, status) = super::routers(node, guard);
        let status = async {
            match &self.status {
                Some(listener) => accept(listener, status, || None, &connections).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            _ = accept(&self.api, api, || self.credentials.borrow().tls.clone(), &connections) => {}
            _ = status => {}
            () = stop => {}
        }
        let _ = timeout(GRACE, connections.shutdown()).await;
    }
}

async fn accept(
    listener: &TcpListener,
    router: Router,
    tls: impl Fn() -> Option<TlsAcceptor>,
    connections: &GracefulShutdown,
) -> Infallible {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let permit = room.clone().acquire_owned().await;
        match listener.accept().await {
            Ok((stream, peer)) => {
                let connection = open(stream, tls(), router.clone(), connections.watcher());
                tokio::spawn(async move {
                    if let Err(cause) = connection.await {
                        debug!(%peer, %cause, "connection failed");
                    }
                    drop(permit);
                });
            }
            Err(cause) => {
                warn!(%cause, "cannot accept a connection");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn open(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    watcher: Watcher,
) -> Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(WRITE_TIME))?;
    match tls {
        Some(tls) => {
            serve(
                timeout(HEAD_TIME, tls.accept(stream)).await??,
                router,
                watcher,
            )
            .await
        }
        None => serve(stream, router, watcher).await,
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    watcher: Watcher,
) -> Result<()> {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_buf_size(MAX_HEAD);
    Ok(watcher
        .watch(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)))
        .await?)
}
