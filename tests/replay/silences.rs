//! Captures in which nothing happens for a long time.

use mcptt_relay::wire::{Kind, Message};
use tempfile::TempPath;

use crate::captures::Capture;
use crate::support::text;
use crate::{clean, report_of, start};

const HOUR: u32 = 3_600_000;

/// Bursts of 200 ms, each at a time in milliseconds and in a call.
fn bursts(starts: &[(u32, u32)]) -> TempPath {
    let mut capture = Capture::default();
    for &(at, call) in starts {
        let (client, server) = (format!("192.0.2.1{call}"), format!("192.0.2.2{call}"));
        for (at, kind) in [(at, Kind::FloorRequest), (at + 200, Kind::FloorRelease)] {
            capture.add(
                at,
                &format!("{client}:5002"),
                &format!("{server}:6002"),
                Message::new(kind, call).as_bytes(),
            );
        }
        capture.speak(
            at + 20,
            &format!("{client}:5000"),
            &format!("{server}:6000"),
            call,
            5,
        );
    }
    capture.save()
}

#[test]
fn long_silences_are_shortened_and_announced() {
    let file = bursts(&[
        (0, 1),
        (HOUR + 5200, 1),
        (HOUR + 7000, 1),
        (241 * HOUR + 12_200, 1),
    ]);
    let output = start(file.to_str().unwrap(), "--speed 20 --timeout 30")
        .wait_with_output()
        .unwrap();
    let (report, said) = (report_of(&output), text(&output.stderr));
    assert!(
        said.contains("2 silences shortened to 5 s, skipping 241 h 0 min"),
        "{said}"
    );
    assert_eq!(report["skipped_seconds"], 241.0 * 3600.0);
    assert_eq!(
        [
            &report["floor"]["sent"],
            &report["speech"]["sent"],
            &report["lost"]
        ],
        [8, 20, 0]
    );
    // 12.4 s are left.
    assert!(report["seconds"].as_f64().unwrap() >= 0.6, "{report:#}");
}

#[test]
fn there_is_no_silence_while_another_call_goes_on() {
    let file = bursts(&[(0, 1), (4000, 2), (8000, 1)]);
    let skipped = |options| clean(file.to_str().unwrap(), options)["skipped_seconds"].clone();
    assert_eq!([skipped(""), skipped("--max-silence 800ms")], [0.0, 6.0]);
}

#[test]
fn a_pass_of_over_a_week_is_refused() {
    let file = bursts(&[(0, 1), (200 * HOUR, 1)]);
    let output = start(file.to_str().unwrap(), "--max-silence 30d")
        .wait_with_output()
        .unwrap();
    assert!(output.status.code() == Some(1) && text(&output.stderr).contains("over 7 days"));
}
