//! The history's files, and keeping them within their bounds.
//!
//! - `talk-NUMBER.jsonl` has a record on each line, in the order in which they ended. A higher number is later. A relay
//!   never adds to a file of an earlier run, so a torn line is always a file's last.
//! - `ongoing.jsonl` has those that go on, as they would read if the relay stopped now. It is replaced as a whole.
//!
//! These names are part of the stored format. Other files in the folder are left alone.

use std::collections::{HashMap, VecDeque};
use std::fmt::{self, Display};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::statvfs::statvfs;

use super::record::Record;
use crate::config::HistoryConfig;

const ONGOING: &str = "ongoing.jsonl";
const NEXT_ONGOING: &str = "ongoing.tmp";
/// Files are deleted whole, so each takes only this long, this share of the size, and this many octets.
const FILE_SPAN: Duration = Duration::from_secs(3600);
const FILE_SHARE: u64 = 16;
const MAX_FILE: u64 = 16 << 20;
/// What is left free for the state file, which may be on the same disk. On a small disk, it is a twentieth.
const RESERVE: u64 = 64 << 20;

#[derive(Clone, Copy)]
pub struct Bounds {
    pub age: Duration,
    pub octets: u64,
}

impl From<&HistoryConfig> for Bounds {
    fn from(config: &HistoryConfig) -> Self {
        Self {
            age: Duration::from_hours(24 * u64::from(config.max_days)),
            octets: 1_000_000 * u64::from(config.max_megabytes),
        }
    }
}

impl Bounds {
    fn of_a_file(self) -> u64 {
        (self.octets / FILE_SHARE).min(MAX_FILE)
    }
}

/// A place between two lines.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub(super) file: u64,
    pub(super) offset: u64,
}

impl Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.file, self.offset)
    }
}

impl FromStr for Position {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (file, offset) = text.split_once('-').ok_or(())?;
        Ok(Self {
            file: file.parse().map_err(drop)?,
            offset: offset.parse().map_err(drop)?,
        })
    }
}

pub fn file_path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("talk-{number:08}.jsonl"))
}

