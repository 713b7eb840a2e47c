//! A relay with `[sip]`, its participating function and its radios.

use serde_json::json;

use crate::endpoint::Endpoint;
use crate::sip_text::{Dialog, Sip};
use crate::support::{Peer, Relay, private_address, sides};

pub const GROUP: &str = "sip:fire@a.example";
pub const TERMS: &str = "mc_queueing;mc_priority=5";

pub struct Agency {
    pub relay: Relay,
    pub core: Endpoint,
}

/// The keys of `[sip]` for a relay on `host`. No other test has that address, so its ports are free.
pub fn sip_table(name: &str, host: &str, core: &impl std::fmt::Display) -> String {
    format!(
        "[sip]\nidentity = 'sip:mcptt@{name}.example'\nlocal = '{host}:5060'\npartner = '{host}:5062'\n\
         participating = 'sip:core@{core}'\n"
    )
}

/// Tells a radio where the relay's SDP has it send.
pub fn tune(radio: &mut Peer, from_relay: &Sip) {
    radio.answer = json!({"relay": {"floor": from_relay.media("application"), "media": from_relay.media("audio")}});
}

impl Agency {
    /// `toml` goes on from the keys of `[sip]`.
    pub fn start(name: &str, host: &str, toml: &str) -> Self {
        let core = Endpoint::new(&private_address(), &format!("{host}:5060"));
        let relay = Relay::with(&format!(
            "{}{}{toml}",
            sides(host),
            sip_table(name, host, &core.address)
        ));
        Self { relay, core }
    }

    pub fn invite_by(&self, radio: &Peer) -> Sip {
        Sip::request("INVITE", self.core.address, &radio.user(), GROUP).with_sdp(&radio.sdp(TERMS))
    }

    #[track_caller]
    pub fn calls_in(&mut self, radio: &mut Peer) -> Dialog {
        let (dialog, accepted) = self.core.invite(&self.invite_by(radio));
        tune(radio, &accepted);
        dialog
    }

    #[track_caller]
    pub fn answers(&mut self, radio: &mut Peer) -> Dialog {
        let (dialog, invite) = self.core.answer(&radio.sdp(TERMS));
        assert_eq!(invite.uri("To"), radio.user());
        tune(radio, &invite);
        dialog
    }
}

impl Drop for Agency {
    fn drop(&mut self) {
        println!("{}", self.relay.log_text());
    }
}

/// The tables of a partner `county` at this address, and of the group `fire` with these keys.
pub fn county_and_group(county: &impl std::fmt::Display, group_keys: &str) -> String {
    format!(
        "[sip.partners.county]\nidentity = 'sip:mcptt@county.example'\naddress = '{county}'\n\
         [[group]]\nid = 'fire'\nuri = '{GROUP}'\npartners = ['county']\n{group_keys}\n"
    )
}

/// The INVITE of a partner's server that takes the group into one of its own.
pub fn invite_by_county(county: &Endpoint, server: &Peer) -> Sip {
    let elements = [
        ("mcptt-request-uri", GROUP),
        ("mcptt-calling-group-id", "sip:flood@county.example"),
    ];
    Sip::request(
        "INVITE",
        county.address,
        "sip:mcptt@county.example",
        "sip:mcptt@city.example",
    )
    .with(
        "Contact",
        &format!("<sip:focus@{}>;isfocus", county.address),
    )
    .with_sdp_and_info(&server.sdp(TERMS), &elements)
}
