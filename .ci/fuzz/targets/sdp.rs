#![no_main]

use mcptt_relay::fuzzing::SDP;

libfuzzer_sys::fuzz_target!(init: SDP.sow(env!("CARGO_MANIFEST_DIR")), |input: &[u8]| {
    (SDP.run)(input);
});
