//! What each course of events leaves in the history.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::scene::*;
use crate::history::entry::{Entry, Party, State};
use crate::history::ledger::{Circumstances, Ledger, Sink, Update};
use crate::history::record::Record;
use crate::wire::codes::cancel;

/// It takes a scene to begin in 1970.
struct Book {
    start: Instant,
    ongoing: RefCell<HashMap<u64, Arc<Entry>>>,
    ended: RefCell<Vec<Record>>,
}

impl Sink for Book {
    fn time(&self, at: Instant) -> Timestamp {
        Timestamp::UNIX_EPOCH + (at - self.start)
    }

    fn take(&self, update: Update) {
        match update {
            Update::Ongoing(entry) => _ = self.ongoing.borrow_mut().insert(entry.id, entry),
            Update::Ended(entry, end, at) => {
                self.ongoing.borrow_mut().remove(&entry.id);
                self.ended.borrow_mut().push(entry.record(Some(end), at));
            }
        }
    }
}

struct Witness {
    book: Rc<Book>,
    ledger: Rc<RefCell<Ledger>>,
}

fn watch(mut scene: Scene) -> (Scene, Witness) {
    let book = Rc::new(Book {
        start: scene.now,
        ongoing: RefCell::default(),
        ended: RefCell::default(),
    });
    let witness = Witness {
        book: book.clone(),
        ledger: Rc::default(),
    };
    let ledger = witness.ledger.clone();
    scene.witness = Some(Box::new(move |step| {
        let call = Circumstances {
            call: &"c".into(),
            role: crate::floor::Role::Controlling,
            is_test: &|_| false,
        };
        ledger.borrow_mut().follow(&call, step, &*book)
    }));
    (scene, witness)
}

impl Witness {
    /// Those that have ended since it was last asked.
    fn records(&self) -> Vec<Record> {
        self.book.ended.take()
    }

    /// The same, each as `who @time outcome end cause wait+length`.
    fn lines(&self) -> Vec<String> {
        let line = |record: &Record| {
            let remote = record
                .user
                .as_ref()
                .map_or("?".into(), |user| user.replace("@a.example", ""));
            let number = |ms: Option<u64>| ms.map_or("-".into(), |ms| ms.to_string());
            let words = [
                Some(record.participant.clone().unwrap_or(remote)),
                Some(format!("@{}", record.time.as_millisecond())),
                record.resumed.then(|| "resumed".into()),
                record.queued.then(|| "queued".into()),
                Some(<&str>::from(record.outcome).into()),
                record.end.map(|end| <&str>::from(end).into()),
                record.cause.clone(),
                Some(format!(
                    "{}+{}",
                    number(record.wait_ms),
                    number(record.length_ms)
                )),
            ];
            Vec::from_iter(words.into_iter().flatten()).join(" ")
        };
        self.records().iter().map(line).collect()
    }

    fn restart(&self, call: &mut Scene) {
        self.ledger.borrow_mut().interrupt(call.now, &*self.book);
        call.restart();
    }
}

#[test]
fn a_server_grants_queues_and_denies() {
    let (mut call, history) = watch(Scene::server());
    call.presses("alice");
    call.talks_for("alice", 500);
    call.presses("bob");
    call.presses("carol");
    call.talks_for("alice", 700);
    call.presses("alice");
    call.presses("bob");
    call.releases("alice");
    call.wait(10_000);
    let records = history.book.ended.borrow().clone();
    assert_eq!(
        history.lines(),
        [
            "carol @500 denied denied another_has_permission 0+-",
            "alice @0 granted released 0+1200",
            "bob @500 queued granted silence 700+4000"
        ]
    );
    assert_eq!(
        (records[1].silent, records[2].silent, records[0].cause_code),
        (false, true, Some(1))
    );
    assert_eq!(
        (
            records[2].user.clone(),
            records[2].ended.unwrap().as_millisecond()
        ),
        (Some(user("bob")), 5200)
    );
}

#[test]
fn a_relay_counts_the_wait_from_the_first_press_and_the_burst_to_the_release() {
    let (mut call, history) = watch(Scene::relay());
    call.presses("alice");
    call.wait(100);
    call.sends("alice", FloorRequest, [priority(7)]);
    call.sends(
        "controller",
        FloorQueuePositionInfo,
        [position(1, 7), to("alice")],
    );
    call.wait(300);
    call.sends("controller", FloorGranted, [priority(5), to("alice")]);
    call.sends("controller", FloorTaken, naming("alice"));
    call.talks_for("alice", 1000);
    call.releases("alice");
    call.wait(50);
    // She presses again before the controller has answered her release.
    call.presses("alice");
    call.sends("controller", FloorIdle, []);
    call.wait(20);
    call.sends("controller", FloorDeny, [cause(4), to("alice")]);
    assert_eq!(history.book.ended.borrow()[0].priority, Some(5));
    assert_eq!(
        history.lines(),
        [
            "alice @0 queued granted released 400+1000",
            "alice @1450 denied denied retry_after 20+-"
        ]
    );
}

