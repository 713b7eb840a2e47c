//! The demo's two relays, configured as an agency would configure its own.

use anyhow::{Context, Result};
use strum::VariantArray;

use super::EMERGENCY_PRIORITY;
use super::cast::Actor::{self, City, County};
use super::cast::Plane;
use super::sockets::Sockets;
use crate::config::{Config, Side};
use crate::http::embedded::Embedded;

pub const CITY_CALL: &str = "fire-north";
const COUNTY_CALL: &str = "flood";

/// The MCPTT group ID of a relay's one group.
pub fn group_uri(relay: Actor) -> String {
    format!("sip:{}@{relay}.example", call_of(relay))
}

fn call_of(relay: Actor) -> &'static str {
    if relay == City {
        CITY_CALL
    } else {
        COUNTY_CALL
    }
}

/// Starts a relay, and aims the SIP sockets of those who talk to it.
pub async fn start(relay: Actor, sockets: &mut Sockets) -> Result<Embedded> {
    let config =
        Config::parse(&configuration(relay, sockets), None).map_err(|(_, invalid)| invalid)?;
    let embedded = Embedded::start_with(config).await?;
    let sip = embedded.sip.as_ref().context("a relay has no SIP side")?;
    for user in users(relay) {
        sockets.aim((user, Plane::Sip), sip.address(Side::Local).port());
    }
    sockets.aim(
        (relay.peer(), Plane::Sip),
        sip.address(Side::Partner).port(),
    );
    Ok(embedded)
}

fn users(relay: Actor) -> Vec<Actor> {
    let is_a_user = |actor: &Actor| !actor.is_a_relay() && actor.peer() == relay;
    Actor::VARIANTS.iter().copied().filter(is_a_user).collect()
}

fn configuration(relay: Actor, sockets: &Sockets) -> String {
    let (partner, users) = (relay.peer(), users(relay));
    let mut members = String::new();
    for user in &users {
        members += &format!(
            "{{ user = '{}', max_priority = {EMERGENCY_PRIORITY} }}, ",
            user.uri()
        );
    }
    let mut text = format!(
        "[sip]
        identity = '{identity}'
        local = '127.0.0.1:0'
        partner = '127.0.0.1:0'
        participating = 'sip:participating@{participating}'

        [sip.partners.{partner}]
        identity = '{their_identity}'
        address = '{their_address}'

        [[group]]
        id = '{call}'
        uri = '{group}'
        members = [{members}]
        partners = ['{partner}']
        preempt_priority = {EMERGENCY_PRIORITY}
        ",
        identity = relay.uri(),
        participating = sockets.address((users[0], Plane::Sip)),
        their_identity = partner.uri(),
        their_address = sockets.address((partner, Plane::Sip)),
        call = call_of(relay),
        group = group_uri(relay),
    );
    if relay == City {
        text += &format!(
            "regrouped = {{ partner = '{partner}', uri = '{}' }}
            on_partner_loss = 'split'
            partner_timeout_ms = 900",
            group_uri(County)
        );
    }
    text
}
