//! Reaching Redis, without ever waiting long for it.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use redis::{Client, ConnectionAddr, ErrorKind, IntoConnectionInfo, RedisError, RedisResult, TlsCertificates};

use crate::config::{StateConfig, read_secret};
use crate::session::Invalid;
use crate::store::Fault;

const SILENT: &str = "Redis does not answer";
const CONNECT_TIME: Duration = Duration::from_secs(1);
/// How long the store's thread itself waits for a connection: for the first, and for any later one.
const FIRST_WAIT: Duration = Duration::from_secs(3);
const LATER_WAIT: Duration = Duration::from_millis(10);

/// A connection that is made anew after any failure, so that no late answer is taken for the next one.
///
/// It is made on a thread of its own, because looking a name up has no time limit.
pub struct Connection {
    client: Client,
    open: Option<redis::Connection>,
    opening: Option<Receiver<RedisResult<redis::Connection>>>,
    wait: Duration,
}

impl Connection {
    pub fn new(client: Client) -> Self {
        Self { client, open: None, opening: None, wait: FIRST_WAIT }
    }

    pub fn with<T>(
        &mut self,
        patience: Duration,
        act: impl FnOnce(&mut redis::Connection) -> RedisResult<T>,
    ) -> Result<T, Fault> {
        let mut open = self.open.take().map_or_else(|| self.reconnect(), Ok)?;
        set_patience(&open, patience)?;
        let answer = act(&mut open)?;
        self.open = Some(open);
        Ok(answer)
    }

    fn reconnect(&mut self) -> Result<redis::Connection, Fault> {
        let opening = self.opening.take().unwrap_or_else(|| {
            let ((done, opening), client) = (mpsc::channel(), self.client.clone());
            // A thread that cannot be started shows as one that has gone.
            let _ = std::thread::Builder::new().name("connect".into()).spawn(move || drop(done.send(connect(&client))));
            opening
        });
        match opening.recv_timeout(std::mem::replace(&mut self.wait, LATER_WAIT)) {
            Ok(outcome) => Ok(outcome?),
            Err(cause) => {
                self.opening = (cause == RecvTimeoutError::Timeout).then_some(opening);
                Err(Fault::Down(SILENT.into()))
            }
        }
    }
}

fn connect(client: &Client) -> RedisResult<redis::Connection> {
    let mut open = client.get_connection_with_timeout(CONNECT_TIME)?;
    set_patience(&open, CONNECT_TIME)?;
    redis::cmd("PING").exec(&mut open).map(|()| open)
}

fn set_patience(open: &redis::Connection, patience: Duration) -> RedisResult<()> {
    open.set_read_timeout(Some(patience)).and_then(|()| open.set_write_timeout(Some(patience)))
}

/// Its errors never quote the URL, which may hold a password.
pub fn client(state: &StateConfig) -> Result<Client, Invalid> {
    let blame = |key: &str, why: &dyn std::fmt::Display| Invalid::new(key, format_args!("{why:#}")).within("state");
    let url = state.url.as_deref().unwrap_or_default().trim();
    let target = url
        .into_connection_info()
        .map_err(|_| blame("url", &"must be like redis://HOST:PORT or rediss://HOST:PORT"))?;
    let mut settings = target.redis_settings().clone().set_skip_set_lib_name();
    if let Some(path) = &state.password_file {
        settings = settings.set_password(read_secret(path).map_err(|cause| blame("password_file", &cause))?.as_str());
    }
    let target = target.set_redis_settings(settings);
    let Some(path) = &state.ca_file else { return Client::open(target).map_err(|cause| blame("url", &cause)) };
    let with_authority = || {
        anyhow::ensure!(matches!(target.addr(), ConnectionAddr::TcpTls { .. }), "needs a rediss:// URL");
        let pem = read_secret(path)?;
        anyhow::ensure!(pem.contains("BEGIN CERTIFICATE"), "{} holds no certificate in PEM", path.display());
        Ok(Client::build_with_tls(
            target,
            TlsCertificates { client_tls: None, root_cert: Some(pem.as_bytes().into()) },
        )?)
    };
    with_authority().map_err(|cause| blame("ca_file", &cause))
}

impl From<RedisError> for Fault {
    fn from(cause: RedisError) -> Self {
        let is_refused = cause.kind() == ErrorKind::AuthenticationFailed || cause.code() == Some("NOAUTH");
        match is_refused {
            true => Self::WrongPassword,
            false if cause.is_timeout() => Self::Down(SILENT.into()),
            false => Self::Down(format!("Redis: {cause}")),
        }
    }
}
