//! The store of a pair of nodes: Redis.
//!
//! Which node serves is for keepalived to say, by where it puts the floating address. The node that gets the address
//! claims a new epoch, and from then on Redis rejects the writes of earlier ones. Both nodes keep a [`Mirror`] of the
//! records, so neither needs Redis to carry on or to take over.

mod connection;
mod link;
mod mirror;
mod refusal;
mod remote;
mod server;
mod tls;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::bail;
use tracing::error;

use self::mirror::Mirror;
use self::remote::{Batch, Position, Remote, Step, Verdict};
pub use self::server::Server;
use super::format::decode;
use super::{Backend, Changes, Contents, Fault, Health, Owner, Saved, Status, StoredCall};
use crate::config::Config;
use crate::transport::indices::Reservation;

/// How often a standby looks for changes.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(50);
/// How often the serving node renews its lease, and any node tries a Redis that is down.
const HEARTBEAT: Duration = Duration::from_millis(250);

/// A lease that is held for this long is being renewed. One late write from a dead node cannot do that.
const PROOF_OF_LIFE: Duration = Duration::from_millis(1500);
/// A handover is over within this time.
const HANDOVER_OVERLAP: Duration = Duration::from_secs(2);
/// A batch is sent this often at most, to a primary that moves or turns out to need a refill.
const ATTEMPTS: usize = 4;

/// What is sent of all that Redis lacks.
#[derive(Clone, Copy, PartialEq)]
enum Portion {
    All,
    Deletions,
    /// It finds out whether Redis has memory again.
    Nothing,
}

pub struct Redis {
    remote: Remote,
    mirror: Mirror,
    /// Where Redis was last seen to stand.
    position: Position,
    /// The epoch that this node last claimed, and the version of its last attempt to write.
    own: Position,
    /// The last batch that Redis took of a refill.
    refilled: Position,
    status: Status,
    /// While it serves: whether Redis knows that. It does not after a takeover without it.
    has_claimed: bool,
    took_over: SystemTime,
    /// Since when it has found the lease to be the other node's, after such a takeover.
    contested: Option<Instant>,
    trouble: Option<Fault>,
    failures: u64,
}

/// Whether the other node's floors are better than those of a node that took over without Redis. They are if it served
/// on after that, unless it was only handing over and that is long ago.
fn has_better_floors(last_written: SystemTime, took_over: SystemTime, now: SystemTime) -> bool {
    last_written > took_over + HANDOVER_OVERLAP
        || (last_written > took_over && now < last_written + HANDOVER_OVERLAP)
}

impl Redis {
    /// A Redis that is down is no reason not to start, but one that can never be used is.
    pub fn open(config: &Config, api_url: Option<String>) -> anyhow::Result<Self> {
        let api_url = config.state.api_url.clone().or(api_url);
        let mut store = Self {
            remote: Remote::new(Server::new(&config.state)?, config.pair(), api_url),
            mirror: Mirror::default(),
            position: Position::default(),
            own: Position::default(),
            refilled: Position::default(),
            status: Status::Cold,
            has_claimed: false,
            took_over: SystemTime::now(),
            contested: None,
            trouble: None,
            failures: 0,
        };
        if let Err(why @ (Fault::Unusable(_) | Fault::Denied(_))) = store.attempt(Self::follow) {
            bail!(
                "cannot use the state of pair {:?} on Redis: {why}",
                config.pair()
            );
        }
        Ok(store)
    }

    /// Does something that needs Redis, and notes how that went.
    fn attempt<T>(&mut self, act: impl FnOnce(&mut Self) -> Result<T, Fault>) -> Result<T, Fault> {
        let outcome = act(self);
        self.trouble = outcome
            .as_ref()
            .err()
            .filter(|&fault| *fault != Fault::Deposed)
            .cloned();
        self.failures += u64::from(self.trouble.is_some());
        outcome
    }

    /// Whether Redis has something from the other node that the mirror lacks.
    fn is_ahead(&self, stored: Position) -> bool {
        stored > self.position && stored.epoch != self.own.epoch
    }

    /// Brings a standby's mirror up to date. It never follows a Redis that has lost data.
    fn follow(&mut self) -> Result<(), Fault> {
        match self.remote.changes_since(self.position)? {
            (stored, _) if !self.is_ahead(stored) => {}
            (stored, Some(changes)) if !self.mirror.has_own_changes() => {
                self.mirror.follow(changes);
                self.position = stored;
            }
            _ => {
                let (stored, records) = self.remote.read_all()?;
                self.mirror
                    .unsent_indices()
                    .map_or(Ok(()), |used| self.remote.post_indices(used))?;
                if let calls @ 1.. = self.mirror.changed_calls().len() {
                    error!(
                        calls,
                        "changes that never reached Redis are discarded, because the other node has served"
                    );
                }
                self.mirror.replace(records);
                self.position = stored;
            }
        }
        let readable = self.mirror.check_version();
        self.status = if readable.is_ok() {
            Status::Warm
        } else {
            Status::Cold
        };
        readable
    }

