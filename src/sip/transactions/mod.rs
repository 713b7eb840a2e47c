//! Transactions (RFC 3261 section 17). The library has their state machines. This module gives them
//! their timers, their transports and their limits.

mod client;
mod server;
mod timers;

use sipx_sip::{HeaderName, Headers, Message, Reliability};

pub use self::client::{Answer, Clients};
pub use self::server::{Servers, TransactionId, reply_flow};
use super::directory::Flow;
use super::message::headers::HeaderText;
use super::settings::PeerId;
use crate::config::Transport;

/// A message that is to be sent.
#[derive(Debug)]
pub struct Packet {
    pub flow: Flow,
    /// Whom a request is for. A response has none, and no connection is opened for it.
    pub peer: Option<PeerId>,
    pub message: Message,
}

fn reliability(flow: Flow) -> Reliability {
    if flow.transport == Transport::Udp {
        Reliability::Unreliable
    } else {
        Reliability::Reliable
    }
}

fn set_length(headers: &mut Headers, length: usize) {
    headers.remove_all(&HeaderName::ContentLength);
    headers.add(HeaderName::ContentLength, length.to_string());
}
