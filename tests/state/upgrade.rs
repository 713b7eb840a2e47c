//! What a release has stored opens whole. No file in `tests/fixtures` may ever change.
//!
//! Release 0.1 left `state-1-busy/` on Redis at a `kill -9`. Its keys are made up.
//!
//! | File | Holds |
//! |---|---|
//! | `records.tsv` | On each line a record's key, a tab and its value. A state file holds the same. |
//! | `redis.json` | All else that was on Redis, as commands |
//! | `standing.toml` | The configuration's standing call, with read-only keys and a key to derive |
//! | `shown.json` | What the API had shown |
//!
//! | Call | Has |
//! |---|---|
//! | `dual` | Every key, a bearer, latched ports, an override, positions, and relays in each dialect |
//! | `leaving` | A talker who has released, and one who is revoked |
//! | `lost`, `waiting` | A lost partner: one split with releases left open, and one did not |
//! | `merged` | A talker who is unconfirmed after a merge |
//! | `moved` | A controller that superseded another |
//! | `override` | Its own floor, overridden from behind another relay |
//! | `sdp` | Each stage of offer and answer, and a pre-empted talker who was granted in one |
//! | `untracked` | A server that echoes no Track Info |

use std::collections::HashSet;
use std::fs;
use std::io::Read;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

/// `state-1-busy/`, moved to addresses where no other test has its ports or gets its packets.
struct Busy {
    relay: String,
    peers: String,
}

impl Busy {
    fn new() -> Self {
        Self {
            relay: private_address(),
            peers: private_address(),
        }
    }

    fn read(&self, name: &str) -> String {
        let text = fs::read_to_string(format!("tests/fixtures/state-1-busy/{name}")).unwrap();
        text.replace("127.39.0.1", &self.relay)
            .replace("127.39.0.2", &self.peers)
    }

    fn records(&self) -> Vec<(String, String)> {
        let record = |line: &str| {
            line.rsplit_once('\t')
                .map(|(key, value)| (key.into(), value.into()))
                .unwrap()
        };
        self.read("records.tsv").lines().map(record).collect()
    }

    fn assert_opens(&self, state: &str) {
        let mut relay = Relay::with(&format!(
            "{state}\n{}{}",
            sides(&self.relay),
            self.read("standing.toml")
        ));
        eventually("the relay to serve", || relay.is_ready().then_some(()));
        assert_same(shown(&relay), &self.read("shown.json"));
        // The second start reads what this release has made of it.
        relay.restart(Signal::SIGTERM);
        assert_same(shown(&relay), &self.read("shown.json"));
    }
}

fn shown(relay: &Relay) -> Value {
    relay.calls().iter().map(|call| relay.show(call)).collect()
}

/// A key that is nowhere in the earlier answers may have been added since, and is passed over.
#[track_caller]
fn assert_same(mut calls: Value, earlier: &str) {
    fn retain_keys(value: &mut Value, keep: &mut impl FnMut(&str) -> bool) {
        match value {
            Value::Array(list) => list.iter_mut().for_each(|value| retain_keys(value, keep)),
            Value::Object(object) => {
                object.retain(|key, _| keep(key));
                object
                    .values_mut()
                    .for_each(|value| retain_keys(value, keep));
            }
            _ => {}
        }
    }
    let (mut earlier, mut known): (Value, _) =
        (serde_json::from_str(earlier).unwrap(), HashSet::new());
    retain_keys(&mut earlier, &mut |key| {
        known.insert(key.to_owned());
        true
    });
    retain_keys(&mut calls, &mut |key| known.contains(key));
    let (calls, earlier) = (calls.as_array().unwrap(), earlier.as_array().unwrap());
    assert_eq!(calls.len(), earlier.len());
    for (call, earlier) in calls.iter().zip(earlier) {
        assert_eq!(call, earlier);
    }
}

/// Each state file was left by `kill -9`, and the JSON beside it is what the API had shown.
#[test]
fn version_1_opens_whole() {
    assert_file_opens(
        include_bytes!("../fixtures/state-1.redb.gz"),
        include_str!("../fixtures/state-1.json"),
    );
}

/// It has SDP at each stage, with key presses that went unanswered, and given and derived keys.
#[test]
fn what_release_0_2_stored_opens_whole_and_keeps_its_keys() {
    let relay = assert_file_opens(
        include_bytes!("../fixtures/state-1-0.2.redb.gz"),
        include_str!("../fixtures/state-1-0.2.json"),
    );
    // A request that names a key by its MKI is refused unless the leg has it.
    let repeated = relay.api("PUT", "fire", relay.show("fire"), 200);
    assert_eq!(repeated["participants"][0]["srtcp"]["mki"], "00000002");
}

fn assert_file_opens(compressed: &[u8], earlier: &str) -> Relay {
    let mut relay = Relay::apart(
        "[[call]]\nid = 'standing'\nparticipants = [{ id = 'p', user = 'sip:p', floor = '127.38.0.2:9' }]",
    );
    relay.stop(Signal::SIGKILL);
    let mut file = Vec::new();
    flate2::read::GzDecoder::new(compressed)
        .read_to_end(&mut file)
        .unwrap();
    fs::write(relay.path("calls.redb"), file).unwrap();
    relay.start_again();
    let own = relay.show("fire")["controller"]["relay"]["floor"]
        .as_str()
        .unwrap()
        .split(':')
        .next()
        .unwrap()
        .to_owned();
    let calls =
        serde_json::from_str(&shown(&relay).to_string().replace(&own, "127.38.0.1")).unwrap();
    assert_same(calls, earlier);
    relay
}

#[test]
fn busy_calls_of_version_1_open_whole_from_a_file() {
    let (busy, folder) = (Busy::new(), tempfile::tempdir().unwrap());
    let path = folder.path().join("calls.redb");
    let database = redb::Database::create(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    let records = redb::TableDefinition::<&str, &[u8]>::new("records");
    for (key, value) in busy.records() {
        transaction
            .open_table(records)
            .unwrap()
            .insert(&*key, value.as_bytes())
            .unwrap();
    }
    transaction.commit().unwrap();
    drop(database);
    busy.assert_opens(&format!("[state]\npath = {path:?}"));
}

#[test]
#[ignore = "needs redis-server"]
fn busy_calls_of_version_1_open_whole_from_redis() {
    let (busy, redis) = (Busy::new(), Redis::start());
    for (key, value) in busy.records() {
        assert_eq!(
            redis.command(&["HSET", "mcptt-relay:records:north", &key, &value]),
            "1"
        );
    }
    for command in serde_json::from_str::<Vec<Vec<String>>>(&busy.read("redis.json")).unwrap() {
        let answer = redis.command(&Vec::from_iter(command.iter().map(String::as_str)));
        assert!(answer == "OK" || answer.parse::<u32>().is_ok(), "{answer}");
    }
    busy.assert_opens(&redis.table("north"));
}
