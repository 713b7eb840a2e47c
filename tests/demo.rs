//! `mcptt-relay demo`, and what can be done with its capture.

mod support;

use support::{run, text};
use tempfile::TempDir;

#[test]
fn it_sets_its_call_up_by_sip_and_plays_every_step() {
    let folder = TempDir::new().unwrap();
    let capture = folder.path().join("demo.pcapng");
    let capture = capture.to_str().unwrap();
    let demo = run(&["demo", "--capture", capture]);
    let ladder = text(&demo.stdout);
    assert!(demo.status.success(), "{ladder}{}", text(&demo.stderr));

    // These pass between the two relays, in this order.
    let mut rest = ladder.as_str();
    for row in [
        "|----->|      |  SIP INVITE",
        "|<-----|      |  SIP 200 to INVITE",
        "|----->|      |  Floor Request (priority 1",
        "|----->|      |  SIP INVITE",
        "Floor Request (priority 200, emergency)  Track Info [carol]",
        "|-----x|",
        "|----->|      |  SIP BYE",
    ] {
        let found = rest.split_once(row);
        rest = found
            .unwrap_or_else(|| panic!("no {row} in its place:\n{ladder}"))
            .1;
    }

    let decoded = run(&["decode", capture]);
    let messages = text(&decoded.stdout);
    for message in ["SIP INVITE", "Floor Granted", "SIP 200 to BYE"] {
        assert!(messages.contains(message), "{messages}");
    }
    assert!(text(&decoded.stderr).contains(" 0 malformed"));
}
