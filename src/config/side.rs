//! One side of the relay: its address, its ports, and where its legs may point.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use serde::Deserialize;

use crate::session::{Invalid, LegBody, LegKind};

/// Expedited forwarding (RFC 3246), the class for speech.
const DEFAULT_DSCP: u8 = 46;
/// More routers than lie between a relay and its broadcast gateway.
const DEFAULT_MULTICAST_TTL: u8 = 32;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct SideConfig {
    pub address: IpAddr,
    /// The address that peers are given, where it is not `address`.
    pub advertise: Option<IpAddr>,
    pub ports: Option<PortRange>,
    /// Where legs may point. By default, anywhere.
    pub allow: Option<Vec<Network>>,
    pub dscp: u8,
    /// The TTL, or the hop limit, of what goes to a multicast bearer.
    pub multicast_ttl: u8,
}

impl Default for SideConfig {
    fn default() -> Self {
        Self {
            address: Ipv4Addr::LOCALHOST.into(),
            advertise: None,
            ports: None,
            allow: None,
            dscp: DEFAULT_DSCP,
            multicast_ttl: DEFAULT_MULTICAST_TTL,
        }
    }
}

impl SideConfig {
    pub fn advertised(&self) -> IpAddr {
        self.advertise.unwrap_or(self.address)
    }

    /// The address of this machine at which packets arrive, as far as the configuration tells.
    pub fn reached_at(&self) -> IpAddr {
        if self.address.is_unspecified() {
            self.advertised()
        } else {
            self.address
        }
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        Invalid::unless_within("dscp", Some(self.dscp), 0..=63)?;
        Invalid::unless_within("multicast_ttl", Some(self.multicast_ttl), 1..=255)?;
        Invalid::unless(
            !self.address.is_multicast(),
            "address",
            "must be an address of this machine",
        )?;
        let field = if self.advertise.is_some() {
            "advertise"
        } else {
            "address"
        };
        let why = format_args!(
            "peers cannot send to {}; set `advertise` to the address that they are to use",
            self.advertised()
        );
        Invalid::unless(!self.advertised().is_unspecified(), field, why)?;
        Invalid::unless(
            self.advertised().is_ipv4() == self.address.is_ipv4(),
            field,
            "must be of the IP version of `address`",
        )
    }

    /// Whether a leg with these addresses can be served on this side.
    pub(super) fn admit(
        &self,
        leg: &LegBody,
        kind: LegKind,
        exempt: &[IpAddr],
    ) -> Result<(), Invalid> {
        for (field, address) in LegBody::ADDRESS_KEYS
            .into_iter()
            .zip(leg.addresses().in_full())
            .chain([("control", leg.control)])
        {
            if let Some(why) = address.and_then(|address| self.objection(address, kind, exempt)) {
                return Err(Invalid::new(field, why));
            }
        }
        for (field, fixed) in leg
            .relay
            .iter()
            .flat_map(|relay| [("relay.floor", relay.floor), ("relay.media", relay.media)])
        {
            let is_ours = [self.address, self.advertised()].contains(&fixed.ip());
            Invalid::unless(
                is_ours,
                field,
                format_args!("must be on this side's address, {}", self.advertised()),
            )?;
        }
        Ok(())
    }

    /// Why a leg may not point here, if it may not. The `exempt` addresses need not be in `allow`.
    pub(super) fn objection(
        &self,
        address: SocketAddr,
        kind: LegKind,
        exempt: &[IpAddr],
    ) -> Option<String> {
        let ip = address.ip();
        let is_group = ip.is_multicast() && kind != LegKind::Bearer;
        if address.port() == 0 || ip.is_unspecified() || ip == Ipv4Addr::BROADCAST || is_group {
            Some(format!("{address} is not the address of one peer"))
        } else if ip.is_ipv4() != self.address.is_ipv4() {
            Some(format!(
                "{address} is not of the IP version of this side's address, {}",
                self.address
            ))
        } else if !exempt.contains(&ip)
            && self
                .allow
                .as_ref()
                .is_some_and(|allowed| !allowed.iter().any(|network| network.0.contains(&ip)))
        {
            Some(format!("{ip} is outside this side's `allow` networks"))
        } else if self.address.is_loopback() && !ip.is_loopback() {
            Some(format!(
                "{ip} cannot be reached from {}; give this side another `address`",
                self.address
            ))
        } else {
            None
        }
    }
}

/// A network, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(IpNet);

impl Network {
    pub fn contains(self, ip: IpAddr) -> bool {
        self.0.contains(&ip)
    }
}

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let network = text
            .trim()
            .parse()
            .or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| "not a network, such as \"192.0.2.0/24\"")
    }
}

/// UDP ports, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct PortRange {
    pub first: u16,
    pub last: u16,
}

impl PortRange {
    /// The media port and the floor port of each set of three in the range. RTCP is on the port after media.
    ///
    /// Media needs an even port, so two sets interlock in each six ports and none is wasted: M R F, F M R.
    pub fn sets(self) -> impl Iterator<Item = (u16, u16)> {
        let blocks = (u32::from(self.first).next_multiple_of(2)..=self.last.into()).step_by(6);
        let sets = blocks.flat_map(|base| [(base, base + 2), (base + 4, base + 3)]);
        let fits = move |&(media, floor): &(u32, u32)| floor.max(media + 1) <= self.last.into();
        sets.filter(fits)
            .map(|(media, floor)| (media as u16, floor as u16))
    }
}

impl TryFrom<String> for PortRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let port = |text: &str| text.trim().parse().ok().filter(|&port| port > 0);
        let range = text.split_once('-').and_then(|(first, last)| {
            Some(Self {
                first: port(first)?,
                last: port(last)?,
            })
        });
        let range = range.ok_or("not a range of ports from 1 to 65535, such as \"20000-25999\"")?;
        range
            .sets()
            .next()
            .map(|_| range)
            .ok_or("too small: one call needs an even port and the two after it")
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_holds_one_call_for_every_three_ports() {
        let sets = |text: &str| {
            PortRange::try_from(text.to_owned()).map(|range| range.sets().collect::<Vec<_>>())
        };
        assert_eq!(sets("20000-25999").unwrap().len(), 2000);
        assert_eq!(
            sets("99-108").unwrap(),
            [(100, 102), (104, 103), (106, 108)]
        );
        assert_eq!(
            sets("65530-65535").unwrap(),
            [(65530, 65532), (65534, 65533)]
        );
        assert!(
            ["101-103", "200-100", "0-9", "20000", "1-70000"]
                .into_iter()
                .all(|text| sets(text).is_err())
        );
    }
}
