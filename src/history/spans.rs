//! The time that each file covers, so that a search can pass over those outside its own.
//!
//! It comes from the lines themselves, so neither a clock that was set nor a copied folder can mislead
//! it. `spans.json` only saves reading the files again after a restart, and may be lost.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::line::{Line, Series};

const FILE: &str = "spans.json";
/// Ten years of hourly files take a third of this.
const MAX_FILE: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span {
    /// It holds for the file as long as that has this length.
    pub length: u64,
    pub first: Timestamp,
    pub last: Timestamp,
}

impl Span {
    pub const EMPTY: Self = Self {
        length: 0,
        first: Timestamp::MAX,
        last: Timestamp::MIN,
    };

    pub fn cover(&mut self, line: &impl Line) {
        let (began, ended) = line.span();
        self.first = self.first.min(began);
        self.last = self.last.max(ended);
    }
}

/// The writer and the searches share it. Nobody holds its lock while waiting for the disk.
#[derive(Default)]
pub struct Spans(Mutex<BTreeMap<(Series, u64), Span>>);

impl Spans {
    pub fn get(&self, series: Series, number: u64, length: u64) -> Option<Span> {
        if length == 0 {
            return Some(Span::EMPTY);
        }
        let span = *self.lock().get(&(series, number))?;
        (span.length == length).then_some(span)
    }

    pub fn set(&self, series: Series, number: u64, span: Span) {
        self.lock().insert((series, number), span);
    }

    pub fn forget(&self, series: Series, number: u64) {
        self.lock().remove(&(series, number));
    }

    pub fn len(&self) -> usize {
        self.lock().len()
    }

    /// Takes in what was saved about the files that still exist.
    pub fn load(&self, folder: &Path) {
        let Ok(file) = File::open(folder.join(FILE)) else {
            return;
        };
        let saved: Vec<((Series, u64), Span)> =
            serde_json::from_reader(BufReader::new(file.take(MAX_FILE))).unwrap_or_default();
        for ((series, number), span) in saved {
            if series.path(folder, number).exists() {
                self.set(series, number, span);
            }
        }
    }

    pub fn save(&self, folder: &Path) -> io::Result<()> {
        let text = serde_json::to_vec(&Vec::from_iter(self.lock().iter()))?;
        let mut options = File::options();
        options.write(true).create(true).truncate(true).mode(0o600);
        options.open(folder.join(FILE))?.write_all(&text)
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<(Series, u64), Span>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
