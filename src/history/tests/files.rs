//! The writer, the folder and the search.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use jiff::Timestamp;
use prometheus::IntCounter;
use tempfile::tempdir;

use crate::floor::Speaker;
use crate::history::entry::{Entry, Party, State};
use crate::history::folder::{Bounds, Folder};
use crate::history::ledger::{Sink, Update};
use crate::history::line::Series::{Events, Talk};
use crate::history::record::{End, Record};
use crate::history::repeats::{ALLOWANCE, Repeats};
use crate::history::search::Search;
use crate::history::spans::Spans;
use crate::history::writer::Writer;
use crate::history::{Event, EventKind, Filter, History};

const BOUNDS: Bounds = Bounds {
    age: Duration::from_hours(24),
    octets: 100_000_000,
};

/// It begins at that many seconds.
fn entry(id: u64) -> Entry {
    let now = Instant::now();
    Entry {
        id,
        call: format!("call-{}", id % 3).into(),
        party: Party::Remote(Speaker::default()),
        began: (Timestamp::from_second(id as i64).unwrap(), now),
        has_asked: false,
        was_queued: false,
        is_resumed: false,
        is_test: false,
        has_asked_partner: false,
        is_refused_by_partner: false,
        was_emergency: false,
        state: State::granted(now),
        speech: Arc::default(),
    }
}

/// Each lasts for 10 s.
fn records(ids: std::ops::Range<u64>) -> Vec<Record> {
    ids.map(entry)
        .map(|it| it.record(Some(End::Released), it.began.1 + Duration::from_secs(10)))
        .collect()
}

fn open(path: &Path, bounds: Bounds) -> std::io::Result<(Folder, Vec<Record>)> {
    Folder::open(path, bounds, Arc::default())
}

/// The matches, the earliest first, with the numbers of pages and of unreadable lines.
fn find(path: &Path, folder: &Folder, filter: &Filter, limit: usize) -> (Vec<Record>, usize, u64) {
    let spans = Spans::default();
    spans.load(path);
    let search = Search {
        folder: path,
        spans: &spans,
        filter,
        limit,
        is_abandoned: &|| false,
    };
    let (mut found, mut pages, mut unreadable) = (Vec::new(), 0, 0);
    let mut next = Some(folder.end(Talk));
    while let Some(end) = next {
        let page = search.page::<Record>(end).unwrap();
        assert!(page.lines.len() <= limit);
        (pages, unreadable, next) = (pages + 1, unreadable + page.unreadable, page.next);
        found.extend(page.lines);
    }
    found.reverse();
    (found, pages, unreadable)
}

#[test]
fn pages_have_each_record_once_and_look_at_a_bounded_part() {
    let (path, all) = (tempdir().unwrap(), records(0..50_000));
    let (mut folder, _) = open(path.path(), BOUNDS).unwrap();
    folder.append(&mut &all[..]).unwrap();
    assert_eq!(Talk.numbers(path.path()).unwrap(), [1, 2]);
    assert!(find(path.path(), &folder, &Filter::default(), 777) == (all.clone(), 65, 0));

    let second = |count| Timestamp::from_second(count).ok();
    let filter = Filter {
        call: Some("call-0".into()),
        since: second(19),
        until: second(15),
        ..Filter::default()
    };
    let (found, pages, _) = find(path.path(), &folder, &filter, 777);
    assert_eq!(found, [all[9].clone(), all[12].clone()]);
    assert!(pages > 1);
}

#[test]
fn damage_costs_only_its_own_lines() {
    let (path, all) = (tempdir().unwrap(), records(0..3));
    let line = |n: usize| serde_json::to_string(&all[n]).unwrap();
    let text = format!(
        "{}\r\n\n{}\n{}\n{}",
        line(0),
        "\0".repeat(300_000),
        line(1),
        &line(2)[..40]
    );
    fs::write(Talk.path(path.path(), 7), text).unwrap();
    let (mut folder, _) = open(path.path(), BOUNDS).unwrap();
    folder.append(&mut &all[2..]).unwrap();
    let (found, _, unreadable) = find(path.path(), &folder, &Filter::default(), 10);
    assert!(found == all && unreadable >= 2, "{found:?}");
}

