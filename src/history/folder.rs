//! The history's files, and keeping them within their bounds.
//!
//! - `talk-NUMBER.jsonl` has a record on each line, in the order in which they ended. A higher number is later. A relay
//!   never adds to a file of an earlier run, so a torn line is always a file's last.
//! - `events-NUMBER.jsonl` has the events in the same way.
//! - `ongoing.jsonl` has the records that go on, as they would read if the relay stopped now. It is replaced as a whole.
//!
//! These names are part of the stored format. Other files in the folder are left alone.

use std::collections::{HashMap, VecDeque};
use std::fmt::{self, Display};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::statvfs::statvfs;

use super::line::{Line, Series};
use super::record::Record;
use super::spans::Spans;
use crate::config::HistoryConfig;

const ONGOING: &str = "ongoing.jsonl";
const NEXT_ONGOING: &str = "ongoing.tmp";
/// Files are deleted whole, so each takes only this long, this share of the size, and this many octets.
const FILE_SPAN: Duration = Duration::from_secs(3600);
const FILE_SHARE: u64 = 16;
const MAX_FILE: u64 = 16 << 20;
/// What is left free for the state file, which may be on the same disk. On a small disk, it is a quarter.
const RESERVE: u64 = 64 << 20;
/// When room is short, events are deleted first for as long as they take more than this share of it.
const EVENTS_SHARE: u64 = 4;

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
    /// The history takes half of its disk at most, whatever is configured.
    fn on_the_disk_of(self, path: &Path) -> Self {
        let half = disk(path).map_or(u64::MAX, |(size, _)| size / 2);
        Self {
            octets: self.octets.min(half),
            ..self
        }
    }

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

pub struct Folder {
    path: PathBuf,
    bounds: Bounds,
    /// By series.
    files: [Files; 2],
    spans: Arc<Spans>,
    /// How many spans there were when they were last saved.
    saved_spans: usize,
    has_ongoing: bool,
    _lock: File,
}

/// The files of one series.
struct Files {
    /// The earliest first.
    parts: VecDeque<Part>,
    /// When this run began the last of them, unless that takes no more.
    began: Option<Instant>,
    next_number: u64,
}

struct Part {
    number: u64,
    length: u64,
    written: SystemTime,
}

impl Files {
    fn list(folder: &Path, series: Series) -> io::Result<Self> {
        let mut parts = VecDeque::new();
        for number in series.numbers(folder)? {
            let metadata = fs::metadata(series.path(folder, number))?;
            parts.push_back(Part {
                number,
                length: metadata.len(),
                written: metadata.modified()?,
            });
        }
        Ok(Self {
            next_number: parts.back().map_or(1, |last| last.number + 1),
            parts,
            began: None,
        })
    }

    fn octets(&self) -> u64 {
        self.parts.iter().map(|part| part.length).sum()
    }

    /// The length of the last file, if it takes more.
    fn open_length(&self) -> Option<u64> {
        let is_open = self.began?.elapsed() < FILE_SPAN;
        is_open.then_some(self.parts.back()?.length)
    }

    fn begin_another(&mut self) {
        self.parts.push_back(Part {
            number: self.next_number,
            length: 0,
            written: SystemTime::now(),
        });
        self.next_number += 1;
        self.began = Some(Instant::now());
    }
}

