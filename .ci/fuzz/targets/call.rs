#![no_main]

use mcptt_relay::fuzzing::CALL;

libfuzzer_sys::fuzz_target!(init: CALL.sow(env!("CARGO_MANIFEST_DIR")), |input: &[u8]| {
    (CALL.run)(input);
});
