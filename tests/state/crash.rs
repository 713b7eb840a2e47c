//! `kill -9` at seeded moments, during changes through the API and under replayed load.
//!
//! `MCPTT_KILLS=1000` runs more rounds.

use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::*;

const CALLS_EACH: usize = 3;

#[derive(Debug)]
struct Change {
    call: usize,
    method: &'static str,
    /// Below the call's own.
    path: String,
    body: Value,
}

/// One signalling server, with calls of its own.
struct Client {
    name: usize,
    rng: Xoshiro256PlusPlus,
    /// Where its legs point. Nothing listens there.
    host: String,
    /// Each call as the answers have described it, or null.
    acknowledged: [Value; CALLS_EACH],
    unanswered: Option<Change>,
}

impl Client {
    fn leg(&mut self, name: Option<u16>) -> Value {
        let port = 10 * name.unwrap_or(9) + self.rng.random_range(1..4);
        let mut leg = json!({"floor": format!("{}:{port}", self.host), "media": format!("{}:{}", self.host, 2000 + 2 * port)});
        if self.rng.random_bool(0.3) {
            let mki = format!("{:08x}", self.rng.random::<u32>());
            leg["srtcp"] =
                json!({"master_key": mki.repeat(4), "master_salt": mki.repeat(3), "mki": mki});
        }
        if let Some(name) = name {
            (leg["id"], leg["user"]) = (json!(name.to_string()), json!("sip:crew"));
        }
        leg
    }

    fn next_change(&mut self) -> Change {
        let (call, participant) = (
            self.rng.random_range(0..CALLS_EACH),
            self.rng.random_range(0..6),
        );
        let (method, path, body) = match self.rng.random_range(0..12) {
            0..3 => {
                let count = self.rng.random_range(0..6);
                let legs: Vec<Value> = (0..count)
                    .map(|n| self.leg(Some((participant + n) % 6)))
                    .collect();
                let controller = self.rng.random_bool(0.7).then(|| self.leg(None));
                (
                    "PUT",
                    String::new(),
                    json!({"controller": controller, "participants": legs, "max_queue": count}),
                )
            }
            3..6 => (
                "PUT",
                format!("/participants/{participant}"),
                self.leg(Some(participant)),
            ),
            6..8 => (
                "DELETE",
                format!("/participants/{participant}"),
                Value::Null,
            ),
            8 => ("POST", "/split".into(), json!({})),
            9..11 => (
                "POST",
                "/merge".into(),
                json!({"controller": self.rng.random_bool(0.5).then(|| self.leg(None))}),
            ),
            _ => ("DELETE", String::new(), Value::Null),
        };
        Change {
            call,
            method,
            path,
            body,
        }
    }

    /// Makes a change, and notes what the answer says. `None` if there is no answer.
    fn make(&mut self, change: &Change, relay: &Relay) -> Option<()> {
        let path = format!("/v1/calls/{}-{}{}", self.name, change.call, change.path);
        let answer = relay
            .try_request(change.method, &path, &[], change.body.to_string())
            .ok()?;
        assert!(
            matches!(answer.status, 200 | 201 | 204 | 404 | 409),
            "{change:?}: {}",
            answer.body
        );
        let call = &mut self.acknowledged[change.call];
        match change.path.strip_prefix("/participants/") {
            _ if answer.status >= 400 => {}
            None => *call = answer.json(),
            Some(name) => {
                let legs = call["participants"].as_array_mut().unwrap();
                let place = legs.iter().position(|leg| leg["id"] == name);
                let replaced = place.map_or(legs.len()..legs.len(), |place| place..place + 1);
                legs.splice(replaced, Some(answer.json()).filter(|leg| !leg.is_null()));
            }
        }
        Some(())
    }

    fn work(&mut self, relay: &Relay, answers: &AtomicU32) {
        while self.unanswered.is_none() {
            let change = self.next_change();
            self.unanswered = self.make(&change, relay).is_none().then_some(change);
            answers.fetch_add(1, Relaxed);
        }
    }

    fn check(&mut self, relay: &Relay) {
        let name = self.name;
        let show = |call| {
            Some(relay.request("GET", &format!("/v1/calls/{name}-{call}"), ""))
                .filter(|answer| answer.status != 404)
        };
        let show = |call| show(call).map_or(Value::Null, |answer| answer.json());
        let change = self.unanswered.take().unwrap();
        // A change that got no answer has happened wholly or not at all. If it has, repeating it changes nothing.
        let found = show(change.call);
        if found != self.acknowledged[change.call] {
            self.acknowledged[change.call] = found.clone();
            self.make(&change, relay).unwrap();
            assert_eq!(show(change.call), found, "half of {change:?}");
        }
        for (call, acknowledged) in self.acknowledged.iter().enumerate() {
            assert_eq!(show(call), *acknowledged, "after {change:?}");
        }
    }
}

fn survives_kills(mut relay: Relay) {
    let rounds = std::env::var("MCPTT_KILLS").map_or(12, |rounds| rounds.parse().unwrap());
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(7);
    let client = |name| {
        let rng = Xoshiro256PlusPlus::seed_from_u64(name as u64);
        Client {
            name,
            rng,
            host: private_address(),
            acknowledged: Default::default(),
            unanswered: None,
        }
    };
    let mut clients = [0, 1, 2, 3].map(client);
    for _ in 0..rounds {
        let mut load = Command::new(BINARY);
        load.args([
            "replay",
            "samples/demo.pcapng",
            "--copies",
            "3",
            "--speed",
            "4",
            "--duration",
            "60",
            "--target",
            &relay.url,
        ]);
        let mut load = load
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        eventually("the load to begin", || {
            (relay.metric("media_packets_total", &[]) > 0.0).then_some(())
        });
        let (answers, enough) = (AtomicU32::new(0), rng.random_range(1..80));
        std::thread::scope(|scope| {
            let workers: Vec<_> = clients
                .iter_mut()
                .map(|client| scope.spawn(|| client.work(&relay, &answers)))
                .collect();
            while answers.load(Relaxed) < enough
                && !workers.iter().any(|worker| worker.is_finished())
            {
                std::thread::sleep(Duration::from_micros(rng.random_range(0..3000)));
            }
            relay.signal(Signal::SIGKILL);
        });
        load.kill().unwrap();
        load.wait().unwrap();
        relay.exit_status();
        relay.start_again();
        eventually("the relay to serve", || relay.is_ready().then_some(()));
        clients.iter_mut().for_each(|client| client.check(&relay));
        let replayed: Vec<String> = relay
            .calls()
            .into_iter()
            .filter(|call| call.starts_with("replay"))
            .collect();
        assert!(replayed.len() >= 3);
        replayed
            .iter()
            .for_each(|call| _ = relay.api("DELETE", call, Value::Null, 204));
    }
}

#[test]
fn every_acknowledged_change_comes_back_from_the_file() {
    survives_kills(Relay::apart(""));
}

#[test]
#[ignore = "needs redis-server"]
fn every_acknowledged_change_comes_back_from_redis() {
    let redis = Redis::start();
    survives_kills(Relay::apart(&redis.table("north")));
}
