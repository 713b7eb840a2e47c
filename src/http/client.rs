//! A client of the control API, for the commands that operate a relay.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::{Bytes, BytesMut};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request, Response, Uri, header};
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use zeroize::Zeroizing;

use super::problem::Problem;
use crate::session::text::printable;

/// Commissioning may take a minute.
const PATIENCE: Duration = Duration::from_secs(60);
const MAX_ANSWER: usize = 256 << 20;
const MAX_EVENT: usize = 1 << 20;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Text as one segment of a path, or one value of a query.
pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub fn call_path(id: &str) -> String {
    format!("/v1/calls/{}", escape(id))
}

/// Reads a relay's address as people give it: a URL, or just a host and a port.
pub fn parse_target(text: &str) -> Result<Uri> {
    let uri: Uri = if text.contains("://") {
        text.parse()?
    } else {
        format!("http://{text}").parse()?
    };
    ensure!(
        matches!(uri.scheme_str(), Some("http" | "https")),
        "it must begin with http:// or https://"
    );
    Ok(uri)
}

/// Keeps one connection open between requests.
pub struct Client {
    target: Uri,
    token: Option<Zeroizing<String>>,
    tls: Option<TlsConnector>,
    connection: Option<SendRequest<Full<Bytes>>>,
    /// Its requests have `If-None-Match: *`.
    only_creates: bool,
}

impl Client {
    pub fn new(target: Uri) -> Self {
        Self {
            target,
            token: None,
            tls: None,
            connection: None,
            only_creates: false,
        }
    }

    #[must_use]
    pub fn with_credentials(
        self,
        token: Option<Zeroizing<String>>,
        tls: Option<ClientConfig>,
    ) -> Self {
        Self {
            token,
            tls: tls.map(|config| Arc::new(config).into()),
            ..self
        }
    }

    /// A client whose `PUT` replaces nothing.
    #[must_use]
    pub fn only_creating(self) -> Self {
        Self {
            only_creates: true,
            ..self
        }
    }

    pub async fn get<T: DeserializeOwned>(&mut self, path: &str) -> Result<T> {
        self.exchange(Method::GET, path, Vec::new()).await
    }

    pub async fn put<T: DeserializeOwned>(
        &mut self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.exchange(Method::PUT, path, serde_json::to_vec(body)?)
            .await
    }

    pub async fn post<T: DeserializeOwned>(
        &mut self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.exchange(Method::POST, path, serde_json::to_vec(body)?)
            .await
    }

    pub async fn delete(&mut self, path: &str) -> Result<()> {
        self.exchange::<IgnoredAny>(Method::DELETE, path, Vec::new())
            .await
            .map(drop)
    }

    /// Subscribes to server-sent events.
    pub async fn follow(&mut self, path: &str) -> Result<Events> {
        self.stream(Method::GET, path, Vec::new()).await
    }

    /// The same, in answer to a body.
    #[cfg(feature = "amr-wb")]
    pub async fn post_and_follow(&mut self, path: &str, body: &impl Serialize) -> Result<Events> {
        self.stream(Method::POST, path, serde_json::to_vec(body)?)
            .await
    }

    async fn stream(&mut self, method: Method, path: &str, body: Vec<u8>) -> Result<Events> {
        let body = self.open(method, path, body).await?;
        // The stream keeps its connection, so the next request needs another.
        self.connection = None;
        Ok(Events {
            body,
            unread: BytesMut::new(),
        })
    }

    async fn exchange<T: DeserializeOwned>(
        &mut self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let bytes = collect(self.open(method, path, body).await?).await?;
        let json = if bytes.is_empty() {
            &b"null"[..]
        } else {
            &bytes
        };
        serde_json::from_slice(json)
            .with_context(|| format!("{} does not answer like a relay", self.target))
    }

    /// Makes a request, and returns the body of a successful answer.
    async fn open(&mut self, method: Method, path: &str, body: Vec<u8>) -> Result<Incoming> {
        let response = timeout(PATIENCE, self.send(method, path, body.into()))
            .await
            .context("no answer")
            .flatten();
        let response =
            response.with_context(|| format!("cannot reach a relay at {}", self.target))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        match serde_json::from_slice::<Problem>(&collect(response.into_body()).await?) {
            Ok(problem) => bail!("{} ({status})", printable(&problem.detail)),
            Err(_) => bail!("{} answered {status}", self.target),
        }
    }

    async fn send(
        &mut self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<Response<Incoming>> {
        let authority = self
            .target
            .authority()
            .context("the URL has no host")?
            .clone();
        let mut request = Request::builder()
            .method(method)
            .uri(format!(
                "{}{path}",
                self.target.path().trim_end_matches('/')
            ))
            .header(header::HOST, authority.as_str())
            .header(header::CONTENT_TYPE, "application/json")
            .body(Full::new(body))?;
        if self.only_creates {
            request
                .headers_mut()
                .insert(header::IF_NONE_MATCH, header::HeaderValue::from_static("*"));
        }
        if let Some(token) = &self.token {
            request.headers_mut().insert(
                header::AUTHORIZATION,
                format!("Bearer {}", **token).try_into()?,
            );
        }
        // Every request of the API can be repeated safely, so a connection that has gone stale costs only a retry.
        if let Some(open) = &mut self.connection
            && open.ready().await.is_ok()
            && let Ok(response) = open.send_request(request.clone()).await
        {
            return Ok(response);
        }
        let host = authority.host().trim_matches(['[', ']']);
        let stream = TcpStream::connect((
            host,
            authority
                .port_u16()
                .unwrap_or(if self.tls.is_some() { 443 } else { 80 }),
        ))
        .await?;
        stream.set_nodelay(true)?;
        let sender = match &self.tls {
            Some(tls) => handshake(tls.connect(host.to_owned().try_into()?, stream).await?).await?,
            None => handshake(stream).await?,
        };
        Ok(self.connection.insert(sender).send_request(request).await?)
    }
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<SendRequest<Full<Bytes>>> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// A stream of server-sent events.
pub struct Events {
    body: Incoming,
    unread: BytesMut,
}

impl Events {
    /// The data of the next event. `None` when the stream has ended.
    pub async fn next(&mut self) -> Result<Option<serde_json::Value>> {
        loop {
            while let Some(end) = self.unread.iter().position(|&octet| octet == b'\n') {
                if let Some(data) = self.unread.split_to(end + 1).strip_prefix(b"data:") {
                    return Ok(Some(serde_json::from_slice(data)?));
                }
            }
            ensure!(
                self.unread.len() <= MAX_EVENT,
                "an event is longer than any that a relay sends"
            );
            let Some(frame) = self.body.frame().await else {
                return Ok(None);
            };
            self.unread.extend(
                frame
                    .context("the relay went away")?
                    .into_data()
                    .unwrap_or_default(),
            );
        }
    }
}

async fn collect(body: Incoming) -> Result<Bytes> {
    let collected = timeout(PATIENCE, Limited::new(body, MAX_ANSWER).collect())
        .await
        .context("the answer stalled")?;
    Ok(collected
        .map_err(|cause| anyhow!("the answer broke off: {cause}"))?
        .to_bytes())
}
