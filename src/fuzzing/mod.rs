//! What the fuzzers in `.ci/fuzz/` run. Each target takes any bytes, and panics if something that must hold does not.

mod call;
mod capture;
mod control;
mod datagram;
mod document;
mod floor_request;
mod input;
mod sdp;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::Path;

/// One fuzzer.
pub struct Target {
    name: &'static str,
    /// Says whether the product accepted the input, or a part of it.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are accepted, to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

/// Floor control, RTP, RTCP and SRTCP.
pub const DATAGRAM: Target = Target {
    name: "datagram",
    run: datagram::run,
    seeds: datagram::seeds,
};
/// Offers and answers, one after another on one leg.
pub const SDP: Target = Target {
    name: "sdp",
    run: sdp::run,
    seeds: sdp::seeds,
};
/// Capture files.
pub const CAPTURE: Target = Target {
    name: "capture",
    run: capture::run,
    seeds: capture::seeds,
};
/// The configuration, and the API's bodies.
pub const DOCUMENT: Target = Target {
    name: "document",
    run: document::run,
    seeds: document::seeds,
};
/// The messages of clause 8 that are not floor control.
pub const CONTROL: Target = Target {
    name: "control",
    run: control::run,
    seeds: control::seeds,
};
/// The XML that brings a constituent group's talkers.
pub const FLOOR_REQUEST: Target = Target {
    name: "floor_request",
    run: floor_request::run,
    seeds: floor_request::seeds,
};
/// SIP's bodies, and the headers that a dialog keeps.
pub const SIP: Target = Target {
    name: "sip",
    run: crate::sip::fuzzing::run,
    seeds: crate::sip::fuzzing::seeds,
};
/// A call's procedures.
pub const CALL: Target = Target {
    name: "call",
    run: call::run,
    seeds: call::seeds,
};

impl Target {
    /// Writes the seeds where cargo-fuzz keeps this target's corpus, below the folder of the fuzzers' package.
    pub fn sow(&self, package: &str) {
        let corpus = Path::new(package).join("corpus").join(self.name);
        fs::create_dir_all(&corpus).expect("a folder for the corpus");
        for (number, seed) in (self.seeds)().into_iter().enumerate() {
            fs::write(corpus.join(format!("seed-{number}")), seed).expect("room for a seed");
        }
    }
}

/// An error may be shown on a terminal, or logged as one line.
fn assert_printable(error: &str) {
    assert!(
        !error.is_empty() && error.len() < 32 << 10 && !error.contains(char::is_control),
        "{error:?}"
    );
}

/// For a property test that tries the same cases in every run.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(24380),
        failure_persistence: None,
        ..Default::default()
    }
}