    fn claim(&mut self, force: bool) -> Result<u64, Fault> {
        self.remote
            .claim(self.position.epoch.max(self.own.epoch), force)?
            .ok_or(Fault::Deposed)
    }

    fn begin_epoch(&mut self, epoch: u64) {
        self.own = Position {
            epoch,
            version: self.own.version.max(self.position.version),
        };
        self.has_claimed = true;
    }

    /// Makes up for a takeover without Redis, unless it was this node that was cut off while the other served on.
    fn claim_late(&mut self) -> Result<(), Fault> {
        let contested = self.contested.take();
        let epoch = match self.claim(false) {
            Err(Fault::Deposed)
                if contested.is_none_or(|since| since.elapsed() < PROOF_OF_LIFE) =>
            {
                self.contested = contested.or(Some(Instant::now()));
                return Err(Fault::Down(
                    "the other node of the pair holds the lease".into(),
                ));
            }
            outcome => outcome?,
        };
        let (stored, _) = self.remote.changes_since(self.position)?;
        if self.is_ahead(stored) {
            // This compares two machines' clocks, so it is never allowed to cost an acknowledged change.
            if self.mirror.changed_calls().is_empty()
                && has_better_floors(
                    self.remote.last_written()?,
                    self.took_over,
                    SystemTime::now(),
                )
            {
                return Err(Fault::Deposed);
            }
            let (stored, records) = self.remote.read_all()?;
            let theirs = Mirror::of(records);
            theirs.check_version()?;
            if self.mirror.merge(theirs) {
                self.status = Status::Overtaken;
            }
            self.position = stored;
        }
        self.begin_epoch(epoch);
        Ok(())
    }

    /// Sends all that Redis lacks, which may be nothing, and renews the lease or gives it up.
    fn send(&mut self, is_last: bool) -> Result<(), Fault> {
        let was_full = self.trouble == Some(Fault::OutOfMemory);
        let outcome = self.attempt(|store| {
            if !store.has_claimed {
                store.claim_late()?;
            }
            let has_memory = if was_full {
                store.send_portion(Portion::Nothing, false)
            } else {
                Ok(())
            };
            match has_memory.and_then(|()| store.send_portion(Portion::All, is_last)) {
                Err(Fault::OutOfMemory) => store
                    .send_portion(Portion::Deletions, is_last)
                    .and(Err(Fault::OutOfMemory)),
                outcome => outcome,
            }
        });
        if outcome == Err(Fault::Deposed) {
            (self.status, self.has_claimed) = (Status::Overtaken, false);
        }
        outcome
    }

    fn send_portion(&mut self, portion: Portion, is_last: bool) -> Result<(), Fault> {
        for _ in 0..ATTEMPTS {
            let mut verdict = Verdict::Written;
            if self.mirror.needs_refill() {
                verdict = self.begin_refill()?;
            }
            if verdict == Verdict::Written {
                verdict = self.send_batches(portion, is_last)?;
            }
            match verdict {
                Verdict::Written => return Ok(()),
                Verdict::Behind => self.mirror.require_refill(),
                Verdict::Misdirected => {}
                Verdict::Deposed => return Err(Fault::Deposed),
            }
        }
        Err(Fault::Down(
            "the Sentinels keep naming another primary".into(),
        ))
    }

    /// Finds out what differs on Redis. Only that is sent, so a refill needs no room for a second copy, and one that
    /// breaks off leaves every call that was there.
    fn begin_refill(&mut self) -> Result<Verdict, Fault> {
        let mut verdict = self.send_batch(Step::Begin, &[], true, false)?;
        let (mut differing, mut cursor, mut renewed) = (self.mirror.keys(), 0, Instant::now());
        while verdict == Verdict::Written {
            let (next, page) = self.remote.scan(cursor)?;
            self.mirror.compare(page, &mut differing);
            if next == 0 {
                self.mirror.begin_refill(differing);
                break;
            }
            cursor = next;
            if renewed.elapsed() >= HEARTBEAT {
                verdict = self.send_batch(Step::Part, &[], true, false)?;
                renewed = Instant::now();
            }
        }
        Ok(verdict)
    }

    /// Sends at least one batch, and stops at the first that is not written.
    fn send_batches(&mut self, portion: Portion, is_last: bool) -> Result<Verdict, Fault> {
        let keys = match portion {
            Portion::All => self.mirror.outstanding().iter().cloned().collect(),
            Portion::Deletions => self.mirror.deletions(),
            Portion::Nothing => Vec::new(),
        };
        let (mut rest, frees) = (keys.as_slice(), portion == Portion::Deletions);
        loop {
            let (batch, later) = rest.split_at(self.mirror.batch_length(rest));
            let completes = later.is_empty() && portion == Portion::All;
            let step = match (self.mirror.is_refilling(), completes) {
                (false, _) => Step::Change,
                (true, false) => Step::Part,
                (true, true) => Step::End,
            };
            let verdict = self.send_batch(step, batch, frees, is_last && later.is_empty())?;
            if verdict != Verdict::Written {
                return Ok(verdict);
            }
            if completes {
                self.mirror.sent();
            } else {
                self.mirror.sent_only(batch);
            }
            if later.is_empty() {
                return Ok(verdict);
            }
            rest = later;
        }
    }

