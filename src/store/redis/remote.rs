//! What one pair keeps on Redis, and the scripts that change it.
//!
//! | Key, after `mcptt-relay:` | Holds |
//! |---|---|
//! | `records:PAIR` | A hash: the stored format |
//! | `head:PAIR` | A hash: the `fence`; the last write's `epoch`, `version` and `time`; the last refill's version; the last batch of a `refill` |
//! | `changes:PAIR` | A sorted set: the keys that changed lately, by version, for the standby |
//! | `lease:PAIR` | The serving node. It only tells its successor whether a last write is worth waiting for |
//! | `indices:PAIR` | The SRTCP indices of a node that served cut off, until the serving one has skipped them |
//! | `pairs` | A hash: the API of each pair |
//! | `claim:CALL` | The pair that is about to create that call |

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use redis::{Cmd, FromRedisValue, Script, ScriptInvocation};

use super::server::Server;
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
/// About so many changes are read at a time, because Redis does nothing else meanwhile.
const PAGE: usize = 1000;
/// The same for a scan, which is far quicker for each record. Each page costs a round trip, and a
/// takeover waits for the last.
const SCAN_PAGE: usize = 10_000;
/// A batch of more records than this is not followed, but read with all the others.
const MAX_FOLLOWED: usize = 20_000;
/// How often all is read before giving up for now, if it changes too fast.
const READINGS: usize = 3;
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

pub type Records = BTreeMap<String, Vec<u8>>;

/// What a batch is for. `write.lua` has these names.
#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Step {
    Change,
    /// The first batch of a refill, any further one, and its last.
    Begin,
    Part,
    End,
}

pub struct Batch<'a> {
    /// Where Redis is believed to stand, and where it will afterwards.
    pub from: Position,
    pub to: Position,
    pub step: Step,
    /// It gives up the lease.
    pub is_last: bool,
    /// It only deletes, so it is to be taken even by a Redis that is out of memory.
    pub frees: bool,
    /// An empty value deletes its key.
    pub records: Vec<(&'a str, &'a [u8])>,
}

#[derive(PartialEq)]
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
            step,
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
            <&str>::from(*step),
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
    ///
    /// A record that changes meanwhile comes again on a later page, so only all pages together are whole calls.
    pub fn changes_since(
        &mut self,
        mut known: Position,
    ) -> Result<(Position, Option<Records>), Fault> {
        let mut changes = Records::new();
        loop {
            let mut script = self.keys(&FOLLOW, &["head", "records", "changes"]);
            script.arg((known.epoch, known.version, HISTORY, PAGE, MAX_FOLLOWED));
            let (epoch, version, reached, page): (u64, u64, u64, Records) = self.run(&script)?;
            let stored = Position { epoch, version };
            if reached == 0 {
                return Ok((stored, None));
            }
            changes.extend(page);
            if reached >= version {
                return Ok((stored, Some(changes)));
            }
            known.version = reached;
        }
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

    /// One page of the records, and the cursor of the next. The first cursor is 0, and so is that after the last.
    pub fn scan(&mut self, cursor: u64) -> Result<(u64, Records), Fault> {
        let records = key("records", &self.pair);
        let mut scan = redis::cmd("HSCAN");
        scan.arg(&records).arg(cursor).arg("COUNT").arg(SCAN_PAGE);
        let page = self
            .server
            .with(PATIENCE, |connection| match scan.query(connection) {
                Err(cause) if cause.code() == Some("NOPERM") => Ok(None),
                outcome => outcome.map(Some),
            })?;
        if let Some(page) = page {
            return Ok(page);
        }
        // The ACL rule of earlier releases has no HSCAN.
        self.server.with(BULK_PATIENCE, |connection| {
            Ok((0, Cmd::hgetall(&records).query(connection)?))
        })
    }

    /// Where Redis stands, and how far a refill has come. One of them changes with each batch.
    fn head(&mut self) -> Result<(Position, Option<String>), Fault> {
        let fields = ["epoch", "version", "refill"];
        let (epoch, version, refill): (Option<u64>, Option<u64>, _) =
            self.query(&Cmd::hmget(key("head", &self.pair), &fields))?;
        let position = Position {
            epoch: epoch.unwrap_or(0),
            version: version.unwrap_or(0),
        };
        Ok((position, refill))
    }

    /// Reads page by page, and then what has changed meanwhile.
    pub fn read_all(&mut self) -> Result<(Position, Records), Fault> {
        for _ in 0..READINGS {
            let before = self.head()?;
            let (mut cursor, mut records) = self.scan(0)?;
            while cursor != 0 {
                let (next, page) = self.scan(cursor)?;
                records.extend(page);
                cursor = next;
            }
            if self.head()? == before {
                return Ok((before.0, records));
            }
            if let (stored, Some(changes)) = self.changes_since(before.0)? {
                records.extend(changes);
                records.retain(|_, value| !value.is_empty());
                return Ok((stored, records));
            }
        }
        Err(Fault::Down(
            "the records on Redis change faster than they can be read".into(),
        ))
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
