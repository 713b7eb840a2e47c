//! Whether this machine holds the node's addresses.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{MsgFlags, recv};
use prometheus::IntGauge;
use tokio::sync::watch;

use crate::transport::multicast::address_changes;

/// Says whether the machine has all these addresses, from now on. The kernel reports each change by netlink.
///
/// Being able to bind one proves nothing, because `ip_nonlocal_bind` is usual where keepalived runs.
pub fn watch(addresses: Vec<IpAddr>, gauge: IntGauge) -> io::Result<watch::Receiver<bool>> {
    let changes = address_changes()?;
    let holds_all = move || {
        held_among(addresses.clone())
            .map(|held| held == addresses)
            .inspect(|&all| gauge.set(all.into()))
    };
    let (held, watcher) = watch::channel(holds_all()?);
    std::thread::Builder::new()
        .name("address".into())
        .spawn(move || {
            while !held.is_closed() {
                // What it says does not matter, and an error only means that some reports were lost.
                let _ = recv(changes.as_raw_fd(), &mut [0; 64], MsgFlags::empty());
                let now = loop {
                    match holds_all() {
                        Ok(now) => break now,
                        Err(_) => std::thread::sleep(std::time::Duration::from_millis(100)),
                    }
                };
                held.send_if_modified(|known| std::mem::replace(known, now) != now);
            }
        })?;
    Ok(watcher)
}

pub fn held_among(mut addresses: Vec<IpAddr>) -> io::Result<Vec<IpAddr>> {
    let own = getifaddrs()?.filter_map(|interface| {
        let address = interface.address?;
        let v4 = address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip()));
        v4.or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    });
    let own: Vec<IpAddr> = own.collect();
    addresses.retain(|address| address.is_loopback() || own.contains(address));
    Ok(addresses)
}
