//! What the procedures know of the configuration.

use std::net::SocketAddr;
use std::sync::Arc;

use sipx_sip::auth::Credentials;
use strum::EnumCount;

use super::message::headers::FEATURES;
use super::message::info::Booleans;
use crate::config::{Network, PartnerConfig, Side, SipAddress, SipConfig, Transport, read_secret};
use crate::session::Invalid;

/// Our participating function, or a partner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PeerId(pub usize);

pub const PARTICIPATING: PeerId = PeerId(0);

pub struct Settings {
    pub identity: String,
    pub session_seconds: u32,
    pub max_octets: usize,
    pub peers: Vec<Peer>,
    /// The addresses that peers reach us at, on each side.
    pub ours: [OurAddresses; Side::COUNT],
}

#[derive(Clone, Copy, Debug)]
pub struct OurAddresses {
    /// For UDP and TCP.
    pub plain: SocketAddr,
    pub tls: Option<SocketAddr>,
}

pub struct Peer {
    pub side: Side,
    /// The Request-URI of what we send it.
    pub identity: String,
    pub address: SipAddress,
    pub trust: Vec<Network>,
    /// The name that its certificate must have.
    pub tls_name: String,
    pub credentials: Option<Credentials>,
    pub booleans: Booleans,
    /// `None` for the participating function.
    pub partner: Option<(Arc<str>, PartnerConfig)>,
}

impl Settings {
    /// It reads the files that hold passwords.
    pub fn load(config: &SipConfig, ours: [OurAddresses; Side::COUNT]) -> Result<Self, Invalid> {
        let address = config.participating_address()?;
        let mut peers = vec![Peer {
            side: Side::Local,
            identity: config.participating.clone(),
            tls_name: address.host.clone(),
            address,
            trust: config.trust.clone(),
            credentials: None,
            booleans: Booleans::Wrapped,
            partner: None,
        }];
        for (name, partner) in &config.partners {
            let peer = Peer::load(name, partner);
            peers
                .push(peer.map_err(|invalid| invalid.within(format_args!("sip.partners.{name}")))?);
        }
        Ok(Self {
            identity: config.identity.clone(),
            session_seconds: config.session_seconds,
            max_octets: (config.max_megabytes as usize) << 20,
            peers,
            ours,
        })
    }

    pub fn peer(&self, id: PeerId) -> &Peer {
        &self.peers[id.0]
    }

    /// The partner of this name, or with `None` the participating function.
    pub fn find(&self, partner: Option<&str>) -> Option<PeerId> {
        self.peers
            .iter()
            .position(|peer| peer.name().map(|name| &**name) == partner)
            .map(PeerId)
    }

    pub fn our_address(&self, side: Side, transport: Transport) -> SocketAddr {
        match self.ours[side as usize] {
            OurAddresses { tls: Some(tls), .. } if transport == Transport::Tls => tls,
            ours => ours.plain,
        }
    }

    /// The host that a Warning names.
    pub fn host(&self, side: Side) -> String {
        self.ours[side as usize].plain.to_string()
    }

    /// The value of our Contact towards a peer, with the feature tags of MCPTT.
    pub fn contact(&self, user: &str, peer: PeerId, is_focus: bool) -> String {
        let Peer { side, address, .. } = self.peer(peer);
        let transport = match address.transport {
            Transport::Udp => "",
            Transport::Tcp => ";transport=tcp",
            Transport::Tls => ";transport=tls",
        };
        let (ours, focus) = (
            self.our_address(*side, address.transport),
            if is_focus { ";isfocus" } else { "" },
        );
        format!(
            "<sip:{user}@{ours}{transport}>;{}{focus}",
            FEATURES.join(";")
        )
    }
}

impl Peer {
    fn load(name: &str, config: &PartnerConfig) -> Result<Self, Invalid> {
        let address = config.sip_address()?;
        let mut credentials = None;
        if let (Some(username), Some(path)) = (&config.username, &config.password_file) {
            let password = read_secret(path)
                .map_err(|cause| Invalid::new("password_file", format_args!("{cause:#}")))?;
            credentials = Some(Credentials::new(username, password.as_str()));
        }
        let is_vectorcore = config
            .profile
            .as_ref()
            .is_some_and(|profile| profile.eq_ignore_ascii_case("vectorcore"));
        Ok(Self {
            side: Side::Partner,
            identity: config.identity.clone(),
            tls_name: config
                .tls_name
                .clone()
                .unwrap_or_else(|| address.host.clone()),
            address,
            trust: config.trust.clone(),
            credentials,
            booleans: if is_vectorcore {
                Booleans::Bare
            } else {
                Booleans::Wrapped
            },
            partner: Some((name.into(), config.clone())),
        })
    }

    pub fn name(&self) -> Option<&Arc<str>> {
        self.partner.as_ref().map(|(name, _)| name)
    }
}