impl Folder {
    /// Also returns the records that were going on when the last run was killed. They have yet to be appended.
    pub fn open(path: &Path, bounds: Bounds, spans: Arc<Spans>) -> io::Result<(Self, Vec<Record>)> {
        create_folder(path)?;
        let lock = File::open(path)?;
        // Any other failure is that of a file system which cannot lock a folder.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(io::Error::other("another relay writes to this folder"));
        }
        spans.load(path);
        let folder = Self {
            path: path.into(),
            bounds: bounds.on_the_disk_of(path),
            files: [
                Files::list(path, Series::Talk)?,
                Files::list(path, Series::Events)?,
            ],
            saved_spans: spans.len(),
            spans,
            has_ongoing: true,
            _lock: lock,
        };
        let interrupted = folder.interrupted().unwrap_or_default();
        Ok((folder, interrupted))
    }

    /// A run can be killed between appending a record and striking it from the ongoing ones.
    fn interrupted(&self) -> Option<Vec<Record>> {
        let ongoing = self.path.join(ONGOING);
        let metadata = fs::metadata(&ongoing).ok().filter(fs::Metadata::is_file)?;
        let written = metadata.modified().ok()?;
        if self.is_too_old(written) {
            return None;
        }
        let mut records = HashMap::new();
        // What can be read of a damaged file is still of use.
        let _ = read(&ongoing, |record: Record| {
            records.insert(record.id.clone(), record);
        });
        for part in &self.files[Series::Talk as usize].parts {
            if part.written >= written {
                let path = Series::Talk.path(&self.path, part.number);
                let _ = read(&path, |ended: Record| _ = records.remove(&ended.id));
            }
        }
        let mut records = Vec::from_iter(records.into_values());
        records.sort_by_key(|record| record.time);
        Some(records)
    }

    pub fn end(&self, series: Series) -> Position {
        let last = self.files[series as usize].parts.back();
        let (file, offset) = last.map_or((0, 0), |last| (last.number, last.length));
        Position { file, offset }
    }

    /// Leaves those in `unwritten` that it could not write.
    pub fn append<T: Line>(&mut self, unwritten: &mut &[T]) -> io::Result<()> {
        while !unwritten.is_empty() {
            let files = &mut self.files[T::SERIES as usize];
            let used = files.open_length();
            let room = self.bounds.of_a_file().saturating_sub(used.unwrap_or(0));
            let (count, text) = lines(unwritten.iter(), room)?;
            // A record that is larger than a whole file can only have come from an edited `ongoing.jsonl`.
            if count == 0 && used.unwrap_or(0) == 0 {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            if used.is_none() || count == 0 {
                files.begin_another();
                // No number of spans is like this one, so the span of the file that is complete gets saved.
                self.saved_spans = usize::MAX;
            }
            if count > 0 {
                self.prune(text.len() as u64)?;
                self.add_to_the_last_file(&unwritten[..count], &text)?;
                *unwritten = &unwritten[count..];
            }
        }
        Ok(())
    }

    /// Writes all or nothing. The file is opened anew each time, in case somebody has moved or deleted it.
    fn add_to_the_last_file<T: Line>(&mut self, lines: &[T], text: &[u8]) -> io::Result<()> {
        create_folder(&self.path)?;
        self.check_reserve(text.len())?;
        let files = &mut self.files[T::SERIES as usize];
        if files.parts.is_empty() {
            files.begin_another();
        }
        let last = files.parts.back_mut().ok_or(io::ErrorKind::NotFound)?;
        let mut file = File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(T::SERIES.path(&self.path, last.number))?;
        last.length = file.metadata()?.len();
        if let Err(cause) = file.write_all(text) {
            if file.set_len(last.length).is_err() {
                files.began = None;
            }
            return Err(cause);
        }
        let span = self.spans.get(T::SERIES, last.number, last.length);
        last.length += text.len() as u64;
        last.written = SystemTime::now();
        if let Some(mut span) = span {
            for line in lines {
                span.cover(line);
            }
            span.length = last.length;
            self.spans.set(T::SERIES, last.number, span);
        }
        Ok(())
    }

    /// Saves the spans if a file has come or gone. A failure costs only time, after the next start.
    pub fn save_spans(&mut self) {
        if self.saved_spans != self.spans.len() && self.check_reserve(0).is_ok() {
            self.saved_spans = self.spans.len();
            let _ = self.spans.save(&self.path);
        }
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
        while let Some(series) = self.next_to_delete(more) {
            let files = &mut self.files[series as usize];
            let number = files.parts[0].number;
            remove(&series.path(&self.path, number))?;
            self.spans.forget(series, number);
            files.parts.pop_front();
        }
        Ok(())
    }

    /// The series whose earliest file has to go, if one has.
    fn next_to_delete(&self, more: u64) -> Option<Series> {
        let [talk, events] = &self.files;
        let earliest = [(talk, Series::Talk), (events, Series::Events)]
            .into_iter()
            .filter_map(|(files, series)| Some((files.parts.front()?.written, series)));
        let (written, series) = earliest.min()?;
        // The ongoing records take up to two files while they are replaced.
        let room = self.bounds.octets - 2 * self.bounds.of_a_file();
        if talk.octets() + events.octets() + more <= room {
            self.is_too_old(written).then_some(series)
        } else if events.octets() > room / EVENTS_SHARE {
            Some(Series::Events)
        } else {
            Some(series)
        }
    }

    fn is_too_old(&self, written: SystemTime) -> bool {
        written.elapsed().is_ok_and(|age| age > self.bounds.age)
    }

    fn check_reserve(&self, more: usize) -> io::Result<()> {
        match disk(&self.path) {
            Some((size, free)) if free < RESERVE.min(size / 4) + more as u64 => {
                let why = "the disk is full, or nearly";
                Err(io::Error::new(io::ErrorKind::StorageFull, why))
            }
            _ => Ok(()),
        }
    }
}

/// The size of a path's disk and what is free of it, if its file system says.
fn disk(path: &Path) -> Option<(u64, u64)> {
    let disk = statvfs(path).ok().filter(|disk| disk.blocks() > 0)?;
    let octets = |blocks| {
        let octets = u128::from(blocks) * u128::from(disk.fragment_size());
        u64::try_from(octets).unwrap_or(u64::MAX)
    };
    Some((octets(disk.blocks()), octets(disk.blocks_available())))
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

/// Hands over those lines of a file that can be read. Returns how many octets it has read.
pub fn read<T: Line>(path: &Path, mut take: impl FnMut(T)) -> io::Result<u64> {
    let mut file = BufReader::new(File::open(path)?.take(MAX_FILE));
    let (mut text, mut octets) = (Vec::new(), 0);
    while file.read_until(b'\n', &mut text)? > 0 {
        if let Ok(line) = serde_json::from_slice(&text) {
            take(line);
        }
        octets += text.len() as u64;
        text.clear();
    }
    Ok(octets)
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
