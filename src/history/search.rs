//! Finding records or events, from the latest back, a bounded page at a time.

use std::cmp::Reverse;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use jiff::{SignedDuration, Timestamp};

use super::entry::Entry;
use super::event::{Event, EventKind};
use super::folder::{Position, read};
use super::line::Line;
use super::record::Record;
use super::spans::{Span, Spans};

pub const MAX_PAGE: usize = 10_000;
/// How much of the files one page looks at, so that a search for something rare is answered in time too.
const MAX_SCAN: u64 = 8 << 20;
/// How much is read at a time. The longest record has less than a tenth of it.
const WINDOW: u64 = 128 << 10;
/// By how much a file may seem to have been written before its last line ended, since clocks are adjusted.
const CLOCK_SLACK: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub call: Option<String>,
    /// An MCPTT ID or a participant's name, in any letter case.
    pub user: Option<String>,
    /// A line matches if any of it lies between these.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// Test traffic matches too.
    pub tests: bool,
    /// Only events of these kinds, unless it is empty.
    pub events: Vec<EventKind>,
}

impl Filter {
    fn overlaps(&self, (began, ended): (Timestamp, Timestamp)) -> bool {
        self.since.is_none_or(|since| ended >= since)
            && self.until.is_none_or(|until| began < until)
    }

    fn admits_call(&self, call: &str, is_test: bool) -> bool {
        self.call.as_ref().is_none_or(|wanted| wanted == call) && (self.tests || !is_test)
    }

    fn admits_user(&self, names: [&Option<String>; 2]) -> bool {
        self.user.as_ref().is_none_or(|wanted| {
            let mut names = names.into_iter().flatten();
            names.any(|name| is_same_name(name, wanted))
        })
    }
}

/// Whether two names differ in letter case at most.
pub fn is_same_name(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(|name| name.chars().flat_map(char::to_lowercase));
    one.eq(other)
}

pub trait Searchable: Line {
    fn matches(&self, filter: &Filter) -> bool;
}

impl Searchable for Record {
    fn matches(&self, filter: &Filter) -> bool {
        filter.admits_call(&self.call, self.test)
            && filter.admits_user([&self.user, &self.participant])
            && filter.overlaps(self.span())
    }
}

impl Searchable for Event {
    /// What names no user, such as a split, concerns them all.
    fn matches(&self, filter: &Filter) -> bool {
        filter.admits_call(&self.call, self.test)
            && (self.user.is_none() || filter.admits_user([&self.user, &self.participant]))
            && (filter.events.is_empty() || filter.events.contains(&self.event))
            && filter.overlaps(self.span())
    }
}

/// The latest that match of the records that have not ended.
pub fn ongoing(mut entries: Vec<Arc<Entry>>, filter: &Filter) -> Vec<Record> {
    let now = Instant::now();
    entries.sort_by_key(|entry| Reverse(entry.began.1));
    let records = entries.into_iter().map(|entry| entry.record(None, now));
    records
        .filter(|record| record.matches(filter))
        .take(MAX_PAGE)
        .collect()
}

/// What one page has found, the latest first.
pub struct Found<T> {
    pub lines: Vec<T>,
    pub unreadable: u64,
    pub next: Option<Position>,
}

pub struct Search<'a> {
    pub folder: &'a Path,
    pub spans: &'a Spans,
    pub filter: &'a Filter,
    pub limit: usize,
    /// Says whether the one who asked has given up.
    pub is_abandoned: &'a dyn Fn() -> bool,
}

impl Search<'_> {
    /// Reads back from `end`.
    pub fn page<T: Searchable>(&self, end: Position) -> io::Result<Found<T>> {
        let mut found = Found {
            lines: Vec::new(),
            unreadable: 0,
            next: None,
        };
        let mut scanned = 0;
        let mut numbers = unless_gone(T::SERIES.numbers(self.folder))?.unwrap_or_default();
        numbers.retain(|&number| number <= end.file);
        for number in numbers.into_iter().rev() {
            let path = T::SERIES.path(self.folder, number);
            let Some(metadata) = unless_gone(path.metadata())? else {
                continue;
            };
            let mut offset = metadata.len();
            if number == end.file {
                offset = offset.min(end.offset);
            }
            if scanned < MAX_SCAN && !self.may_match::<T>(number, &metadata, &mut scanned) {
                continue;
            }
            let Some(file) = unless_gone(File::open(&path))? else {
                continue;
            };
            while offset > 0 {
                if found.lines.len() >= self.limit || scanned >= MAX_SCAN || (self.is_abandoned)() {
                    found.next = Some(Position {
                        file: number,
                        offset,
                    });
                    return Ok(found);
                }
                scanned += offset.min(WINDOW);
                offset = self.read_back(&file, offset, &mut found)?;
            }
        }
        Ok(found)
    }

    /// Whether a file has anything within the filter's time. One whose span is unknown is read to find out.
    fn may_match<T: Line>(
        &self,
        number: u64,
        metadata: &std::fs::Metadata,
        scanned: &mut u64,
    ) -> bool {
        let Filter { since, until, .. } = *self.filter;
        if since.is_none() && until.is_none() {
            return true;
        }
        if let Some(span) = self.spans.get(T::SERIES, number, metadata.len()) {
            return self.filter.overlaps((span.first, span.last));
        }
        if let (Some(since), Ok(Ok(written))) =
            (since, metadata.modified().map(Timestamp::try_from))
            && since.duration_since(written) > CLOCK_SLACK
        {
            return false;
        }
        let mut span = Span {
            length: metadata.len(),
            ..Span::EMPTY
        };
        let outcome = read(&T::SERIES.path(self.folder, number), |line: T| {
            span.cover(&line);
        });
        // Reading it again shows what is wrong with it.
        if outcome.ok() != Some(span.length) {
            return true;
        }
        self.spans.set(T::SERIES, number, span);
        *scanned += span.length;
        self.filter.overlaps((span.first, span.last))
    }

    /// Takes in the lines of one window that ends at `end`. Returns where the first of them begins.
    fn read_back<T: Searchable>(
        &self,
        file: &File,
        mut end: u64,
        found: &mut Found<T>,
    ) -> io::Result<u64> {
        let start = end.saturating_sub(WINDOW);
        let mut window = vec![0; (end - start) as usize];
        file.read_exact_at(&mut window, start)?;
        for text in window.split_inclusive(|&octet| octet == b'\n').rev() {
            // The next window has the whole of it, unless it is longer than any record.
            let may_be_cut =
                start > 0 && end - start == text.len() as u64 && text.len() < window.len();
            if may_be_cut || found.lines.len() >= self.limit {
                break;
            }
            end -= text.len() as u64;
            match serde_json::from_slice::<T>(text) {
                Ok(line) if line.matches(self.filter) => found.lines.push(line),
                Ok(_) => {}
                Err(_) => found.unreadable += u64::from(!text.trim_ascii().is_empty()),
            }
        }
        Ok(end)
    }
}

/// The writer, or an operator, may have deleted it just now.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
