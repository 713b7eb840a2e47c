//! What stands for the kernel's part in a build without it.

use super::{Fallback, Flow, Passed, Pins};

pub enum Kernel {}
pub enum Table {}
pub enum Entry {}

impl Kernel {
    pub fn load(_: Pins) -> anyhow::Result<Self> {
        anyhow::bail!("this build lacks the cargo feature `kernel`")
    }

    pub fn table(&self, _worker: usize) -> anyhow::Result<Table> {
        match *self {}
    }
}

impl Table {
    pub fn enter(&mut self, _: &Flow) -> Result<Entry, Fallback> {
        match *self {}
    }

    pub fn read(&self, _: &mut Entry, _: &mut Passed) {}

    pub fn remove(&mut self, _: Entry) {}

    pub fn maintain(&mut self) {}

    pub fn hops_version(&self) -> u64 {
        match *self {}
    }
}
