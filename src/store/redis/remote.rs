//! What one pair keeps on Redis, and the scripts that change it.
//!
//! | Key, after `mcptt-relay:` | Holds |
//! |---|---|
//! | `records:PAIR` | A hash: the stored format |
//! | `head:PAIR` | A hash: the `fence`; the last write's `epoch`, `version` and `time`; the last refill's version |
//! | `changes:PAIR` | A sorted set: the keys that changed lately, by version, for the standby |
//! | `lease:PAIR` | The serving node. It only tells its successor whether a last write is worth waiting for |
//! | `indices:PAIR` | The SRTCP indices of a node that served cut off, until the serving one has skipped them |
//! | `pairs` | A hash: the API of each pair |
//! | `claim:CALL` | The pair that is about to create that call |

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use redis::{Cmd, FromRedisValue, Script, ScriptInvocation};

use super::server::{Server, first_refusal};
use crate::store::{Fault, Owner};

static CLAIM: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("claim.lua")));
static WRITE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("write.lua")));
static FOLLOW: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("follow.lua")));
static OWNER: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("owner.lua")));

/// Redis counts as down when it takes longer than this, so that a takeover never waits a second for it.
const PATIENCE: Duration = Duration::from_millis(500);
/// The same for reading or writing many records.
const BULK_PATIENCE: Duration = Duration::from_secs(10);
const BULK: usize = 1000;
const LEASE_MS: u32 = 750;
const CLAIM_MS: u32 = 5000;
/// A standby that has missed more batches than this reads everything again.
const HISTORY: u64 = 2000;

/// How far a pair's records have come. Each takeover begins a later epoch, and each batch has a later version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub epoch: u64,
    pub version: u64,
}

pub type Records = Vec<(String, Vec<u8>)>;

pub struct Batch<'a> {
    /// Where Redis is believed to stand, and where it will afterwards.
    pub from: Position,
    pub to: Position,
    /// It replaces all that is there.
    pub is_refill: bool,
    /// It gives up the lease.
    pub is_last: bool,
    /// It only deletes, so it is to be taken even by a Redis that is out of memory.
    pub frees: bool,
    /// An empty value deletes its key.
    pub records: Vec<(&'a str, &'a [u8])>,
}

pub enum Verdict {
    Written,
    /// Redis has lost something, and needs a refill.
    Behind,
    /// It went to a server that is no longer the primary.
    Misdirected,
    Deposed,
}

pub struct Remote {
    server: Server,
    pub pair: String,
    api_url: String,
    /// This process's name in the lease.
    node: u64,
}

fn key(kind: &str, name: &str) -> String {
    format!("mcptt-relay:{kind}:{name}")
}

const PAIRS: &str = "mcptt-relay:pairs";

impl Remote {
    pub fn new(server: Server, pair: String, api_url: Option<String>) -> Self {
        Self {
            server,
            pair,
            api_url: api_url.unwrap_or_default(),
            node: rand::random(),
        }
    }

    fn run<T: FromRedisValue>(&mut self, script: &ScriptInvocation) -> Result<T, Fault> {
        self.server
            .with(PATIENCE, |connection| script.invoke(connection))
    }

    fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Fault> {
        self.server
            .with(PATIENCE, |connection| command.query(connection))
    }