#[test]
fn a_request_is_unanswered_only_if_an_answer_was_due() {
    let (mut call, history) = watch(Scene::relay());
    ["alice", "bob", "carol"]
        .into_iter()
        .for_each(|name| call.presses(name));
    call.wait(299);
    call.releases("alice");
    call.wait(1);
    call.releases("bob");
    call.wait(10_000);
    assert_eq!(
        history.lines(),
        [
            "alice @0 cancelled released 299+-",
            "bob @0 unanswered released 300+-",
            "carol @0 unanswered lapsed 6000+-"
        ]
    );
}

#[test]
fn a_queued_request_is_cancelled_by_its_user_or_a_dispatcher_and_is_not_denied() {
    let (mut call, history) =
        watch(Scene::server().given("carol", |carol| carol.dispatcher = true));
    call.takes_floor("carol");
    call.presses("alice");
    call.presses("bob");
    call.wait(400);
    call.releases("alice");
    call.sends("carol", QueuedFloorRequests, []);
    let expected = [
        "alice @0 queued cancelled released 400+-",
        "bob @0 queued cancelled cleared 400+-",
    ];
    assert_eq!(history.lines(), expected);

    let (mut call, history) = watch(Scene::relay());
    call.queues("alice", 1);
    call.queues("bob", 2);
    call.wait(400);
    call.releases("alice");
    call.sends(
        "controller",
        QueuedFloorRequests,
        [
            Field::QueuedFloorRequestsPurpose(cancel::NOTIFICATION),
            to("bob"),
        ],
    );
    assert_eq!(history.lines(), expected);
}

#[test]
fn a_revoked_talker_has_its_cause_however_it_stops() {
    let (mut call, history) =
        watch(Scene::server().with(|settings| settings.preempt_priority = Some(200)));
    call.takes_floor("alice");
    call.talks_for("alice", 200);
    call.sends(
        "bob",
        FloorRequest,
        [priority(255), Field::FloorIndicator(indicator::EMERGENCY)],
    );
    call.wait(100);
    call.releases("alice");
    call.releases("bob");
    assert_eq!(
        Vec::from_iter(
            history
                .book
                .ended
                .borrow()
                .iter()
                .map(|record| record.emergency)
        ),
        [false, true]
    );
    assert_eq!(
        history.lines(),
        [
            "alice @0 granted revoked pre_empted 0+300",
            "bob @200 queued granted released 100+0"
        ]
    );

    let (mut call, history) = watch(Scene::relay());
    call.takes_floor("alice");
    call.sends("controller", FloorRevoke, [cause(2), to("alice")]);
    call.wait(500);
    call.sends("controller", FloorIdle, []);
    call.takes_floor("bob");
    call.wait(100);
    call.sends("controller", FloorTaken, naming("zed"));
    assert_eq!(
        history.lines(),
        [
            "alice @0 granted revoked burst_too_long 0+500",
            "bob @500 granted floor_moved 0+100"
        ]
    );
}

#[test]
fn leaving_and_the_end_of_the_call_close_what_is_open() {
    for scene in [Scene::server(), Scene::relay()] {
        let (mut call, history) = watch(scene);
        call.takes_floor("alice");
        call.presses("bob");
        call.wait(100);
        call.leaves("bob");
        call.joins("dave");
        call.leaves("alice");
        call.takes_floor("dave");
        call.wait(100);
        call.command(Command::End);
        let lines = Vec::from_iter(
            history
                .lines()
                .iter()
                .map(|line| line.replace("queued ", "")),
        );
        assert_eq!(
            lines,
            [
                "bob @0 cancelled left 100+-",
                "alice @0 granted left 0+100",
                "dave @100 granted call_ended 0+100"
            ]
        );
        assert!(history.book.ongoing.borrow().is_empty());
    }
}

#[test]
fn remote_talkers_are_those_whom_the_controller_announces() {
    let (mut call, history) = watch(Scene::relay());
    call.sends("controller", FloorTaken, naming("zed"));
    call.talks_for("zed", 500);
    call.sends("controller", FloorTaken, naming("zed"));
    call.wait(100);
    // Another name under the same SSRC, and then no name.
    call.sends(
        "controller",
        FloorTaken,
        [
            Field::GrantedPartysIdentity(user("erin")),
            Field::Ssrc(ssrc("zed")),
        ],
    );
    call.wait(100);
    call.sends("controller", FloorTaken, []);
    call.wait(100);
    call.sends("controller", FloorIdle, []);
    call.sends("controller", FloorTaken, naming("zed"));
    call.wait(20_000);
    assert_eq!(
        history.lines(),
        [
            "sip:zed @0 granted floor_moved -+600",
            "sip:erin @600 granted floor_moved -+100",
            "? @700 granted floor_moved -+100",
            "sip:zed @800 granted silence -+5000"
        ]
    );
}

