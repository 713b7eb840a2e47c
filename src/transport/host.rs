//! The limits of this machine that are too low for the configuration.

use std::fs;
use std::net::IpAddr;

use ipnet::IpNet;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::SockaddrStorage;
use rlimit::Resource;
use socket2::{Domain, Socket, Type};
use strum::VariantArray;
use tracing::warn;

use super::ports::{RECEIVE_BUFFER, SEND_BUFFER, size_buffers};
use crate::config::{Config, Side};

/// Descriptors for all but the calls: HTTP connections, the workers' own, files.
const SPARE_DESCRIPTORS: u64 = 1200;
const SIP_DESCRIPTORS: u64 = 1100;
/// No link is taken to have more peers. `deploy/sysctl.conf` has the same number.
const MOST_NEIGHBOURS: u64 = 65_536;
/// What forwarding in the kernel needs, by their numbers in <linux/capability.h>.
const CAP_NET_ADMIN: u32 = 12;
const CAP_SYS_ADMIN: u32 = 21;
const CAP_BPF: u32 = 39;

#[derive(Debug, PartialEq)]
pub enum Shortfall {
    Sysctl {
        fault: &'static str,
        name: String,
        has: u64,
        wanted: u64,
        risk: &'static str,
    },
    Descriptors {
        limit: u64,
        needed: u64,
    },
    Capability(&'static str),
}

const FEW_DESCRIPTORS: &str =
    "the port ranges need more file descriptors than the hard limit allows";
const DESCRIPTOR_SETTING: &str = "LimitNOFILE or `ulimit -Hn`";
const NO_CAPABILITY: &str = "kernel.forwarding lacks a capability";
const CAPABILITY_SETTING: &str = "AmbientCapabilities, as in kernel.conf";

impl Shortfall {
    pub fn log(&self) {
        match self {
            Self::Sysctl {
                fault,
                name,
                has,
                wanted,
                risk,
            } => warn!(sysctl = name, has, wanted, risk, "{fault}"),
            Self::Descriptors { limit, needed } => warn!(
                limit,
                needed,
                setting = DESCRIPTOR_SETTING,
                "{FEW_DESCRIPTORS}"
            ),
            Self::Capability(name) => warn!(
                capability = name,
                setting = CAPABILITY_SETTING,
                "{NO_CAPABILITY}"
            ),
        }
    }
}

impl std::fmt::Display for Shortfall {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Sysctl {
                fault,
                name,
                has,
                wanted,
                risk,
            } => write!(f, "{fault}, so {risk}: raise {name} from {has} to {wanted}"),
            Self::Descriptors { limit, needed } => write!(
                f,
                "{FEW_DESCRIPTORS}: raise {DESCRIPTOR_SETTING} from {limit} to {needed}"
            ),
            Self::Capability(name) => {
                write!(f, "{NO_CAPABILITY}: add {name} to {CAPABILITY_SETTING}")
            }
        }
    }
}

/// As this process finds them. What cannot be read, as in a container, counts as enough.
pub fn shortfalls(config: &Config) -> Vec<Shortfall> {
    let mut found = buffers();
    let read_sysctl = |name: &str| {
        let text = fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/"))).ok()?;
        text.trim().parse().ok()
    };
    found.extend(neighbours(config, &subnets(), read_sysctl));
    found.extend(descriptors(config));
    if config.kernel.forwarding {
        found.extend(capabilities(
            &fs::read_to_string("/proc/self/status").unwrap_or_default(),
        ));
    }
    found
}

fn buffers() -> Vec<Shortfall> {
    let sizes = Socket::new(Domain::UNIX, Type::DGRAM, None).and_then(|socket| {
        size_buffers(&socket)?;
        Ok([socket.send_buffer_size()?, socket.recv_buffer_size()?])
    });
    let wanted = [
        (
            "net.core.wmem_max",
            SEND_BUFFER,
            "listeners who are absent from the LAN can cost the others speech",
        ),
        (
            "net.core.rmem_max",
            RECEIVE_BUFFER,
            "a burst from one leg can crowd out the others",
        ),
    ];
    let mut found = Vec::new();
    for (doubled, (name, wanted, risk)) in sizes.into_iter().flatten().zip(wanted) {
        if doubled / 2 < wanted {
            found.push(Shortfall::Sysctl {
                fault: "socket buffers are too small",
                name: name.into(),
                has: doubled as u64 / 2,
                wanted: wanted as u64,
                risk,
            });
        }
    }
    found
}

