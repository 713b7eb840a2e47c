//! The API against its own OpenAPI document, with requests that schemathesis makes up.

mod support;
#[path = "deploy/tools.rs"]
mod tools;

use std::fs;

use serde_json::json;
use support::*;
use tools::{Run, tool};

#[test]
#[ignore = "needs schemathesis"]
fn the_api_does_what_its_document_says() {
    // Whatever address is made up, a leg can only point at this one.
    let peer = private_address();
    let side = format!("address = '{}'\nallow = ['{peer}']", private_address());
    let relay = Relay::with(&format!("[local]\n{side}\n[partner]\n{side}"));
    let leg =
        json!({"id": "alice", "user": "sip:alice@a.example", "floor": format!("{peer}:6000")});
    relay.api(
        "PUT",
        "fire-north",
        json!({"controller": {}, "participants": [leg]}),
        201,
    );

    // First on that call alone, so that requests get beyond a 404, and then on whatever names are made up.
    let on_one_call = "[parameters]\ncall = 'fire-north'\n\
        [[operations]]\ninclude-name = 'DELETE /v1/calls/{call}'\nenabled = false";
    for more in [on_one_call, ""] {
        fs::write(
            relay.path("schemathesis.toml"),
            [include_str!("support/schemathesis.toml"), more].concat(),
        )
        .unwrap();
        let report = tool("schemathesis")
            .current_dir(relay.folder.path())
            .env("NO_PROXY", "*")
            .args(["--no-color", "run", &format!("{}/openapi.json", relay.url)])
            .succeeds();
        println!("{report}");
    }
    assert_eq!(relay.request("GET", "/healthz", "").status, 200);
}
