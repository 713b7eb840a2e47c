//! The SIP side: who we are, where we listen, and whom we trust.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;

use super::side::Network;
use crate::session::{
    ByName, Invalid, LegBody, LegKind, LegSetup, Profiles, Side, SrtcpBody, by_name, uri,
};

const MAX_PARTNERS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct SipConfig {
    /// Our public service identity.
    pub identity: String,
    /// Where we listen on UDP and TCP, towards our own system and towards the partners.
    pub local: SocketAddr,
    pub partner: SocketAddr,
    /// The URI of our participating function, through which members are invited.
    pub participating: String,
    /// Further addresses that its requests may come from.
    #[serde(default)]
    pub trust: Vec<Network>,
    /// The longest that a session goes without a refresh (RFC 4028).
    #[serde(default = "default_session_seconds")]
    pub session_seconds: u32,
    /// The memory for the transactions that the peers of one side have begun.
    #[serde(default = "default_max_megabytes")]
    pub max_megabytes: u32,
    #[serde(default, deserialize_with = "by_name")]
    pub tls: Option<SipTlsConfig>,
    #[serde(default, deserialize_with = "partners")]
    pub partners: BTreeMap<String, PartnerConfig>,
}

fn default_session_seconds() -> u32 {
    1800
}

fn default_max_megabytes() -> u32 {
    128
}

fn partners<'de, D: serde::Deserializer<'de>>(
    tables: D,
) -> Result<BTreeMap<String, PartnerConfig>, D::Error> {
    let tables = BTreeMap::<String, ByName<PartnerConfig>>::deserialize(tables)?;
    Ok(tables
        .into_iter()
        .map(|(name, ByName(table))| (name, table))
        .collect())
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct SipTlsConfig {
    /// We show it both as a server and as a client.
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// The authorities of our peers' certificates.
    pub ca: PathBuf,
    /// Where we listen on TLS.
    pub local: Option<SocketAddr>,
    pub partner: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct PartnerConfig {
    /// What it asserts in P-Asserted-Identity.
    pub identity: String,
    /// An IP address or a host name, with or without a port.
    pub address: String,
    /// Further addresses that its requests may come from.
    #[serde(default)]
    pub trust: Vec<Network>,
    #[serde(default)]
    pub transport: Transport,
    /// The name in its certificate, if that is not the host of `address`.
    pub tls_name: Option<String>,
    /// For its digest challenges.
    pub username: Option<String>,
    pub password_file: Option<PathBuf>,
    /// These three are keys of each leg towards it.
    pub profile: Option<String>,
    #[serde(default, deserialize_with = "by_name")]
    pub srtcp: Option<Box<SrtcpBody>>,
    #[serde(default, deserialize_with = "by_name")]
    pub srtcp_next: Option<Box<SrtcpBody>>,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "UPPERCASE", ascii_case_insensitive)]
pub enum Transport {
    /// A request of more than 1300 octets goes by TCP, unless that is refused.
    #[default]
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub fn default_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }
}

/// Where a peer is called.
#[derive(Clone, Debug, PartialEq)]
pub struct SipAddress {
    /// An IP address, or a name in lower case.
    pub host: String,
    pub port: u16,
    pub transport: Transport,
}

impl SipAddress {
    /// Reads `host` or `host:port`.
    pub fn parse(text: &str, transport: Transport) -> Option<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => {
                (host, port.parse().ok().filter(|&port| port != 0)?)
            }
            _ => (text, transport.default_port()),
        };
        let is_in_a_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        let host = match host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'))
        {
            Some(inner) => inner.parse::<IpAddr>().ok()?.to_string(),
            None if !host.is_empty() && host.chars().all(is_in_a_name) => host.to_ascii_lowercase(),
            None => return None,
        };
        Some(Self {
            host,
            port,
            transport,
        })
    }

    /// The address in a SIP URI. `usual` is the transport where it names none.
    pub fn of_uri(uri: &str, usual: Transport) -> Option<Self> {
        let (scheme, rest) = uri.split_once(':')?;
        let mut parts = rest.rsplit('@').next()?.split([';', '?']);
        let host_and_port = parts.next()?;
        let named = parts.find_map(|part| {
            Some(
                part.to_ascii_lowercase()
                    .strip_prefix("transport=")?
                    .parse(),
            )
        });
        let transport = match scheme.to_ascii_lowercase().as_str() {
            "sips" => Transport::Tls,
            "sip" => named.unwrap_or(Ok(usual)).ok()?,
            _ => return None,
        };
        Self::parse(host_and_port, transport)
    }
}

impl SipConfig {
    pub fn listen(&self, side: Side) -> SocketAddr {
        match side {
            Side::Local => self.local,
            Side::Partner => self.partner,
        }
    }

    pub fn listen_tls(&self, side: Side) -> Option<SocketAddr> {
        match side {
            Side::Local => self.tls.as_ref()?.local,
            Side::Partner => self.tls.as_ref()?.partner,
        }
    }

    pub fn participating_address(&self) -> Result<SipAddress, Invalid> {
        let why = "not a SIP URI with an address, such as \"sip:participating@192.0.2.7:5060\"";
        SipAddress::of_uri(&self.participating, Transport::Udp)
            .ok_or_else(|| Invalid::new("participating", why))
    }

