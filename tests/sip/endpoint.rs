//! A SIP peer on UDP. It has no TCP, so the relay has to fall back for large requests.

use std::net::{SocketAddr, UdpSocket};

use crate::sip_text::{Dialog, Sip};
use crate::support::{receive, socket, text};

pub struct Endpoint {
    socket: UdpSocket,
    pub address: SocketAddr,
    /// The relay's SIP port on its side.
    pub relay: SocketAddr,
    /// Each message that has come, once however often it was repeated.
    pub seen: Vec<Sip>,
    waiting: Vec<Sip>,
}

impl Endpoint {
    pub fn new(host: &str, relay: &str) -> Self {
        let socket = socket(host);
        Self {
            address: socket.local_addr().unwrap(),
            socket,
            relay: relay.parse().unwrap(),
            seen: Vec::new(),
            waiting: Vec::new(),
        }
    }

    pub fn send_octets(&self, octets: &[u8]) {
        self.socket.send_to(octets, self.relay).unwrap();
    }

    pub fn send(&self, message: &Sip) {
        self.send_octets(message.text().as_bytes());
    }

    /// The next message of this kind. Others wait.
    #[track_caller]
    pub fn expect(&mut self, kind: &str) -> Sip {
        loop {
            if let Some(at) = self
                .waiting
                .iter()
                .position(|message| message.kind() == kind)
            {
                return self.waiting.remove(at);
            }
            let message = Sip::parse(&text(&receive(&self.socket).0));
            if !self.seen.contains(&message) {
                println!(
                    "{} has got {} while it waits for {kind}",
                    self.address,
                    message.kind()
                );
                self.seen.push(message.clone());
                self.waiting.push(message);
            }
        }
    }

    /// Sends an INVITE, and acknowledges its 200.
    #[track_caller]
    pub fn invite(&mut self, invite: &Sip) -> (Dialog, Sip) {
        self.send(invite);
        self.acknowledge()
    }

    #[track_caller]
    pub fn acknowledge(&mut self) -> (Dialog, Sip) {
        let accepted = self.expect("200 INVITE");
        let mut dialog = Dialog::of_caller(&accepted, self.address);
        self.send(&dialog.request("ACK"));
        (dialog, accepted)
    }

    /// Accepts the next INVITE.
    #[track_caller]
    pub fn answer(&mut self, sdp: &str) -> (Dialog, Sip) {
        let invite = self.expect("INVITE");
        self.send(&invite.response(200, self.address).with_sdp(sdp));
        self.expect("ACK");
        (Dialog::of_callee(&invite, self.address), invite)
    }

    #[track_caller]
    pub fn confirm(&mut self, method: &str) -> Sip {
        let request = self.expect(method);
        self.send(&request.response(200, self.address));
        request
    }
}
