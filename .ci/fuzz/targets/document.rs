#![no_main]

use mcptt_relay::fuzzing::DOCUMENT;

libfuzzer_sys::fuzz_target!(init: DOCUMENT.sow(env!("CARGO_MANIFEST_DIR")), |input: &[u8]| {
    (DOCUMENT.run)(input);
});