/// The numbers of the files, the earliest first.
pub fn numbers(folder: &Path) -> io::Result<Vec<u64>> {
    let number = |path: &Path| {
        let digits = path
            .file_name()?
            .to_str()?
            .strip_prefix("talk-")?
            .strip_suffix(".jsonl")?;
        digits
            .parse::<u32>()
            .ok()
            .map(u64::from)
            .filter(|&number| file_path(folder, number) == path && path.is_file())
    };
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder)? {
        numbers.extend(number(&entry?.path()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

pub struct Folder {
    path: PathBuf,
    bounds: Bounds,
    /// The earliest first.
    files: VecDeque<Part>,
    /// When this run began the last of them, unless that takes no more.
    began: Option<Instant>,
    next_number: u64,
    has_ongoing: bool,
    _lock: File,
}

struct Part {
    number: u64,
    length: u64,
    written: SystemTime,
}

impl Folder {
    /// Also returns the records that were going on when the last run was killed. They have yet to be appended.
    pub fn open(path: &Path, bounds: Bounds) -> io::Result<(Self, Vec<Record>)> {
        create_folder(path)?;
        let lock = File::open(path)?;
        // Any other failure is that of a file system which cannot lock a folder.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(io::Error::other("another relay writes to this folder"));
        }
        let part = |number| {
            let metadata = fs::metadata(file_path(path, number))?;
            Ok(Part {
                number,
                length: metadata.len(),
                written: metadata.modified()?,
            })
        };
        let files: VecDeque<Part> = numbers(path)?
            .into_iter()
            .map(part)
            .collect::<io::Result<_>>()?;
        let next_number = files.back().map_or(1, |last| last.number + 1);
        let folder = Self {
            path: path.into(),
            bounds,
            files,
            began: None,
            next_number,
            has_ongoing: true,
            _lock: lock,
        };
        let interrupted = folder.interrupted().unwrap_or_default();
        Ok((folder, interrupted))
    }

    /// A run can be killed between appending a record and striking it from the ongoing ones.
    fn interrupted(&self) -> Option<Vec<Record>> {
        let ongoing = self.path.join(ONGOING);
        let written = fs::metadata(&ongoing)
            .ok()
            .filter(fs::Metadata::is_file)?
            .modified()
            .ok()?;
        let mut records: HashMap<String, Record> = read(&ongoing)
            .map(|record| (record.id.clone(), record))
            .collect();
        for later in self.files.iter().filter(|part| part.written >= written) {
            read(&file_path(&self.path, later.number))
                .for_each(|ended| _ = records.remove(&ended.id));
        }
        let mut records = Vec::from_iter(records.into_values());
        records.retain(|_| !self.is_too_old(written));
        records.sort_by_key(|record| record.time);
        Some(records)
    }

    pub fn end(&self) -> Position {
        let (file, offset) = self
            .files
            .back()
            .map_or((0, 0), |last| (last.number, last.length));
        Position { file, offset }
    }

    /// Leaves those in `records` that it could not write.
    pub fn append(&mut self, records: &mut &[Record]) -> io::Result<()> {
        while !records.is_empty() {
            let is_open = self.began.is_some_and(|began| began.elapsed() < FILE_SPAN);
            let used = self
                .files
                .back()
                .filter(|_| is_open)
                .map(|last| last.length);
            let (count, text) = lines(
                records.iter(),
                self.bounds.of_a_file().saturating_sub(used.unwrap_or(0)),
            )?;
            if used.is_none() || count == 0 {
                self.files.push_back(Part {
                    number: self.next_number,
                    length: 0,
                    written: SystemTime::now(),
                });
                (self.next_number, self.began) = (self.next_number + 1, Some(Instant::now()));
            }
            // A record that is larger than a whole file can only have come from an edited `ongoing.jsonl`.
            if count == 0 && used.unwrap_or(0) == 0 {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            if count > 0 {
                self.prune(text.len() as u64)?;
                self.add_to_the_last_file(&text)?;
                *records = &records[count..];
            }
        }
        Ok(())
    }

    /// Writes all or nothing. The file is opened anew each time, in case somebody has moved or deleted it.
    fn add_to_the_last_file(&mut self, text: &[u8]) -> io::Result<()> {
        create_folder(&self.path)?;
        self.check_reserve(text.len())?;
        let last = self.files.back_mut().ok_or(io::ErrorKind::NotFound)?;
        let mut file = File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(file_path(&self.path, last.number))?;
        last.length = file.metadata()?.len();
        if let Err(cause) = file.write_all(text) {
            self.began.take_if(|_| file.set_len(last.length).is_err());
            return Err(cause);
        }
        (last.length, last.written) = (last.length + text.len() as u64, SystemTime::now());
        Ok(())
    }

    /// Stores as many as fit in one file. If it cannot, it stores none: stale ones would be taken for interrupted.
    pub fn set_ongoing(&mut self, records: impl Iterator<Item = Record>) -> io::Result<()> {
        let (count, text) = lines(records, self.bounds.of_a_file())?;
        let (path, next) = (self.path.join(ONGOING), self.path.join(NEXT_ONGOING));
        let replace = || {
            self.check_reserve(text.len())?;
            File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&next)?
                .write_all(&text)?;
            fs::rename(&next, &path)
        };
        let result = if count > 0 { replace() } else { Ok(()) };
        let has_ongoing = count > 0 && result.is_ok();
        if !has_ongoing && (self.has_ongoing || count > 0) {
            remove(&path).and(remove(&next))?;
        }
        self.has_ongoing = has_ongoing;
        result
    }

    /// Deletes the earliest files until the rest are young enough, and have room for so many more octets.
    pub fn prune(&mut self, more: u64) -> io::Result<()> {
        // The ongoing records take up to two files while they are replaced.
        let room = self.bounds.octets - 2 * self.bounds.of_a_file();
        let mut used = more + self.files.iter().map(|part| part.length).sum::<u64>();
        while let Some(first) = self
            .files
            .front()
            .filter(|first| used > room || self.is_too_old(first.written))
        {
            remove(&file_path(&self.path, first.number))?;
            used -= first.length;
            self.files.pop_front();
        }
        self.began.take_if(|_| self.files.is_empty());
        Ok(())
    }

    fn is_too_old(&self, written: SystemTime) -> bool {
        written.elapsed().is_ok_and(|age| age > self.bounds.age)
    }

    fn check_reserve(&self, more: usize) -> io::Result<()> {
        let Ok(disk) = statvfs(&self.path) else {
            return Ok(());
        };
        let octets = |blocks| u128::from(blocks) * u128::from(disk.fragment_size());
        let needed = (octets(disk.blocks()) / 20).min(RESERVE.into()) + more as u128;
        let is_full = disk.blocks() > 0 && octets(disk.blocks_available()) < needed;
        if is_full {
            Err(io::Error::new(
                io::ErrorKind::StorageFull,
                "the disk is full, or nearly",
            ))
        } else {
            Ok(())
        }
    }
}

/// As many records as fit in so many octets, and how many those are.
fn lines(
    records: impl Iterator<Item = impl serde::Serialize>,
    room: u64,
) -> io::Result<(usize, Vec<u8>)> {
    let (mut count, mut text) = (0, Vec::new());
    for record in records {
        let before = text.len();
        serde_json::to_writer(&mut text, &record)?;
        text.push(b'\n');
        if text.len() as u64 > room {
            text.truncate(before);
            break;
        }
        count += 1;
    }
    Ok((count, text))
}

/// Those records of a file that can be read.
fn read(path: &Path) -> impl Iterator<Item = Record> + use<> {
    let lines = File::open(path)
        .into_iter()
        .flat_map(|file| BufReader::new(file.take(MAX_FILE)).split(b'\n'));
    lines
        .map_while(Result::ok)
        .filter_map(|line| serde_json::from_slice(&line).ok())
}

fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|cause| {
        if cause.kind() == io::ErrorKind::NotFound {
            Ok(())
        } else {
            Err(cause)
        }
    })
}