    pub(super) fn check(&self, profiles: &Profiles) -> Result<(), Invalid> {
        uri::check("identity", &self.identity)?;
        uri::check("participating", &self.participating)?;
        self.check_reach(&self.participating_address()?, Side::Local, "participating")?;
        let are_apart = self.local != self.partner || self.local.port() == 0;
        Invalid::unless(
            are_apart,
            "partner",
            "must differ from `local`: who may ask what depends on the side",
        )?;
        Invalid::unless_within("session_seconds", Some(self.session_seconds), 90..=86_400)?;
        Invalid::unless_within("max_megabytes", Some(self.max_megabytes), 1..=65_536)?;
        Invalid::unless(
            self.partners.len() <= MAX_PARTNERS,
            "partners",
            "there may be 1000 at most",
        )?;
        for (name, partner) in &self.partners {
            self.check_partner(name, partner, profiles)
                .map_err(|invalid| invalid.within(format_args!("partners.{name}")))?;
        }
        Ok(())
    }

    fn check_partner(
        &self,
        name: &str,
        partner: &PartnerConfig,
        profiles: &Profiles,
    ) -> Result<(), Invalid> {
        Invalid::unless_text("", Some(name), 64)?;
        uri::check("identity", &partner.identity)?;
        self.check_reach(&partner.sip_address()?, Side::Partner, "address")?;
        let is_secure = partner.transport == Transport::Tls;
        Invalid::unless(
            is_secure || partner.tls_name.is_none(),
            "tls_name",
            "needs `transport = \"tls\"`",
        )?;
        Invalid::unless_text("username", partner.username.as_deref(), 255)?;
        let are_both_or_neither = partner.username.is_some() == partner.password_file.is_some();
        Invalid::unless(
            are_both_or_neither,
            "username",
            "goes together with `password_file`",
        )?;
        partner.controller_leg(name, profiles, false)?;
        partner
            .hosted_leg(name, &partner.identity, profiles)
            .map(drop)
    }

    fn check_reach(&self, address: &SipAddress, side: Side, field: &str) -> Result<(), Invalid> {
        let listen = match address.transport {
            Transport::Tls => self.listen_tls(side),
            Transport::Udp | Transport::Tcp => Some(self.listen(side)),
        };
        let Some(listen) = listen else {
            return Err(Invalid::new(
                field,
                format_args!("TLS needs `[sip.tls]`, with its key `{side}`"),
            ));
        };
        let Ok(ip) = address.host.parse::<IpAddr>() else {
            return Ok(());
        };
        let can_reach =
            ip.is_ipv4() == listen.is_ipv4() && (ip.is_loopback() || !listen.ip().is_loopback());
        Invalid::unless(
            can_reach,
            field,
            format_args!("{ip} cannot be reached from {}", listen.ip()),
        )
    }

    pub(super) fn paths_mut(&mut self) -> Vec<&mut PathBuf> {
        let mut paths = Vec::new();
        if let Some(tls) = &mut self.tls {
            paths.extend([&mut tls.certificate, &mut tls.key, &mut tls.ca]);
        }
        paths.extend(
            self.partners
                .values_mut()
                .filter_map(|partner| partner.password_file.as_mut()),
        );
        paths
    }
}

impl PartnerConfig {
    pub fn sip_address(&self) -> Result<SipAddress, Invalid> {
        let why = "not a host with or without a port, such as \"192.0.2.7:5060\" or \"sip.county.example\"";
        SipAddress::parse(self.address.trim(), self.transport)
            .ok_or_else(|| Invalid::new("address", why))
    }

    /// The leg towards its floor control server. To that, a client is one user, so ours have to take turns.
    pub fn controller_leg(
        &self,
        name: &str,
        profiles: &Profiles,
        as_client: bool,
    ) -> Result<LegSetup, Invalid> {
        let mut body = LegBody {
            aggregate: as_client.then_some(true),
            ..self.leg_keys(name)
        };
        profiles.apply(&mut body, LegKind::Controller)?;
        if !as_client {
            // SIP tells the partner of no member, so only the request can say who is to be shown as the talker.
            body.send_user_id.get_or_insert(true);
        }
        LegSetup::parse(&body, LegKind::Controller, None)
    }

    /// The leg towards its relay, whose group has joined one of ours.
    pub fn hosted_leg(
        &self,
        name: &str,
        their_group: &str,
        profiles: &Profiles,
    ) -> Result<LegSetup, Invalid> {
        let mut body = LegBody {
            // With the partner's name in front, it cannot take the place of a member or of another's group.
            id: Some(format!("{name}/{their_group}").into()),
            user: Some(their_group.into()),
            side: Some(Side::Partner),
            ..self.leg_keys(name)
        };
        profiles.apply(&mut body, LegKind::Participant)?;
        LegSetup::parse(&body, LegKind::Participant, None)
    }

    fn leg_keys(&self, name: &str) -> LegBody {
        LegBody {
            partner: Some(name.into()),
            profile: self.profile.as_deref().map(Into::into),
            srtcp: self.srtcp.clone(),
            srtcp_next: self.srtcp_next.clone(),
            ..LegBody::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_read_from_a_uri_with_its_port_and_transport() {
        for (uri, wanted) in [
            ("sip:a@192.0.2.7", Some("192.0.2.7 5060 UDP")),
            (
                "SIP:Core.Example:5080;lr;Transport=TCP",
                Some("core.example 5080 TCP"),
            ),
            ("sips:a;b@[2001:DB8::7]", Some("2001:db8::7 5061 TLS")),
            ("sip:[::1]:9?x=y", Some("::1 9 UDP")),
            ("sip:a@b;transport=ws", None),
            ("sip:a@b:0", None),
            ("sip:a@::1", None),
            ("tel:112", None),
        ] {
            let address = SipAddress::of_uri(uri, Transport::Udp);
            let found = address.map(|it| format!("{} {} {}", it.host, it.port, it.transport));
            assert_eq!(found.as_deref(), wanted, "{uri}");
        }
    }
}
