//! A healthy relay under a real Prometheus, for a test to stage its fault on.

use mcptt_relay::wire::Kind::FloorIdle;
use serde_json::json;

use crate::prometheus::{Prometheus, Rules};
use crate::screen::Screen;
use crate::support::*;
use crate::tools::free_endpoint;

/// A relay with one healthy call, `c`, of the partner `rail`.
pub struct Watched {
    pub relay: Relay,
    pub screen: Screen,
    pub server: Peer,
    pub alice: Peer,
    pub bob: Peer,
}

impl Watched {
    pub fn new() -> Self {
        Self::with("")
    }

    /// Its metrics stay where they are across a restart.
    pub fn with(toml: &str) -> Self {
        let status = free_endpoint().to_string();
        Self::on(
            Relay::apart(&format!("status_listen = '{status}'\n{toml}")),
            &status,
            Rules::Hurried,
        )
    }

    pub fn on(relay: Relay, target: &str, rules: Rules) -> Self {
        let screen = Screen::of(Prometheus::scraping(&[target], rules));
        let [mut server, mut alice, mut bob] =
            [controller("rail"), Peer::new("alice"), Peer::new("bob")];
        relay.create(
            "c",
            json!({"partner_timeout_ms": 100}),
            Some(&mut server),
            &mut [&mut alice, &mut bob],
        );
        server.send(FloorIdle, []);
        screen.is_green();
        screen.shows("Partners", "green", "rail | Heard lately; calls: 1");
        Self {
            relay,
            screen,
            server,
            alice,
            bob,
        }
    }

    pub fn add_call(&self, id: &str) -> u16 {
        let body = json!({"participants": [Peer::new("carol").participant()]});
        self.relay
            .request("PUT", &format!("/v1/calls/{id}"), body.to_string())
            .status
    }
}

pub fn controller(partner: &str) -> Peer {
    Peer::new("server").with(json!({"partner": partner}))
}