    fn send_batch(
        &mut self,
        step: Step,
        keys: &[String],
        frees: bool,
        is_last: bool,
    ) -> Result<Verdict, Fault> {
        self.own.version += 1;
        let verdict = self.remote.write(&Batch {
            from: if step == Step::Change {
                self.position
            } else {
                self.refilled
            },
            to: self.own,
            step,
            is_last,
            frees,
            records: keys
                .iter()
                .map(|key| (key.as_str(), self.mirror.value(key)))
                .collect(),
        })?;
        if verdict == Verdict::Written {
            match step {
                Step::Change | Step::End => self.position = self.own,
                Step::Begin | Step::Part => self.refilled = self.own,
            }
        }
        Ok(verdict)
    }

    /// A node that has merged has to restart its calls, and until then it still writes.
    fn is_writer(&self) -> bool {
        self.status == Status::Current || self.has_claimed
    }
}

impl Backend for Redis {
    fn take_over(&mut self, force: bool, prepared: HashSet<Arc<str>>) -> Result<Contents, Fault> {
        // What the last node wrote up to the fence is read after it. A store that is newer is never fenced.
        let claim = |store: &mut Self| {
            store.follow()?;
            let epoch = store.claim(force)?;
            store.follow()?;
            store.begin_epoch(epoch);
            Ok(())
        };
        match self
            .trouble
            .clone()
            .map_or_else(|| self.attempt(claim), Err)
        {
            Err(Fault::Down(_) | Fault::Denied(_) | Fault::OutOfMemory)
                if self.status == Status::Warm => {}
            outcome => outcome?,
        }
        let mut contents = self.mirror.contents(prepared);
        contents.leftovers.version();
        (self.status, self.took_over, self.contested) = (Status::Current, SystemTime::now(), None);
        Ok(contents)
    }

    fn write(&mut self, changes: Changes) -> Result<Saved, Fault> {
        if !self.is_writer() {
            return Err(Fault::Deposed);
        }
        // A Redis that is down is tried by the heartbeat alone, so that no change waits for it.
        let frees = changes.0.values().any(Option::is_none);
        let obstacle = self
            .trouble
            .clone()
            .filter(|fault| !(frees && *fault == Fault::OutOfMemory));
        self.mirror.change(changes);
        match obstacle.map_or_else(|| self.send(false), Err) {
            Ok(()) => Ok(Saved::Now),
            Err(Fault::Deposed) => Err(Fault::Deposed),
            Err(_) => Ok(Saved::Later),
        }
    }

    fn stand_down(&mut self) {
        if self.has_claimed {
            // The outcome shows in its health.
            let _ = self.send(true);
        }
        if let calls @ 1.. = self.mirror.changed_calls().len() {
            error!(calls, "standing down with changes that Redis has not taken");
        }
        (self.status, self.has_claimed) = (Status::Warm, false);
    }

    fn interval(&self) -> Option<Duration> {
        Some(if self.is_writer() || self.trouble.is_some() {
            HEARTBEAT
        } else {
            FOLLOW_INTERVAL
        })
    }

    fn tick(&mut self) {
        let _ = match self.status {
            _ if self.is_writer() => self.send(false),
            Status::Overtaken => Ok(()),
            _ => self.attempt(Self::follow),
        };
    }

    fn health(&self) -> Health {
        let unsaved_calls = if self.is_writer() {
            self.mirror.unsaved_calls()
        } else {
            0
        };
        Health {
            status: self.status,
            trouble: self.trouble.clone(),
            failures: self.failures,
            unsaved_calls,
        }
    }

    fn owner(&mut self, call: Option<&str>, claim: bool) -> Option<Owner> {
        self.trouble.is_none().then_some(())?;
        let ask = |store: &mut Self| match call {
            Some(call) => store.remote.owner(call, claim),
            None => store.remote.own_pair(),
        };
        self.attempt(ask).ok()?
    }

    fn changed_calls(&mut self) -> (Vec<String>, Vec<StoredCall>) {
        if self.status == Status::Warm {
            self.mirror.next_to_prepare()
        } else {
            Default::default()
        }
    }

    fn count_all_as_changed(&mut self) {
        self.mirror.count_all_as_unprepared();
    }

    fn indices_used_elsewhere(&mut self) -> Option<Reservation> {
        self.trouble.is_none().then_some(())?;
        decode(&self.attempt(|store| store.remote.take_indices()).ok()??)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_other_nodes_floors_count_only_if_it_served_after_the_takeover() {
        let at = |millis| SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
        let table = [
            ("it had died", 9_000, 10_100, false),
            ("it handed over long ago", 10_050, 60_000, false),
            ("a short partition has just healed", 10_050, 10_200, true),
            (
                "it served through a long partition, then died",
                50_000,
                60_000,
                true,
            ),
        ];
        for (case, last_written, now, expected) in table {
            assert_eq!(
                has_better_floors(at(last_written), at(10_000), at(now)),
                expected,
                "{case}"
            );
        }
    }
}
