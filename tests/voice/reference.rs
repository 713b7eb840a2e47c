//! The codec, both ways, against Debian's libvo-amrwbenc and libopencore-amrwb.

use std::fs::{self, File};
use std::process::Command;

use serde_json::json;

use crate::sound::{self, FRAME};
use crate::support::*;
use crate::{finish, heard, listen, start};

fn library(relay: &Relay, arguments: &[&str], input: &[u8]) -> Vec<u8> {
    fs::write(relay.path("input"), input).unwrap();
    let mut python = Command::new("python3");
    python.arg("tests/voice/amr_wb.py").args(arguments);
    let output = python
        .stdin(File::open(relay.path("input")).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
    output.stdout
}

fn decoded(relay: &Relay, packing: &str, payloads: &str) -> Vec<i16> {
    let octets = library(relay, &["decode", packing], payloads.as_bytes());
    octets
        .as_chunks()
        .0
        .iter()
        .map(|&pair| i16::from_le_bytes(pair))
        .collect()
}

/// The modes take the two packings in turn.
fn packing(mode: u8) -> (&'static str, u8) {
    [("efficient", 0), ("aligned", 1)][usize::from(mode % 2)]
}

/// Call `c`, in this mode alone.
fn join(relay: &Relay, peer: &mut Peer, mode: u8) {
    let format = format!(
        "16000\r\na=fmtp:97 mode-set={mode};octet-align={}",
        packing(mode).1
    );
    relay.api("PUT", "c", json!({"timers": {"t1_ms": 600_000}}), 201);
    relay.describe(peer, |peer| peer.sdp("").replace("16000", &format), 201);
}

#[test]
#[ignore = "needs python3 and libopencore-amrwb0"]
fn what_we_say_in_each_mode_is_the_tone_to_another_decoder() {
    let relay = Relay::start();
    let file = sound::file(&relay, 0.4);
    for mode in 0..=8 {
        let mut alice = Peer::new("alice");
        join(&relay, &mut alice, mode);
        assert!(finish(start(&relay, "say", &file, &[])).0);
        let payloads: String = (0..20)
            .map(|_| hex::encode(&receive(&alice.media).0[12..]) + "\n")
            .collect();
        let share = sound::share(&decoded(&relay, packing(mode).0, &payloads), 450.0);
        assert!(share > 0.9, "mode {mode}: {share}");
        relay.request("DELETE", "/v1/calls/c", "");
    }
}

/// The silence in the middle becomes comfort noise and frames with no data.
#[test]
#[ignore = "needs python3, libvo-amrwbenc0 and libopencore-amrwb0"]
fn what_another_encoder_says_in_each_mode_is_heard_as_another_decoder_has_it() {
    let relay = Relay::start();
    let said = [
        sound::tone(650.0, 0.3, 16_000),
        vec![0; 25 * FRAME],
        sound::tone(650.0, 0.2, 16_000),
    ];
    let octets = Vec::from_iter(said.concat().into_iter().flat_map(i16::to_le_bytes));
    for mode in 0..=8 {
        let mut alice = Peer::new("alice");
        join(&relay, &mut alice, mode);
        let (listener, packing) = (listen(&relay), packing(mode).0);
        let payloads = text(&library(
            &relay,
            &["encode", packing, &mode.to_string()],
            &octets,
        ));
        assert!(
            payloads.lines().any(|payload| payload.len() == 4),
            "no pause"
        );
        alice.send(mcptt_relay::wire::Kind::FloorRequest, []);
        alice.expect(mcptt_relay::wire::Kind::FloorGranted);
        for (number, payload) in (0u32..).zip(payloads.lines()) {
            let header = [
                [0x80, 97, 0, number as u8],
                (320 * number).to_be_bytes(),
                alice.ssrc.to_be_bytes(),
            ];
            alice.play(&[header.concat(), hex::decode(payload).unwrap()].concat());
        }
        let passed = 50.0 * f64::from(mode + 1);
        relay.await_metric("media_packets_total", &[r#"direction="in""#], passed);

        let (ours, theirs) = (
            heard(&relay, listener).0,
            decoded(&relay, packing, &payloads),
        );
        let energy =
            |samples: &mut dyn Iterator<Item = f64>| samples.map(|it| it * it).sum::<f64>();
        let first_tone = ours.iter().zip(&theirs).take(15 * FRAME);
        let error = energy(
            &mut first_tone
                .clone()
                .map(|(&one, &other)| f64::from(one) - f64::from(other)),
        );
        let signal = energy(&mut first_tone.map(|(_, &sample)| f64::from(sample)));
        assert!(error < signal / 1e4, "mode {mode}: {error} of {signal}");
        assert!(
            sound::share(&ours[ours.len() - 8 * FRAME..], 650.0) > 0.9,
            "mode {mode}"
        );
    }
}
