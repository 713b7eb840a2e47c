#![no_main]

use mcptt_relay::fuzzing::CAPTURE;

libfuzzer_sys::fuzz_target!(init: CAPTURE.sow(env!("CARGO_MANIFEST_DIR")), |input: &[u8]| {
    (CAPTURE.run)(input);
});
