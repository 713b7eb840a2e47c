//! Finding records, from the latest back, a bounded page at a time.

use std::cmp::Reverse;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::folder::{Position, file_path, numbers};
use super::record::Record;
use super::writer::View;

pub const MAX_PAGE: usize = 10_000;
/// How much of the files one page looks at, so that a search for something rare is answered in time too.
const MAX_SCAN: u64 = 8 << 20;
/// How much is read at a time. The longest record has less than a tenth of it.
const WINDOW: u64 = 128 << 10;
/// By how much a file may seem to have been written before its last record ended, since clocks are adjusted.
const CLOCK_SLACK: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub call: Option<String>,
    /// An MCPTT ID, or a participant's name.
    pub user: Option<String>,
    /// A record matches if any of it lies between these.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

impl Filter {
    fn admits(&self, record: &Record) -> bool {
        self.call.as_ref().is_none_or(|call| *call == record.call)
            && (self.user.is_none() || self.user == record.user || self.user == record.participant)
            && self
                .since
                .zip(record.ended)
                .is_none_or(|(since, ended)| ended >= since)
            && self.until.is_none_or(|until| record.time < until)
    }

    /// Whether all of a file ended too early.
    fn rules_out(&self, file: &File) -> bool {
        let written = file
            .metadata()
            .and_then(|it| it.modified())
            .ok()
            .and_then(|at| Timestamp::try_from(at).ok());
        self.since
            .zip(written)
            .is_some_and(|(since, written)| since.duration_since(written) > CLOCK_SLACK)
    }
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = HistoryPage)]
pub struct Page {
    /// On the first page, those that have not ended: the latest 10,000 at most.
    pub ongoing: Vec<Record>,
    /// The latest to end first.
    pub records: Vec<Record>,
    /// How many torn or damaged lines were passed over.
    pub unreadable: u64,
    /// The `after` of the next page, if there is more to search. A page can be empty and still have one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

pub fn page(folder: &Path, view: &View, filter: &Filter, limit: usize) -> io::Result<Page> {
    let (mut entries, now) = (Vec::from_iter(&view.ongoing), Instant::now());
    entries.sort_by_key(|entry| Reverse(entry.began.1));
    let ongoing = entries
        .into_iter()
        .map(|entry| entry.record(None, now))
        .filter(|record| filter.admits(record));
    let mut page = Page {
        ongoing: ongoing.take(MAX_PAGE).collect(),
        ..Page::default()
    };

    let mut scanned = 0;
    let numbers = unless_gone(numbers(folder))?.unwrap_or_default();
    for number in numbers
        .into_iter()
        .rev()
        .filter(|&number| number <= view.end.file)
    {
        let file = unless_gone(File::open(file_path(folder, number)))?;
        let Some(file) = file.filter(|file| !filter.rules_out(file)) else {
            continue;
        };
        let mut offset = file.metadata()?.len().min(if number == view.end.file {
            view.end.offset
        } else {
            u64::MAX
        });
        while offset > 0 {
            if page.records.len() >= limit || scanned >= MAX_SCAN {
                return Ok(Page {
                    next: Some(
                        Position {
                            file: number,
                            offset,
                        }
                        .to_string(),
                    ),
                    ..page
                });
            }
            scanned += offset.min(WINDOW);
            offset = page.read_back(&file, offset, filter, limit)?;
        }
    }
    Ok(page)
}

impl Page {
    /// Takes in the lines of one window that ends at `end`. Returns where the first of them begins.
    fn read_back(
        &mut self,
        file: &File,
        mut end: u64,
        filter: &Filter,
        limit: usize,
    ) -> io::Result<u64> {
        let start = end.saturating_sub(WINDOW);
        let mut window = vec![0; (end - start) as usize];
        file.read_exact_at(&mut window, start)?;
        for line in window.split_inclusive(|&octet| octet == b'\n').rev() {
            // The next window has the whole of it, unless it is longer than any record.
            let may_be_cut =
                start > 0 && end - start == line.len() as u64 && line.len() < window.len();
            if may_be_cut || self.records.len() >= limit {
                break;
            }
            end -= line.len() as u64;
            match serde_json::from_slice(line) {
                Ok(record) => self
                    .records
                    .extend(Some(record).filter(|record| filter.admits(record))),
                Err(_) => self.unreadable += u64::from(!line.trim_ascii().is_empty()),
            }
        }
        Ok(end)
    }
}

/// The writer, or an operator, may have deleted it just now.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|cause| {
        if cause.kind() == io::ErrorKind::NotFound {
            Ok(None)
        } else {
            Err(cause)
        }
    })
}
