#![no_main]

use mcptt_relay::fuzzing::CONTROL;

libfuzzer_sys::fuzz_target!(init: CONTROL.sow(env!("CARGO_MANIFEST_DIR")), |input: &[u8]| {
    (CONTROL.run)(input);
});
