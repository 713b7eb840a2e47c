//! Where each peer is: whom a message can be from, and where a request goes.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use sipx_sip::{HeaderName, Request};

use super::message::headers::HeaderText;
use super::settings::{PeerId, Settings};
use crate::config::{Side, SipAddress, Transport};

/// One of our sockets, and the far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub side: Side,
    pub transport: Transport,
    pub remote: SocketAddr,
}

pub struct Directory {
    settings: Rc<Settings>,
    /// For each peer, what its host resolves to. Requests go to the first.
    addresses: Vec<Vec<IpAddr>>,
}

impl Directory {
    pub fn new(settings: Rc<Settings>) -> Self {
        let addresses = settings
            .peers
            .iter()
            .map(|peer| Vec::from_iter(peer.address.host.parse().ok()))
            .collect();
        Self {
            settings,
            addresses,
        }
    }

    /// Takes what a peer's name resolves to now. The address that is in use stays the first.
    pub fn resolve(&mut self, peer: PeerId, mut found: Vec<IpAddr>) {
        let known = &mut self.addresses[peer.0];
        found.sort_by_key(|ip| known.first() != Some(ip));
        *known = found;
    }

    /// An address has not answered, so the peer's next one is tried from now on.
    pub fn pass_over(&mut self, peer: PeerId, silent: IpAddr) {
        let known = &mut self.addresses[peer.0];
        if known.first() == Some(&silent) {
            known.rotate_left(1);
        }
    }

    /// The peers that a message in the clear may speak for. One that is set to TLS is known by its certificate alone.
    pub fn peers_at(&self, side: Side, ip: IpAddr) -> Vec<PeerId> {
        let mut found = Vec::new();
        for (index, peer) in self.settings.peers.iter().enumerate() {
            if peer.side == side
                && peer.address.transport != Transport::Tls
                && self.is_at(PeerId(index), ip)
            {
                found.push(PeerId(index));
            }
        }
        found
    }

    /// Whether any peer of this side has the address, even one that is set to TLS.
    pub fn knows(&self, side: Side, ip: IpAddr) -> bool {
        let mut peers = self.settings.peers.iter().enumerate();
        peers.any(|(index, peer)| peer.side == side && self.is_at(PeerId(index), ip))
    }

    fn is_at(&self, peer: PeerId, ip: IpAddr) -> bool {
        self.addresses[peer.0].contains(&ip)
            || self
                .settings
                .peer(peer)
                .trust
                .iter()
                .any(|network| network.contains(ip))
    }

    /// Where a request for a peer goes. `None` while its name has not been resolved.
    ///
    /// In a dialog, Route and Contact are followed as far as they lead to one of the peer's own
    /// addresses. All else goes to the configured one, so no peer can aim our requests at a stranger.
    pub fn next_hop(&self, id: PeerId, request: &Request) -> Option<Flow> {
        let peer = self.settings.peer(id);
        let (usual, transport) = (
            self.addresses[id.0].first().copied(),
            peer.address.transport,
        );
        let flow = |ip, address: &SipAddress| Flow {
            side: peer.side,
            transport: address.transport,
            remote: SocketAddr::new(ip, address.port),
        };
        if request.headers.tag(HeaderName::To).is_some() {
            let uri = request
                .headers
                .uri(HeaderName::Route)
                .unwrap_or_else(|| request.uri.to_string());
            if let Some(hop) = SipAddress::of_uri(&uri, transport)
                && (hop.transport == Transport::Tls) == (transport == Transport::Tls)
                && let Ok(ip) = hop.host.parse()
                && self.is_at(id, ip)
            {
                return Some(flow(ip, &hop));
            }
        }
        Some(flow(usual?, &peer.address))
    }
}
