//! Which core runs what.

use std::fmt;

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The cores that the benchmark may use. The load has the first to itself.
pub struct Cores(Vec<usize>);

/// The cores that a relay gets.
#[derive(Clone, Copy)]
pub enum Share {
    /// The last one.
    One,
    /// All, the load's too.
    All,
}

impl Cores {
    /// Pins this thread to the load's core.
    pub fn share_out() -> Result<Self> {
        let allowed = sched_getaffinity(THIS_THREAD)?;
        let cores = Self(
            (0..CpuSet::count())
                .filter(|&core| allowed.is_set(core) == Ok(true))
                .collect(),
        );
        pin(&cores.0[..1])?;
        Ok(cores)
    }

    /// The load's and the relays'.
    pub fn pair(&self) -> [usize; 2] {
        [self.0[0], self.0[self.0.len() - 1]]
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// A process that `start` spawns inherits these cores, for all its threads and from its first instruction.
    pub fn on<T>(&self, share: Share, start: impl FnOnce() -> T) -> Result<T> {
        pin(match share {
            Share::One => &self.0[self.0.len() - 1..],
            Share::All => &self.0,
        })?;
        let started = start();
        pin(&self.0[..1])?;
        Ok(started)
    }
}

impl fmt::Display for Cores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0[..] {
            [load, .., relay] => write!(
                f,
                "The load runs on core {load}, and the relays on core {relay}."
            ),
            _ => write!(
                f,
                "The load and the relays have to share one core, so the figures mean little."
            ),
        }
    }
}

fn pin(cores: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    sched_setaffinity(THIS_THREAD, &set)
}