    fn keys(&self, script: &'static Script, kinds: &[&str]) -> ScriptInvocation<'static> {
        script.key(
            kinds
                .iter()
                .map(|kind| key(kind, &self.pair))
                .collect::<Vec<_>>(),
        )
    }

    /// A new epoch for this node. `None` if another holds the lease.
    pub fn claim(&mut self, known_epoch: u64, force: bool) -> Result<Option<u64>, Fault> {
        let mut script = self.keys(&CLAIM, &["head", "lease"]);
        let epoch = self.run(script.arg((self.node, LEASE_MS, force, known_epoch)))?;
        Ok(Some(epoch).filter(|&epoch| epoch > 0))
    }

    pub fn write(&mut self, batch: &Batch) -> Result<Verdict, Fault> {
        let Batch {
            from,
            to,
            is_refill,
            is_last,
            frees,
            records,
        } = batch;
        let mut script = self.keys(&WRITE, &["head", "lease", "records", "changes"]);
        script.key(PAIRS).arg((
            self.node,
            if *is_last { 0 } else { LEASE_MS },
            &self.pair,
            &self.api_url,
        ));
        script.arg((
            key("claim", ""),
            to.epoch,
            to.version,
            from.epoch,
            from.version,
            is_refill,
            HISTORY,
        ));
        script
            .arg(
                SystemTime::UNIX_EPOCH
                    .elapsed()
                    .unwrap_or_default()
                    .as_millis() as u64,
            )
            .arg(frees)
            .arg(records);
        let patience = if records.len() > BULK {
            BULK_PATIENCE
        } else {
            PATIENCE
        };
        Ok(
            match self
                .server
                .with(patience, |connection| script.invoke::<String>(connection))?
                .as_str()
            {
                _ if !records.is_empty() && self.server.has_moved() => Verdict::Misdirected,
                "written" => Verdict::Written,
                "behind" => Verdict::Behind,
                _ => Verdict::Deposed,
            },
        )
    }

    /// Where Redis stands, and what has changed since `known`, if it can tell.
    pub fn changes_since(&mut self, known: Position) -> Result<(Position, Option<Records>), Fault> {
        let mut script = self.keys(&FOLLOW, &["head", "records", "changes"]);
        let (epoch, version, can_tell, changes): (_, _, bool, _) =
            self.run(script.arg((known.epoch, known.version, HISTORY)))?;
        Ok((Position { epoch, version }, can_tell.then_some(changes)))
    }

    /// When the last batch was sent, by its sender's clock.
    pub fn last_written(&mut self) -> Result<SystemTime, Fault> {
        let millis: Option<u64> = self.query(&Cmd::hget(key("head", &self.pair), "time"))?;
        Ok(SystemTime::UNIX_EPOCH + Duration::from_millis(millis.unwrap_or(0)))
    }

    pub fn post_indices(&mut self, reservation: &[u8]) -> Result<(), Fault> {
        self.query(&Cmd::set(key("indices", &self.pair), reservation))
    }

    pub fn take_indices(&mut self) -> Result<Option<Vec<u8>>, Fault> {
        self.query(&Cmd::get_del(key("indices", &self.pair)))
    }

    /// The records may be a little ahead of the position, which following from there puts right. A transaction would
    /// be refused by a Redis that is out of memory.
    pub fn read_all(&mut self) -> Result<(Position, Records), Fault> {
        let mut both = redis::pipe();
        both.hmget(key("head", &self.pair), &["epoch", "version"])
            .hgetall(key("records", &self.pair));
        let ((epoch, version), records) = self.server.with(BULK_PATIENCE, |connection| {
            both.query(connection).map_err(first_refusal)
        })?;
        Ok((Position { epoch, version }, records))
    }

    pub fn owner(&mut self, call: &str, claim: bool) -> Result<Option<Owner>, Fault> {
        let mut script = OWNER.key(PAIRS);
        script.key(key("claim", call)).arg((
            &self.pair,
            call,
            if claim { CLAIM_MS } else { 0 },
            key("records", ""),
        ));
        Ok(self
            .run::<Option<_>>(&script)?
            .map(|(pair, api_url)| owner(pair, api_url)))
    }

    /// The API that the serving node of this pair has announced.
    pub fn own_pair(&mut self) -> Result<Option<Owner>, Fault> {
        let api_url: Option<String> = self.query(&Cmd::hget(PAIRS, &self.pair))?;
        Ok(api_url.map(|api_url| owner(self.pair.clone(), api_url)))
    }
}

fn owner(pair: String, api_url: String) -> Owner {
    Owner {
        pair,
        api_url: Some(api_url).filter(|url| !url.is_empty()),
    }
}
