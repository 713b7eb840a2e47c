//! What the two kinds of file have in common.

use std::path::{Path, PathBuf};
use std::{fs, io};

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::event::Event;
use super::record::Record;

/// A numbered series of files. A higher number is later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Series {
    Talk,
    Events,
}

/// What one line of a file holds.
pub trait Line: Serialize + DeserializeOwned + Send + 'static {
    const SERIES: Series;

    /// When it began and when it ended.
    fn span(&self) -> (Timestamp, Timestamp);
}

impl Line for Record {
    const SERIES: Series = Series::Talk;

    fn span(&self) -> (Timestamp, Timestamp) {
        (self.time, self.ended.unwrap_or(Timestamp::MAX))
    }
}

impl Line for Event {
    const SERIES: Series = Series::Events;

    fn span(&self) -> (Timestamp, Timestamp) {
        (self.time, self.ended.unwrap_or(self.time))
    }
}

impl Series {
    fn prefix(self) -> &'static str {
        match self {
            Self::Talk => "talk-",
            Self::Events => "events-",
        }
    }

    pub fn path(self, folder: &Path, number: u64) -> PathBuf {
        folder.join(format!("{}{number:08}.jsonl", self.prefix()))
    }

    /// The numbers of its files, the earliest first.
    pub fn numbers(self, folder: &Path) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if let Some(number) = self.number_in(&path)
                && self.path(folder, number) == path
                && path.is_file()
            {
                numbers.push(number);
            }
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    fn number_in(self, path: &Path) -> Option<u64> {
        let name = path.file_name()?.to_str()?;
        let digits = name.strip_prefix(self.prefix())?.strip_suffix(".jsonl")?;
        digits.parse::<u32>().ok().map(u64::from)
    }
}
