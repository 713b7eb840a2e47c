//! Keeps what goes to multicast bearers on the interface that has their side's address.
//!
//! A socket remembers that interface by its index. But a standby opens its sockets before it has the address, and a
//! link that is made again has another index.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, setsockopt,
    socket, sockopt,
};
use nix::sys::time::TimeVal;
use prometheus::IntGauge;
use socket2::SockRef;
use strum::VariantArray;
use tracing::{info, warn};

use super::ports::Ports;
use super::remote::Plane;

/// Its index is the same in every network namespace.
const LOOPBACK: u32 = 1;

/// The sets of ports on one side that send to a multicast address.
#[derive(Debug)]
pub struct Bearers {
    /// By their media ports. It is `None` until the first set starts the thread.
    sets: Mutex<Option<HashMap<u16, Weak<Ports>>>>,
    without_interface: IntGauge,
    /// The side's address moves between the nodes of a pair, so it is no fault to lack it.
    floats: bool,
}

impl Bearers {
    pub fn new(without_interface: IntGauge, floats: bool) -> Arc<Self> {
        Arc::new(Self {
            sets: Mutex::default(),
            without_interface,
            floats,
        })
    }

    pub fn add(self: &Arc<Self>, ports: &Arc<Ports>) -> io::Result<()> {
        let mut sets = self.sets();
        if sets.is_none() {
            let (changes, bearers) = (address_changes()?, Arc::downgrade(self));
            std::thread::Builder::new()
                .name("bearers".into())
                .spawn(move || follow(&changes, &bearers))?;
        }
        let sets = sets.get_or_insert_default();
        self.point(ports, &mut None)?;
        sets.insert(ports.media, Arc::downgrade(ports));
        Ok(())
    }

    /// `interfaces` is filled when it is first needed, since listing them is slow.
    fn point(
        &self,
        ports: &Ports,
        interfaces: &mut Option<HashMap<Ipv6Addr, u32>>,
    ) -> io::Result<()> {
        for &plane in Plane::VARIANTS {
            let socket = SockRef::from(ports.socket(plane));
            let outcome = match ports.own_address() {
                IpAddr::V4(own) => socket.set_multicast_if_v4(&own),
                IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ok(()),
                IpAddr::V6(own) => {
                    if interfaces.is_none() {
                        *interfaces = Some(ipv6_interfaces()?);
                    }
                    let index = interfaces.as_ref().and_then(|all| all.get(&own));
                    // With no index the routes would choose, and might choose the other side's link.
                    socket.set_multicast_if_v6(*index.unwrap_or(&LOOPBACK))?;
                    index
                        .map(drop)
                        .ok_or(io::Error::from_raw_os_error(libc::EADDRNOTAVAIL))
                }
            };
            match outcome {
                Err(cause) if self.floats && cause.kind() == io::ErrorKind::AddrNotAvailable => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    fn point_all(&self) {
        let (mut failures, mut last_failure, mut interfaces) = (0, None, None);
        let mut sets = self.sets();
        sets.get_or_insert_default().retain(|_, ports| {
            let Some(ports) = ports.upgrade() else {
                return false;
            };
            if let Err(cause) = self.point(&ports, &mut interfaces) {
                failures += 1;
                last_failure = Some((ports.own_address(), cause));
            }
            true
        });
        let had_failures = self.without_interface.get() > 0;
        self.without_interface.set(failures);
        match last_failure {
            Some((address, cause)) if !had_failures => {
                warn!(%address, %cause, "multicast bearers have no interface to leave by");
            }
            None if had_failures => info!("no multicast bearer lacks its interface any more"),
            _ => {}
        }
    }

    fn sets(&self) -> MutexGuard<'_, Option<HashMap<u16, Weak<Ports>>>> {
        self.sets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A socket on which the kernel reports each change in the machine's addresses.
pub fn address_changes() -> io::Result<OwnedFd> {
    let changes = socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    let groups = (libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR) as u32;
    bind(changes.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
    Ok(changes)
}

/// Runs until the bearers are dropped. After a failure it tries again each second, also to see calls end.
fn follow(changes: &OwnedFd, bearers: &Weak<Bearers>) {
    let _ = setsockopt(changes, sockopt::ReceiveTimeout, &TimeVal::new(1, 0));
    loop {
        // What it says does not matter, and any other error only means that some reports were lost.
        let is_quiet =
            recv(changes.as_raw_fd(), &mut [0; 64], MsgFlags::empty()) == Err(nix::Error::EAGAIN);
        let Some(bearers) = bearers.upgrade() else {
            return;
        };
        if !is_quiet || bearers.without_interface.get() > 0 {
            bearers.point_all();
        }
    }
}

/// The index of the interface that has each address.
fn ipv6_interfaces() -> io::Result<HashMap<Ipv6Addr, u32>> {
    let mut interfaces = HashMap::new();
    for entry in getifaddrs()? {
        if let Some(address) = entry
            .address
            .as_ref()
            .and_then(|address| address.as_sockaddr_in6())
            && let Ok(index) = if_nametoindex(entry.interface_name.as_str())
        {
            interfaces.entry(address.ip()).or_insert(index);
        }
    }
    Ok(interfaces)
}
