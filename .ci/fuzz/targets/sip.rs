#![no_main]

use mcptt_relay::fuzzing::SIP;

libfuzzer_sys::fuzz_target!(init: SIP.sow(env!("CARGO_MANIFEST_DIR")), |input: &[u8]| {
    (SIP.run)(input);
});
