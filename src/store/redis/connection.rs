//! Reaching one server, without ever waiting long for it.

use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use redis::{ConnectionAddr, IntoConnectionInfo, RedisResult};
use zeroize::Zeroizing;

use super::link::Link;
use super::refusal::{SILENT, explain};
use super::tls::Tls;
use crate::config::{StateConfig, read_secret};
use crate::session::Invalid;
use crate::store::Fault;

const CONNECT_TIME: Duration = Duration::from_secs(1);
/// How long the store's thread itself waits for a connection: for the first, and for any later one.
const FIRST_WAIT: Duration = Duration::from_secs(3);
const LATER_WAIT: Duration = Duration::from_millis(10);

/// A server, and how to log in there.
#[derive(Clone)]
pub struct Target {
    /// What messages call it, and the key that names its password file.
    name: String,
    password_key: &'static str,
    address: ConnectionAddr,
    tls: Option<Tls>,
    user: Option<String>,
    password: Option<Zeroizing<String>>,
    database: i64,
}

impl Target {
    /// Each of `url` and `password` comes with its key in `[state]`. Errors never quote the URL, which may hold a password.
    pub fn new(
        (url_key, url): (&str, &str),
        (password_key, password): (&'static str, Option<&Path>),
        state: &StateConfig,
    ) -> Result<Self, Invalid> {
        let blame = |key: &str, why: &dyn std::fmt::Display| {
            Invalid::new(key, format_args!("{why:#}")).within("state")
        };
        let info = url.trim().into_connection_info();
        let info = info.map_err(|_| {
            blame(
                url_key,
                &"must be like redis://HOST:PORT or rediss://HOST:PORT",
            )
        })?;
        let given = info.redis_settings().clone();
        let from_file = password
            .map(read_secret)
            .transpose()
            .map_err(|cause| blame(password_key, &cause))?;
        let password = from_file
            .as_ref()
            .map(|secret| secret.as_str())
            .or(given.password());
        let address = info.addr().clone();
        let tls = match &address {
            ConnectionAddr::TcpTls { host, .. } => {
                let tls = Tls::new(state, host);
                tls.read()?;
                Some(tls)
            }
            _ => None,
        };
        let (user, password) = (
            given.username().map(String::from),
            password.map(|text| text.to_owned().into()),
        );
        Ok(Self {
            name: "Redis".into(),
            password_key,
            address,
            tls,
            user,
            password,
            database: given.db(),
        })
    }

    pub fn named(self, name: String) -> Self {
        Self { name, ..self }
    }

    pub fn address(&self) -> &ConnectionAddr {
        &self.address
    }

    /// Another server that is reached in the same way.
    pub fn at(&self, (new_host, new_port): &(String, u16)) -> Self {
        let mut address = self.address().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut address
        {
            (*host, *port) = (new_host.clone(), *new_port);
        }
        Self {
            address,
            ..self.clone()
        }
    }

    fn connect(&self) -> RedisResult<Link> {
        let mut open = Link::open(&self.address, self.tls.as_ref(), CONNECT_TIME)?;
        if let Some(password) = &self.password {
            redis::cmd("AUTH")
                .arg(&self.user)
                .arg(password.as_str())
                .exec(&mut open)?;
        }
        if self.database != 0 {
            redis::cmd("SELECT").arg(self.database).exec(&mut open)?;
        }
        redis::cmd("PING").exec(&mut open).map(|()| open)
    }

    fn explain<T>(&self, outcome: RedisResult<T>) -> Result<T, Fault> {
        outcome.map_err(|cause| explain(&cause, &self.name, self.password_key))
    }
}

/// A connection that is made anew after a failure, so that no late answer is taken for the next one.
///
/// It is made on a thread of its own, because looking a name up has no time limit.
pub struct Connection {
    target: Target,
    open: Option<Link>,
    opening: Option<Receiver<RedisResult<Link>>>,
    wait: Duration,
    /// Why it is not open.
    fault: Fault,
}

impl Connection {
    pub fn new(target: Target) -> Self {
        let fault = Fault::Down(format!("{} {SILENT}", target.name));
        Self {
            target,
            open: None,
            opening: None,
            wait: FIRST_WAIT,
            fault,
        }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn with<T>(
        &mut self,
        patience: Duration,
        act: impl FnOnce(&mut Link) -> RedisResult<T>,
    ) -> Result<T, Fault> {
        let outcome = self
            .open
            .take()
            .map_or_else(|| self.reconnect(), Ok)
            .and_then(|mut open| {
                let ready = open.set_patience(patience).map_err(Into::into);
                let answer = self.target.explain(ready.and_then(|()| act(&mut open)));
                self.open = matches!(answer, Ok(_) | Err(Fault::OutOfMemory)).then_some(open);
                answer
            });
        outcome.inspect_err(|fault| self.fault = fault.clone())
    }

    fn reconnect(&mut self) -> Result<Link, Fault> {
        let opening = self.opening.take().unwrap_or_else(|| {
            let ((done, opening), target) = (mpsc::channel(), self.target.clone());
            // A thread that cannot be started shows as one that has gone.
            let _ = std::thread::Builder::new()
                .name("connect".into())
                .spawn(move || drop(done.send(target.connect())));
            opening
        });
        match opening.recv_timeout(std::mem::replace(&mut self.wait, LATER_WAIT)) {
            Ok(outcome) => self.target.explain(outcome),
            Err(cause) => {
                self.opening = (cause == RecvTimeoutError::Timeout).then_some(opening);
                Err(self.fault.clone())
            }
        }
    }
}
