//! The writer, the folder and the search.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant, SystemTime};

use jiff::Timestamp;
use prometheus::IntCounter;
use tempfile::tempdir;
use tokio::sync::Semaphore;

use crate::floor::Speaker;
use crate::history::entry::{Entry, Party, State};
use crate::history::folder::{Bounds, Folder, file_path, numbers};
use crate::history::ledger::{Sink, Update};
use crate::history::record::{End, Record};
use crate::history::writer::{View, Writer};
use crate::history::{Filter, History, search};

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
        state: State::granted(now),
    }
}

/// Each lasts for 10 s.
fn records(ids: std::ops::Range<u64>) -> Vec<Record> {
    ids.map(entry)
        .map(|it| it.record(Some(End::Released), it.began.1 + Duration::from_secs(10)))
        .collect()
}

/// The matches, the earliest first, with the numbers of pages and of unreadable lines.
fn find(path: &Path, folder: &Folder, filter: &Filter, limit: usize) -> (Vec<Record>, usize, u64) {
    let (mut found, mut pages, mut unreadable, mut next) = (Vec::new(), 0, 0, Some(folder.end()));
    while let Some(end) = next {
        let page = search::page(
            path,
            &View {
                ongoing: Vec::new(),
                end,
            },
            filter,
            limit,
        )
        .unwrap();
        assert!(page.records.len() <= limit);
        (pages, unreadable, next) = (
            pages + 1,
            unreadable + page.unreadable,
            page.next.map(|it| it.parse().unwrap()),
        );
        found.extend(page.records);
    }
    found.reverse();
    (found, pages, unreadable)
}

#[test]
fn pages_have_each_record_once_and_look_at_a_bounded_part() {
    let (path, all) = (tempdir().unwrap(), records(0..50_000));
    let (mut folder, _) = Folder::open(path.path(), BOUNDS).unwrap();
    folder.append(&mut &all[..]).unwrap();
    assert_eq!(numbers(path.path()).unwrap(), [1, 2]);
    assert!(find(path.path(), &folder, &Filter::default(), 777) == (all.clone(), 65, 0));

    let second = |count| Timestamp::from_second(count).ok();
    let filter = Filter {
        call: Some("call-0".into()),
        since: second(19),
        until: second(15),
        user: None,
    };
    assert_eq!(
        find(path.path(), &folder, &filter, 777),
        (vec![all[9].clone(), all[12].clone()], 2, 0)
    );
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
    fs::write(file_path(path.path(), 7), text).unwrap();
    let (mut folder, _) = Folder::open(path.path(), BOUNDS).unwrap();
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
    let (mut folder, _) = Folder::open(path.path(), bounds).unwrap();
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
    assert!(kept.len() > 4000 && all.ends_with(&kept), "{}", kept.len());

    drop(folder);
    let before = numbers(path.path()).unwrap();
    for (&number, hours) in before.iter().zip([26, 25, 23]) {
        let written = SystemTime::now() - Duration::from_hours(hours);
        File::open(file_path(path.path(), number))
            .unwrap()
            .set_modified(written)
            .unwrap();
    }
    Folder::open(path.path(), bounds)
        .unwrap()
        .0
        .prune(0)
        .unwrap();
    assert_eq!(numbers(path.path()).unwrap(), before[2..]);
    assert!(path.path().join("talk-notes.jsonl").exists());
}

#[test]
fn one_that_ended_just_before_a_kill_is_not_also_interrupted() {
    let (path, all) = (tempdir().unwrap(), records(0..2));
    let (mut folder, _) = Folder::open(path.path(), BOUNDS).unwrap();
    folder.set_ongoing(all.iter().cloned()).unwrap();
    folder.append(&mut &all[..1]).unwrap();
    assert!(
        Folder::open(path.path(), BOUNDS)
            .is_err_and(|cause| cause.to_string().contains("another relay"))
    );
    drop(folder);
    assert_eq!(Folder::open(path.path(), BOUNDS).unwrap().1, all[1..]);
}

#[test]
fn a_full_queue_costs_a_counted_record_and_leaves_nothing_open() {
    let (path, lost) = (tempdir().unwrap(), IntCounter::new("lost", "lost").unwrap());
    let ((updates, inbox), questions) = (sync_channel(2), sync_channel(1).0);
    let mut writer = Writer::new(path.path().into(), BOUNDS, lost.clone());
    let history = History {
        folder: path.path().into(),
        updates,
        questions,
        searches: Semaphore::new(1).into(),
        lost,
    };
    let (ends, goes_on) = (Arc::new(entry(1)), Arc::new(entry(2)));
    [&ends, &goes_on]
        .into_iter()
        .for_each(|entry| history.take(Update::Ongoing(entry.clone())));
    history.take(Update::Ended(ends, End::Released, Instant::now()));
    (0..2).for_each(|_| writer.round(&inbox));
    let ongoing = Vec::from_iter(writer.view().unwrap().ongoing.iter().map(|entry| entry.id));
    assert_eq!((history.lost.get(), ongoing), (1, vec![goes_on.id]));
}
