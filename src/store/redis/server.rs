//! The Redis that holds the records: the one in the configuration, or the primary that its Sentinels name.
//!
//! A primary that has been replaced goes on taking writes for some seconds, and then loses them. So a write counts only
//! if the Sentinels still name the same server after it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use redis::{ConnectionAddr, RedisResult, from_redis_value};
use tracing::info;

use super::connection::{Connection, Target};
use super::link::Link;
use crate::config::StateConfig;
use crate::session::Invalid;
use crate::store::Fault;

/// How long a Sentinel has to answer, and how long one that has failed to is left alone.
const PATIENCE: Duration = Duration::from_millis(500);
const REST: Duration = Duration::from_secs(1);
/// How often the Sentinels are asked while nothing is written.
const INTERVAL: Duration = Duration::from_millis(250);

pub enum Server {
    Fixed(Box<Connection>),
    Monitored(Box<Monitored>),
}

pub struct Monitored {
    /// The name under which the Sentinels know the primary.
    name: String,
    login: Target,
    sentinels: Vec<Sentinel>,
    asked: Option<Instant>,
    /// Or why none is known yet.
    primary: Result<(Primary, Connection), Fault>,
}

struct Sentinel {
    connection: Connection,
    failed: Option<(Instant, Fault)>,
}

#[derive(Clone)]
struct Primary {
    /// It grows with each failover.
    epoch: u64,
    address: (String, u16),
}

impl Server {
    /// It connects to nothing yet.
    pub fn new(state: &StateConfig) -> Result<Self, Invalid> {
        let url = state.url.as_deref().unwrap_or_default();
        let login = Target::new(
            ("url", url),
            ("password_file", state.password_file.as_deref()),
            state,
        )?;
        let sentinel = |(index, url): (usize, &String)| {
            let password = (
                "sentinel_password_file",
                state.sentinel_password_file.as_deref(),
            );
            let target = Target::new((&format!("sentinels[{index}]"), url), password, state)?;
            let name = format!("the Sentinel at {}", target.address());
            Ok(target.named(name))
        };
        let sentinels: Vec<Target> = state
            .sentinels
            .iter()
            .enumerate()
            .map(sentinel)
            .collect::<Result<_, Invalid>>()?;
        let has_tls = sentinels
            .iter()
            .chain([&login])
            .any(|target| matches!(target.address(), ConnectionAddr::TcpTls { .. }));
        for (key, file) in [
            ("state.ca_file", &state.ca_file),
            ("state.tls_certificate", &state.tls_certificate),
        ] {
            Invalid::unless(file.is_none() || has_tls, key, "needs a rediss:// URL")?;
        }
        let name = match login.address() {
            _ if sentinels.is_empty() => return Ok(Self::Fixed(Connection::new(login).into())),
            ConnectionAddr::Tcp(name, _) | ConnectionAddr::TcpTls { host: name, .. } => {
                name.clone()
            }
            _ => {
                return Err(Invalid::new(
                    "state.url",
                    "must be like redis://NAME, with the primary's name at the Sentinels",
                ));
            }
        };
        let sentinels = sentinels.into_iter().map(|target| Sentinel {
            connection: Connection::new(target),
            failed: None,
        });
        let primary = Err(Fault::Down("no Sentinel has been asked yet".into()));
        Ok(Self::Monitored(
            Monitored {
                name,
                login,
                sentinels: sentinels.collect(),
                asked: None,
                primary,
            }
            .into(),
        ))
    }

    pub fn with<T>(
        &mut self,
        patience: Duration,
        act: impl FnOnce(&mut Link) -> RedisResult<T>,
    ) -> Result<T, Fault> {
        match self {
            Self::Fixed(connection) => connection.with(patience, act),
            Self::Monitored(monitored) => {
                if monitored.asked.is_none_or(|at| at.elapsed() >= INTERVAL) {
                    monitored.look_up();
                }
                monitored
                    .primary
                    .as_mut()
                    .map_err(|fault| fault.clone())?
                    .1
                    .with(patience, act)
            }
        }
    }

    /// Whether another server is the primary by now. If so, that is the one to be used from here on.
    pub fn has_moved(&mut self) -> bool {
        if let Self::Monitored(monitored) = self {
            monitored.look_up()
        } else {
            false
        }
    }
}

impl Monitored {
    /// Believes the Sentinel that knows of the latest failover. Says whether that is a change.
    fn look_up(&mut self) -> bool {
        // All are asked before any is waited for, so that only the farthest one's distance counts.
        for sentinel in &mut self.sentinels {
            sentinel.ask(&self.name);
        }
        let deadline = Instant::now() + PATIENCE;
        let answers: Vec<_> = self
            .sentinels
            .iter_mut()
            .map(|sentinel| sentinel.answer(deadline))
            .collect();
        self.asked = Some(Instant::now());
        let known = self
            .primary
            .as_ref()
            .ok()
            .map(|(primary, _)| &primary.address);
        let latest = answers
            .iter()
            .flatten()
            .max_by_key(|named| (named.epoch, Some(&named.address) == known));
        match (latest.cloned(), &mut self.primary) {
            (None, Ok(_)) => {}
            (None, Err(why)) => {
                // One that refuses us is no reason to give up while another may yet answer.
                let faults = answers.into_iter().filter_map(Result::err);
                faults
                    .min_by_key(|fault| matches!(fault, Fault::Denied(_)))
                    .into_iter()
                    .for_each(|fault| *why = fault);
            }
            (Some(named), Ok((primary, _))) if named.address == primary.address => *primary = named,
            (Some(named), Ok((primary, connection)))
                if named.epoch < primary.epoch && connection.is_open() => {}
            (Some(named), _) => {
                info!(
                    host = named.address.0,
                    port = named.address.1,
                    "the Sentinels name a primary"
                );
                let connection = Connection::new(self.login.at(&named.address));
                self.primary = Ok((named, connection));
                return true;
            }
        }
        false
    }
}

impl Sentinel {
    fn ask(&mut self, name: &str) {
        if self
            .failed
            .as_ref()
            .is_some_and(|(at, _)| at.elapsed() < REST)
        {
            return;
        }
        // In mid-failover only the second answer has the new address, and only the first says how new that is.
        let mut both = redis::pipe();
        for question in ["MASTER", "GET-MASTER-ADDR-BY-NAME"] {
            both.cmd("SENTINEL").arg(question).arg(name);
        }
        let sent = self
            .connection
            .with(PATIENCE, |link| Ok(link.send(&both.get_packed_pipeline())?));
        self.failed = sent.err().map(|fault| (Instant::now(), fault));
    }

    fn answer(&mut self, deadline: Instant) -> Result<Primary, Fault> {
        if let Some((_, fault)) = &self.failed {
            return Err(fault.clone());
        }
        // An answer that has come is read even after the deadline.
        let patience = deadline
            .saturating_duration_since(Instant::now())
            .max(Duration::from_millis(1));
        let answer = self.connection.with(patience, |link| {
            let (details, address) = (link.receive()?, link.receive()?);
            let details: HashMap<String, String> = from_redis_value(details.extract_error()?)?;
            let epoch = details
                .get("config-epoch")
                .and_then(|epoch| epoch.parse().ok());
            Ok(Primary {
                epoch: epoch.unwrap_or(0),
                address: from_redis_value(address.extract_error()?)?,
            })
        });
        answer.inspect_err(|fault| self.failed = Some((Instant::now(), fault.clone())))
    }
}