#[test]
fn a_private_talker_is_named_once_and_never_taken_for_a_remote_one() {
    let (mut call, history) = watch(Scene::relay().given("alice", |alice| alice.privacy = true));
    call.takes_floor("alice");
    call.sends("controller", FloorTaken, [Field::Ssrc(ssrc("alice"))]);
    call.leaves("alice");
    call.wait(100);
    call.sends("controller", FloorIdle, []);
    let [record] = &history.records()[..] else {
        panic!("one record")
    };
    assert_eq!(
        (record.user.clone(), record.privacy),
        (Some(user("alice")), true)
    );
}

#[test]
fn each_of_several_talkers_has_a_record() {
    let (mut call, history) = watch(Scene::server().with(|settings| settings.max_talkers = 2));
    for (reference, name) in [(7, "zed"), (8, "erin")] {
        call.sends(
            "alice",
            FloorRequest,
            [
                via(reference),
                Field::UserId(user(name)),
                Field::Ssrc(ssrc(name)),
            ],
        );
    }
    [8, 7]
        .into_iter()
        .for_each(|reference| call.sends("alice", FloorRelease, [via(reference)]));
    let users = Vec::from_iter(
        history
            .records()
            .into_iter()
            .map(|record| (record.user.unwrap(), record.via)),
    );
    assert_eq!(users, [(user("erin"), vec![8]), (user("zed"), vec![7])]);

    let (mut call, history) = watch(Scene::relay());
    let shared = || Field::FloorIndicator(indicator::MULTI_TALKER);
    let (users, ssrcs) = (
        ["zed", "erin"].map(user).into(),
        ["zed", "erin"].map(ssrc).into(),
    );
    call.sends(
        "controller",
        FloorTaken,
        [
            shared(),
            Field::ListOfGrantedUsers(users),
            Field::ListOfSsrcs(ssrcs),
        ],
    );
    call.presses("alice");
    call.sends("controller", FloorGranted, [shared(), to("alice")]);
    call.wait(100);
    call.sends(
        "controller",
        FloorReleaseMultiTalker,
        [shared(), Field::UserId(user("zed"))],
    );
    call.wait(100);
    call.releases("alice");
    call.wait(100);
    call.sends("controller", FloorIdle, []);
    assert_eq!(
        history.lines(),
        [
            "sip:zed @0 granted floor_moved -+100",
            "alice @0 granted released 0+200",
            "sip:erin @0 granted floor_moved -+300"
        ]
    );
}

#[test]
fn a_split_and_a_merge_do_not_divide_a_record() {
    let (mut call, history) = watch(Scene::relay());
    call.takes_floor("alice");
    call.queues("bob", 1);
    call.talks_for("alice", 200);
    call.split();
    call.talks_for("alice", 200);
    call.releases("alice");
    call.merge();
    call.sends("controller", FloorGranted, [to("bob")]);
    call.talks_for("bob", 200);
    call.releases("bob");
    assert_eq!(
        history.lines(),
        [
            "alice @0 granted released 0+400",
            "bob @0 queued granted released 400+200"
        ]
    );
}

#[test]
fn a_talker_who_is_brought_to_a_temporary_group_and_loses_is_denied() {
    let (mut joining, (mut call, history)) = (Scene::server(), watch(Scene::server()));
    joining.takes_floor("bob");
    call.sends("carol", FloorRequest, [priority(9)]);
    let brought = joining.view().current_speakers;
    let relay = Reference(reference("alice"));
    call.command(Command::CurrentSpeakers(
        brought.into_iter().map(|it| (relay, it)).collect(),
    ));
    assert_eq!(history.lines(), ["alice @0 denied revoked pre_empted 0+-"]);
}

#[test]
fn a_restart_ends_each_record_and_resumes_it_in_another() {
    let (mut call, history) = watch(Scene::relay());
    call.sends("controller", FloorTaken, naming("zed"));
    call.queues("bob", 1);
    call.wait(200);
    history.restart(&mut call);
    call.wait(100);
    call.sends("controller", FloorGranted, [to("bob")]);
    call.wait(100);
    history.restart(&mut call);
    call.wait(100);
    call.releases("bob");
    assert_eq!(
        history.lines(),
        [
            "sip:zed @0 granted relay_stopped -+200",
            "bob @0 queued waiting relay_stopped 200+-",
            "sip:zed @200 resumed granted floor_moved -+100",
            "bob @200 resumed queued granted relay_stopped 100+100",
            "bob @400 resumed granted released -+100"
        ]
    );
}

