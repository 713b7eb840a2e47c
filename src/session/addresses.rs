//! A peer's three addresses: for floor control, for speech and for the speech's RTCP.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// A node holds a hundred thousand of these, and nearly all are three ports of one host.
#[derive(Clone, Debug, PartialEq)]
pub struct Addresses(Packed);

#[derive(Clone, Debug, PartialEq)]
enum Packed {
    /// A port of 0 stands for an address that was not given.
    OneHost {
        ip: Ipv4Addr,
        ports: [u16; 3],
    },
    Any(Box<[Option<SocketAddr>; 3]>),
}

impl Default for Addresses {
    fn default() -> Self {
        Self::new([None; 3])
    }
}

impl Addresses {
    pub fn new(given: [Option<SocketAddr>; 3]) -> Self {
        let (mut host, mut ports) = (None, [0; 3]);
        for (address, port) in given.iter().zip(&mut ports) {
            match address {
                None => {}
                Some(SocketAddr::V4(address))
                    if address.port() != 0 && host.is_none_or(|ip| ip == *address.ip()) =>
                {
                    host = Some(*address.ip());
                    *port = address.port();
                }
                Some(_) => return Self(Packed::Any(Box::new(given))),
            }
        }
        let ip = host.unwrap_or(Ipv4Addr::UNSPECIFIED);
        Self(Packed::OneHost { ip, ports })
    }

    /// Exactly as they were given.
    pub fn given(&self) -> [Option<SocketAddr>; 3] {
        match &self.0 {
            Packed::OneHost { ip, ports } => {
                ports.map(|port| (port != 0).then_some(SocketAddr::from((*ip, port))))
            }
            Packed::Any(given) => **given,
        }
    }

    pub fn floor(&self) -> Option<SocketAddr> {
        self.given()[0]
    }

    /// Where packets go. RTCP is on the port after the speech's unless it was given.
    pub fn in_full(&self) -> [Option<SocketAddr>; 3] {
        let [floor, media, rtcp] = self.given();
        let rtcp = rtcp.or_else(|| next_port(media?));
        [floor, media, rtcp].map(|address| address.map(canonical))
    }
}

fn next_port(mut address: SocketAddr) -> Option<SocketAddr> {
    address.set_port(address.port().checked_add(1)?);
    Some(address)
}

/// An IPv4 address that is written as an IPv6 one is an IPv4 address.
fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        IpAddr::V6(_) => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_addresses_come_back_as_they_were_given() {
        for given in [
            ["", "", ""],
            ["192.0.2.1:5", "192.0.2.1:6", ""],
            ["192.0.2.1:5", "192.0.2.2:6", "192.0.2.1:7"],
            ["", "192.0.2.1:0", ""],
            ["[2001:db8::1]:5", "[2001:db8::1]:6", "[2001:db8::1]:6"],
        ] {
            let given = given.map(|address| address.parse().ok());
            assert_eq!(Addresses::new(given).given(), given);
        }
    }
}