/// Those that this machine is on, but for loopback.
fn subnets() -> Vec<IpNet> {
    let ip = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip()));
        v4.or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    };
    let mut subnets = Vec::new();
    for entry in getifaddrs().into_iter().flatten() {
        if let Some((address, mask)) = entry.address.and_then(ip).zip(entry.netmask.and_then(ip))
            && !address.is_loopback()
            && let Ok(subnet) = IpNet::with_netmask(address, mask)
            && !subnets.contains(&subnet.trunc())
        {
            subnets.push(subnet.trunc());
        }
    }
    subnets
}

/// Each peer on a side's own subnet takes an entry, in one table for each IP version.
fn neighbours(
    config: &Config,
    subnets: &[IpNet],
    read_sysctl: impl Fn(&str) -> Option<u64>,
) -> Vec<Shortfall> {
    let legs = u64::from(config.limits.calls) * u64::from(config.limits.participants);
    let is_served = |subnet: &IpNet| {
        Side::VARIANTS
            .iter()
            .any(|&side| subnet.contains(&config.side(side).reached_at()))
    };
    let mut found = Vec::new();
    for (version, bits) in [("ipv4", 32), ("ipv6", 128)] {
        let mut hosts = 0;
        for subnet in subnets {
            if subnet.max_prefix_len() == bits && is_served(subnet) {
                hosts += 1_u64 << (bits - subnet.prefix_len()).min(32);
            }
        }
        let (name, wanted) = (
            format!("net.{version}.neigh.default.gc_thresh3"),
            hosts.min(legs).min(MOST_NEIGHBOURS),
        );
        if let Some(has) = read_sysctl(&name).filter(|&has| has < wanted) {
            found.push(Shortfall::Sysctl {
                fault: "the neighbour table is too small",
                name,
                has,
                wanted,
                risk: "further listeners on the link hear nothing",
            });
        }
    }
    found
}

fn descriptors(config: &Config) -> Option<Shortfall> {
    let sets: usize = Side::VARIANTS
        .iter()
        .map(|&side| config.ports(side).sets().count())
        .sum();
    let needed =
        3 * sets as u64 + SPARE_DESCRIPTORS + config.sip.as_ref().map_or(0, |_| SIP_DESCRIPTORS);
    let (_, limit) = Resource::NOFILE.get().ok()?;
    (limit < needed).then_some(Shortfall::Descriptors { limit, needed })
}

/// `status` is the text of /proc/self/status.
fn capabilities(status: &str) -> Vec<Shortfall> {
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let Some(effective) = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
    else {
        return Vec::new();
    };
    let mut found = Vec::new();
    for (name, number) in [("CAP_BPF", CAP_BPF), ("CAP_NET_ADMIN", CAP_NET_ADMIN)] {
        // Linux takes CAP_SYS_ADMIN for either.
        if effective & (1 << number | 1 << CAP_SYS_ADMIN) == 0 {
            found.push(Shortfall::Capability(name));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_neighbour_table_is_measured_against_the_sides_subnets_and_the_limits() {
        let wanted = |address: &str, subnet: &str, limits: &str| {
            let toml = format!("[local]\naddress = '{address}'\n[limits]\n{limits}");
            let config = Config::parse(&toml, None).unwrap();
            let found = neighbours(&config, &[subnet.parse().unwrap()], |_| Some(1024));
            found
                .iter()
                .map(|it| it.to_string().split_once("raise ").unwrap().1.to_owned())
                .collect::<String>()
        };
        let raise =
            |version, to| format!("net.{version}.neigh.default.gc_thresh3 from 1024 to {to}");
        assert_eq!(wanted("10.0.0.1", "10.0.0.0/24", ""), "");
        assert_eq!(wanted("10.0.0.1", "10.1.0.0/16", ""), "");
        assert_eq!(wanted("10.0.0.1", "10.0.0.0/20", ""), raise("ipv4", 4096));
        assert_eq!(
            wanted("10.0.0.1", "10.0.0.0/8", "calls = 20\nparticipants = 100"),
            raise("ipv4", 2000)
        );
        assert_eq!(
            wanted("2001:db8::1", "2001:db8::/64", ""),
            raise("ipv6", MOST_NEIGHBOURS)
        );
        for version in ["ipv4", "ipv6"] {
            let packaged = format!("net.{version}.neigh.default.gc_thresh3 = {MOST_NEIGHBOURS}");
            assert!(include_str!("../../deploy/sysctl.conf").contains(&packaged));
        }
    }
}