#[test]
fn only_the_first_packet_of_speech_is_marked_and_nothing_without_a_history() {
    let mut call = Scene::server();
    call.act(|floor, step| {
        floor
            .on_message(
                Leg::Participant(Reference(reference("alice"))),
                Message::new(FloorRequest, 1),
                step,
            )
            .unwrap();
        assert_eq!(step.marks, None);
    });
    let marks = Rc::new(RefCell::new(Vec::new()));
    let seen = marks.clone();
    call.witness = Some(Box::new(move |step| {
        seen.borrow_mut().append(step.marks.as_mut().unwrap())
    }));
    call.talks_for("alice", 2000);
    assert!(matches!(marks.borrow()[..], [Mark::Of(_, Turn::Spoke)]));
}

/// A way out of the queue, or off the floor, that leaves no mark would leave a record open for ever.
#[test]
fn whatever_happens_the_open_entries_are_the_floors_requests_and_talkers() {
    for seed in 0..1500 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let scene = Scene::relay()
            .given("bob", |bob| bob.dispatcher = true)
            .with(|settings| {
                settings.preempt_priority = Some(200);
                settings.aggregate = Some(rng.random());
                settings.max_queue = rng.random_range(0..4);
                settings.on_partner_loss = if rng.random() {
                    OnPartnerLoss::Split
                } else {
                    OnPartnerLoss::Wait
                };
                match rng.random_range(0..5) {
                    0 => settings.dual_floor = true,
                    1 => settings.max_talkers = 2,
                    2 => settings.audio_cut_in = true,
                    _ => {}
                }
            });
        let (mut call, history) = watch(scene);
        for turn in 0..100 {
            let what = do_anything(&mut call, &history, &mut rng);
            let snapshot = call.call.snapshot();
            let talkers = snapshot
                .talkers
                .iter()
                .filter(|it| !it.released)
                .map(|it| (it.claim.participant, true));
            let mut floor = Vec::from_iter(
                talkers.chain(
                    snapshot
                        .requests
                        .iter()
                        .map(|it| (it.claim.participant, false)),
                ),
            );
            let local = |entry: &Arc<Entry>| match &entry.party {
                Party::Local(asker) => Some((asker.path.0, entry.state != State::Waiting)),
                Party::Remote(_) => None,
            };
            let mut open = Vec::from_iter(history.book.ongoing.borrow().values().filter_map(local));
            floor.sort_unstable();
            open.sort_unstable();
            assert_eq!(open, floor, "seed {seed}, turn {turn}: {what}");
        }
    }
}

fn do_anything(call: &mut Scene, history: &Witness, rng: &mut Xoshiro256PlusPlus) -> String {
    let (name, action) = (
        *["alice", "bob", "carol"].choose(rng).unwrap(),
        rng.random_range(0..24),
    );
    let level = priority(*[0, 255].choose(rng).unwrap());
    let bits = [0, 0, indicator::DUAL_FLOOR, indicator::MULTI_TALKER].map(Field::FloorIndicator);
    let (bits, named) = (
        bits.choose(rng).unwrap().clone(),
        naming([name, "zed"].choose(rng).unwrap()),
    );
    let mut send = |from, kind, fields: Vec<Field>| _ = call.offers(from, kind, false, fields);
    match action {
        0..4 => send(name, FloorRequest, vec![level]),
        4..6 => send(name, FloorRelease, vec![]),
        6 => send(
            "bob",
            *[QueuedFloorRequests, FloorRevokeRequest]
                .choose(rng)
                .unwrap(),
            vec![],
        ),
        7..10 => send("controller", FloorGranted, vec![bits, to(name)]),
        10 => send("controller", FloorDeny, vec![cause(1), to(name)]),
        11 => send("controller", FloorRevoke, vec![cause(4), to(name)]),
        12 => send(
            "controller",
            FloorQueuePositionInfo,
            vec![position(1, 0), to(name)],
        ),
        13 => send("controller", FloorIdle, vec![bits]),
        14 => send(
            "controller",
            FloorTaken,
            [bits].into_iter().chain(named).collect(),
        ),
        15 => send("controller", FloorReleaseMultiTalker, named.into()),
        16 => send(
            "controller",
            QueuedFloorRequests,
            vec![Field::QueuedFloorRequestsPurpose(2), to(name)],
        ),
        17 => _ = call.speaks([name, "zed"].choose(rng).unwrap()),
        18 => call.asks_in_sdp(name, rng.random()),
        19 => {
            call.leaves(name);
            call.joins(name);
        }
        20 if call.status().role == Role::Controlling => call.merge(),
        20 => call.split(),
        21 => history.restart(call),
        _ => call.wait(rng.random_range(0..3000)),
    }
    format!("action {action} of {name}, {:?}", call.status().role)
}