#[test]
fn the_earliest_go_when_the_folder_is_full_or_they_are_old() {
    let (path, all) = (tempdir().unwrap(), records(0..12_000));
    fs::write(path.path().join("talk-notes.jsonl"), "").unwrap();
    let bounds = Bounds {
        octets: 1_000_000,
        ..BOUNDS
    };
    let (mut folder, _) = open(path.path(), bounds).unwrap();
    for mut batch in all.chunks(1000) {
        folder.append(&mut batch).unwrap();
        folder.set_ongoing(all.iter().cloned()).unwrap();
        let size: u64 = fs::read_dir(&path)
            .unwrap()
            .map(|file| file.unwrap().metadata().unwrap().len())
            .sum();
        assert!(size <= bounds.octets, "{size}");
    }
    let (kept, ..) = find(path.path(), &folder, &Filter::default(), 1000);
    assert!(kept.len() > 3500 && all.ends_with(&kept), "{}", kept.len());

    drop(folder);
    let before = Talk.numbers(path.path()).unwrap();
    for (&number, hours) in before.iter().zip([26, 25, 23]) {
        let written = SystemTime::now() - Duration::from_hours(hours);
        File::open(Talk.path(path.path(), number))
            .unwrap()
            .set_modified(written)
            .unwrap();
    }
    open(path.path(), bounds).unwrap().0.prune(0).unwrap();
    assert_eq!(Talk.numbers(path.path()).unwrap(), before[2..]);
    assert!(path.path().join("talk-notes.jsonl").exists());
}

#[test]
fn one_that_ended_just_before_a_kill_is_not_also_interrupted() {
    let (path, all) = (tempdir().unwrap(), records(0..2));
    let (mut folder, _) = open(path.path(), BOUNDS).unwrap();
    folder.set_ongoing(all.iter().cloned()).unwrap();
    folder.append(&mut &all[..1]).unwrap();
    assert!(
        open(path.path(), BOUNDS).is_err_and(|cause| cause.to_string().contains("another relay"))
    );
    drop(folder);
    assert_eq!(open(path.path(), BOUNDS).unwrap().1, all[1..]);
}

#[test]
fn a_full_queue_costs_a_counted_record_and_leaves_nothing_open() {
    let (path, lost) = (tempdir().unwrap(), IntCounter::new("lost", "lost").unwrap());
    let mut writer = Writer::new(path.path().into(), BOUNDS, Arc::default(), lost.clone());
    let (history, inbox, _) = History::new(path.path().into(), 2, lost);
    let (ends, goes_on) = (Arc::new(entry(1)), Arc::new(entry(2)));
    [&ends, &goes_on]
        .into_iter()
        .for_each(|entry| history.take(Update::Ongoing(entry.clone())));
    history.take(Update::Ended(ends, End::Released, Instant::now()));
    (0..2).for_each(|_| writer.round(&inbox, false));
    let ongoing = Vec::from_iter(writer.view().unwrap().ongoing.iter().map(|entry| entry.id));
    assert_eq!((history.lost.get(), ongoing), (1, vec![goes_on.id]));
}

/// Each file is spoilt without a change to its length, so reading it would show.
#[test]
fn a_search_reads_only_the_files_of_its_span_also_after_a_restart() {
    let (path, all) = (tempdir().unwrap(), records(0..3000));
    for mut run in all.chunks(1000) {
        let (mut folder, _) = open(path.path(), BOUNDS).unwrap();
        folder.append(&mut run).unwrap();
        folder.save_spans();
    }
    for number in [1, 3] {
        let file = Talk.path(path.path(), number);
        fs::write(&file, "x".repeat(fs::read(&file).unwrap().len())).unwrap();
    }
    let filter = Filter {
        since: Timestamp::from_second(1500).ok(),
        until: Timestamp::from_second(1501).ok(),
        ..Filter::default()
    };
    let (folder, _) = open(path.path(), BOUNDS).unwrap();
    assert_eq!(
        find(path.path(), &folder, &filter, 100),
        (all[1490..=1500].to_vec(), 1, 0)
    );
}

#[test]
fn a_flood_of_events_pushes_out_no_record() {
    let (path, all) = (tempdir().unwrap(), records(0..2000));
    let bounds = Bounds {
        octets: 1_000_000,
        ..BOUNDS
    };
    let (mut folder, _) = open(path.path(), bounds).unwrap();
    folder.append(&mut &all[..]).unwrap();
    let flood = vec![Event::new("c", EventKind::Joined); 30_000];
    folder.append(&mut &flood[..]).unwrap();
    assert!(find(path.path(), &folder, &Filter::default(), 10_000).0 == all);
    assert!(Events.numbers(path.path()).unwrap()[0] > 1);
}

#[test]
fn a_stuck_radio_costs_one_line_in_ten_seconds_and_none_of_its_presses_is_uncounted() {
    let (mut repeats, start, mut lines) = (Repeats::new(), Instant::now(), Vec::new());
    let (short, long) = (
        entry(0).record(Some(End::Released), start),
        &records(0..1)[0],
    );
    for tenth in 0..6000 {
        let now = start + Duration::from_millis(100) * tenth;
        lines.extend(repeats.admit(short.clone(), now));
        assert!(repeats.admit(long.clone(), now).is_some());
        repeats.release(tenth == 5999, now, &mut lines);
    }
    assert_eq!(lines.len(), ALLOWANCE as usize + 60);
    let presses: u64 = lines.iter().map(|line| line.count.unwrap_or(1)).sum();
    assert_eq!(presses, 6000);
}
