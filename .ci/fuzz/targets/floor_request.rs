#![no_main]

use mcptt_relay::fuzzing::FLOOR_REQUEST;

libfuzzer_sys::fuzz_target!(init: FLOOR_REQUEST.sow(env!("CARGO_MANIFEST_DIR")), |input: &[u8]| {
    (FLOOR_REQUEST.run)(input);
});
