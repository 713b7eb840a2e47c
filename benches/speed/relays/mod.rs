//! The three relays, each as a process of its own with a crowd's calls set up.

pub mod bare;
pub mod kamailio;
pub mod ours;
pub mod phone;
pub mod rtpengine;

use std::any::Any;
use std::process::Child;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use self::ours::FloorPorts;
use crate::cores::{Cores, Share};
use crate::load::{Crowd, Pace, Speech, Tally};
use crate::support::private_address;
use crate::usage::cpu_during;

pub const OURS: &str = "mcptt-relay";
pub const BARE: &str = "bare loop";
pub const RTPENGINE: &str = "rtpengine";

const WARM_UP: Duration = Duration::from_millis(300);

/// A relay that is ready for speech. Dropping it ends its process.
pub struct Contender {
    pub name: String,
    pub speech: Speech,
    /// Only our relays have any.
    pub floor_ports: Vec<FloorPorts>,
    pid: u32,
    _process: Box<dyn Any>,
}

impl Contender {
    /// Ours, the bare loop, and rtpengine if it is installed, all on the same core.
    pub fn all(cores: &Cores, crowd: &Crowd) -> Result<Vec<Self>> {
        let mut all = vec![
            ours::Ours::start(cores, Share::One, crowd)?.into(),
            bare::start(cores, &private_address(), crowd)?,
        ];
        all.extend(
            rtpengine::start(cores, &private_address(), crowd)
                .context("cannot set rtpengine up")?,
        );
        Ok(all)
    }

    pub fn named(self, name: &str) -> Self {
        Self {
            name: name.into(),
            ..self
        }
    }

    /// Stops its process. After their turn, the relays' timers would delay the next one's speech.
    pub fn freeze(&self) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid as i32), Signal::SIGSTOP)?)
    }

    /// Lets its process go on, and begins a burst in each call. Unless that is announced, our relays ask
    /// who talks in all calls at the same moment.
    pub fn thaw(&mut self, crowd: &Crowd) -> Result<()> {
        kill(Pid::from_raw(self.pid as i32), Signal::SIGCONT)?;
        ours::announce_talkers(crowd, &self.floor_ports)?;
        self.speech.play(crowd, Pace::natural(WARM_UP)).map(drop)
    }

    /// Carries speech, all of which must arrive. Says how many microseconds of CPU each delivered packet took.
    pub fn cost(&mut self, crowd: &Crowd, pace: Pace) -> Result<(f64, Tally)> {
        let (cpu, tally) = cpu_during(self.pid, || self.speech.play(crowd, pace))?;
        tally
            .check_complete()
            .with_context(|| format!("{} with {}", self.name, crowd.shape))?;
        Ok((
            crate::figures::micros(cpu) / tally.delivered() as f64,
            tally,
        ))
    }
}

/// A child that is killed when this is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
