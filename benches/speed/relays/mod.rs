//! The three relays, each as a process of its own with a crowd's calls set up.

pub mod bare;
pub mod kamailio;
pub mod ours;
pub mod phone;
pub mod rtpengine;

use std::any::Any;
use std::process::Child;

use anyhow::{Context, Result};

use crate::cores::{Cores, Share};
use crate::load::{Crowd, Pace, Speech, Tally};
use crate::support::private_address;
use crate::usage::cpu_during;

pub const OURS: &str = "mcptt-relay";
pub const BARE: &str = "bare loop";
pub const RTPENGINE: &str = "rtpengine";

/// A relay that is ready for speech. Dropping it ends its process.
pub struct Contender {
    pub name: String,
    pub speech: Speech,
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
