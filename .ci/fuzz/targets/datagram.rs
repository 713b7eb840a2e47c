#![no_main]

use mcptt_relay::fuzzing::DATAGRAM;

libfuzzer_sys::fuzz_target!(init: DATAGRAM.sow(env!("CARGO_MANIFEST_DIR")), |input: &[u8]| {
    (DATAGRAM.run)(input);
});
