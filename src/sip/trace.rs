//! SIP messages in a call's trace. Only their start lines show, so no body and no key can.

use std::time::SystemTime;

use sipx_sip::{HeaderName, Message};

use super::agent::Agent;
use super::directory::Flow;
use super::message::headers::HeaderText;
use super::tag::Tag;
use crate::control::Node;
use crate::wire::sip::Summary;
use crate::worker::TracedPacket;

pub fn record(node: &Node, agent: &Agent, flow: Flow, message: &Message, inbound: bool) {
    if !node.calls.is_any_traced() {
        return;
    }
    let headers = message.headers();
    let by_tag = [HeaderName::From, HeaderName::To]
        .into_iter()
        .find_map(|name| {
            agent
                .groups
                .get(Tag::parse(&headers.tag(name)?)?.group)
                .cloned()
        });
    let group = by_tag.or_else(|| Some(agent.groups.find(message.as_request()?).ok()?.group));
    let Some(readers) = group.and_then(|group| node.calls.readers_of(&group.id)) else {
        return;
    };
    // That fails only when the last reader has just gone.
    let _ = readers.send(TracedPacket {
        time: SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs_f64(),
        side: flow.side.to_string(),
        inbound,
        leg: None,
        peer: flow.remote,
        relay: agent.settings().our_address(flow.side, flow.transport),
        hex: None,
        dropped: None,
        reason: None,
        sip: Some(Summary::of(message)),
    });
}
