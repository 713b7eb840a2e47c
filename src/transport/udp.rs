//! Batched UDP: `recvmmsg` and `sendmmsg`, with no allocation.
//!
//! It calls libc itself because the safe wrappers do not fit: nix's `sendmmsg` does not say which datagram failed.
#![allow(unsafe_code)]

use std::io;
use std::mem::{offset_of, size_of, zeroed};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;
use std::ptr;
use std::time::{Duration, SystemTime};

use arrayvec::ArrayVec;
use nix::sys::socket::{setsockopt, sockopt};

use crate::wire::MAX_DATAGRAM;

/// The most datagrams that one system call receives.
pub const RECEIVE_BATCH: usize = 16;
const SEND_BATCH: usize = 64;

/// Has the kernel report, with each datagram, when it arrived and how many the socket has dropped.
pub fn ask_for_details(socket: &UdpSocket) -> io::Result<()> {
    setsockopt(socket, sockopt::ReceiveTimestampns, &true)?;
    Ok(setsockopt(socket, sockopt::RxqOvfl, &1)?)
}

/// Spares the kernel choosing an identification for each IPv4 packet, which is about 2% of the cost of sending it. Only
/// a packet that may be fragmented needs one, so [`send`] undoes this for a socket when a datagram is too long.
pub fn forgo_fragments(socket: &UdpSocket) -> io::Result<()> {
    if socket.local_addr()?.is_ipv4() {
        discover_mtu(socket, libc::IP_PMTUDISC_DO)
    } else {
        Ok(())
    }
}

fn discover_mtu(socket: &impl AsRawFd, mode: libc::c_int) -> io::Result<()> {
    let (value, length) = ((&raw const mode).cast(), size_of_val(&mode) as _);
    // SAFETY: the option is an integer, and the pointer and the length are those of one that outlives the call.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            value,
            length,
        )
    };
    if result == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Room for an address of either family.
#[derive(Clone, Copy)]
#[repr(C)]
union Address {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl Address {
    // SAFETY: both variants are plain integers, for which zero is valid.
    const ZERO: Self = unsafe { zeroed() };

    fn new(address: SocketAddr) -> Self {
        let mut raw = Self::ZERO;
        match address {
            SocketAddr::V4(v4) => {
                let sin_addr = libc::in_addr {
                    s_addr: v4.ip().to_bits().to_be(),
                };
                raw.v4 = libc::sockaddr_in {
                    sin_family: libc::AF_INET as _,
                    sin_port: v4.port().to_be(),
                    sin_addr,
                    sin_zero: [0; 8],
                };
            }
            SocketAddr::V6(v6) => {
                raw.v6 = libc::sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as _,
                    sin6_port: v6.port().to_be(),
                    sin6_flowinfo: 0,
                    sin6_addr: libc::in6_addr {
                        s6_addr: v6.ip().octets(),
                    },
                    sin6_scope_id: v6.scope_id(),
                };
            }
        }
        raw
    }

    fn get(&self) -> SocketAddr {
        // SAFETY: every `Address` starts as `ZERO`, so all its bytes are initialised, and any bytes are valid for both.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        if i32::from(v4.sin_family) == libc::AF_INET {
            (
                Ipv4Addr::from_bits(u32::from_be(v4.sin_addr.s_addr)),
                u16::from_be(v4.sin_port),
            )
                .into()
        } else {
            SocketAddrV6::new(
                v6.sin6_addr.s6_addr.into(),
                u16::from_be(v6.sin6_port),
                0,
                v6.sin6_scope_id,
            )
            .into()
        }
    }
}

fn header(address: *mut Address, payload: *mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: it holds only integers and pointers, for which zero is valid.
    let mut header: libc::mmsghdr = unsafe { zeroed() };
    header.msg_hdr.msg_name = address.cast();
    header.msg_hdr.msg_namelen = size_of::<Address>() as _;
    header.msg_hdr.msg_iov = payload;
    header.msg_hdr.msg_iovlen = 1;
    header
}

/// One datagram that was received.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub from: SocketAddr,
    /// When the kernel took it in.
    pub at: Option<SystemTime>,
    /// How many datagrams the socket has dropped so far, if any.
    pub kernel_drops: Option<u32>,
    /// `None` if it was longer than [`MAX_DATAGRAM`].
    length: Option<usize>,
}

#[repr(C)]
struct Slot {
    /// Room for a timestamp and a count of drops, aligned for `cmsghdr`.
    control: [u64; 8],
    address: Address,
    payload: [u8; MAX_DATAGRAM],
}

/// Buffers to receive into, used again for every batch.
pub struct Inbox {
    slots: Box<[Slot]>,
    arrivals: ArrayVec<Arrival, RECEIVE_BATCH>,
}

impl Inbox {
    pub fn new() -> Self {
        let slot = |_| Slot {
            control: [0; 8],
            address: Address::ZERO,
            payload: [0; MAX_DATAGRAM],
        };
        Self {
            slots: (0..RECEIVE_BATCH).map(slot).collect(),
            arrivals: ArrayVec::new(),
        }
    }

    /// Takes up to `most` waiting datagrams, and says how many there were. It never blocks.
    pub fn receive(&mut self, socket: &impl AsRawFd, most: usize) -> io::Result<usize> {
        self.arrivals.clear();
        let mut payloads = [libc::iovec {
            iov_base: ptr::null_mut(),
            iov_len: MAX_DATAGRAM,
        }; RECEIVE_BATCH];
        let mut headers = ArrayVec::<libc::mmsghdr, RECEIVE_BATCH>::new();
        for (slot, payload) in self.slots.iter_mut().zip(&mut payloads).take(most) {
            payload.iov_base = (&raw mut slot.payload).cast();
            let mut header = header(&raw mut slot.address, payload);
            header.msg_hdr.msg_control = (&raw mut slot.control).cast();
            header.msg_hdr.msg_controllen = size_of_val(&slot.control) as _;
            headers.push(header);
        }
        // SAFETY: each header points at buffers of the sizes it states, which outlive the call and are not in use.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                headers.as_mut_ptr(),
                headers.len() as _,
                libc::MSG_DONTWAIT as _,
                ptr::null_mut(),
            )
        };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        for (index, header) in headers[..count].iter().enumerate() {
            let (at, kernel_drops) = details(&header.msg_hdr);
            let length = (header.msg_hdr.msg_flags & libc::MSG_TRUNC == 0)
                .then_some(header.msg_len as usize);
            self.arrivals.push(Arrival {
                from: self.slots[index].address.get(),
                at,
                kernel_drops,
                length,
            });
        }
        Ok(count)
    }

    /// The last batch. A datagram that was too long has no payload.
    pub fn iter(&self) -> impl Iterator<Item = (&Arrival, Option<&[u8]>)> {
        let slots = self.arrivals.iter().zip(&self.slots);
        slots.map(|(arrival, slot)| {
            (
                arrival,
                arrival.length.map(|length| &slot.payload[..length]),
            )
        })
    }
}

/// Reads the control messages of a header that the kernel has just filled in.
fn details(header: &libc::msghdr) -> (Option<SystemTime>, Option<u32>) {
    let (mut at, mut drops) = (None, None);
    // SAFETY: the kernel wrote whole control messages into the header's buffer, which is aligned and still alive. The
    // macros stay inside it, and each level and type fixes the type of its data.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while !next.is_null() {
            let data = libc::CMSG_DATA(next);
            match ((*next).cmsg_level, (*next).cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = data.cast::<libc::timespec>().read_unaligned();
                    at = SystemTime::UNIX_EPOCH
                        .checked_add(Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
                }
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                    drops = Some(data.cast::<u32>().read_unaligned())
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
    (at, drops)
}

/// The control message that has a socket on the wildcard address send from a certain one.
#[repr(C)]
pub struct Source {
    header: libc::cmsghdr,
    /// An `in_pktinfo` or an `in6_pktinfo`, with no interface.
    info: [u8; size_of::<libc::in6_pktinfo>()],
}

impl Source {
    pub fn new(address: IpAddr) -> Self {
        // SAFETY: it holds only integers, for which zero is valid.
        let mut source: Self = unsafe { zeroed() };
        let (level, kind, length) = match address {
            IpAddr::V4(v4) => {
                source.info[offset_of!(libc::in_pktinfo, ipi_spec_dst)..][..4]
                    .copy_from_slice(&v4.octets());
                (
                    libc::IPPROTO_IP,
                    libc::IP_PKTINFO,
                    size_of::<libc::in_pktinfo>(),
                )
            }
            IpAddr::V6(v6) => {
                source.info[offset_of!(libc::in6_pktinfo, ipi6_addr)..][..16]
                    .copy_from_slice(&v6.octets());
                (
                    libc::IPPROTO_IPV6,
                    libc::IPV6_PKTINFO,
                    size_of::<libc::in6_pktinfo>(),
                )
            }
        };
        (source.header.cmsg_level, source.header.cmsg_type) = (level, kind);
        source.header.cmsg_len = (offset_of!(Self, info) + length) as _;
        source
    }

    fn apply_to(&self, header: &mut libc::mmsghdr) {
        header.msg_hdr.msg_control = ptr::from_ref(self).cast_mut().cast();
        header.msg_hdr.msg_controllen = self.header.cmsg_len as _;
    }
}

/// Sends each datagram, and says how many went. One that fails is reported with its index and stops no other.
pub fn send<'a>(
    socket: &impl AsRawFd,
    source: Option<&Source>,
    mut datagrams: impl Iterator<Item = (&'a [u8], SocketAddr)>,
    mut on_failure: impl FnMut(usize, SocketAddr, io::Error),
) -> usize {
    let (mut tried, mut sent) = (0, 0);
    loop {
        let mut batch = ArrayVec::<(Address, libc::iovec), SEND_BATCH>::new();
        batch.extend(datagrams.by_ref().take(SEND_BATCH).map(|(payload, to)| {
            (
                Address::new(to),
                libc::iovec {
                    iov_base: payload.as_ptr().cast_mut().cast(),
                    iov_len: payload.len(),
                },
            )
        }));
        let mut headers = ArrayVec::<libc::mmsghdr, SEND_BATCH>::new();
        headers.extend(
            batch
                .iter_mut()
                .map(|(address, payload)| header(address, payload)),
        );
        source.into_iter().for_each(|source| {
            headers
                .iter_mut()
                .for_each(|header| source.apply_to(header))
        });
        let mut done = 0;
        while let rest @ [_, ..] = &mut headers[done..] {
            // SAFETY: each header points into `batch`, from there at a payload that lives for 'a, and at `source`.
            let attempt = |headers: &mut [libc::mmsghdr]| unsafe { transmit(socket, headers) };
            let outcome = attempt(rest).or_else(|error| match error.raw_os_error() {
                Some(libc::EMSGSIZE) if discover_mtu(socket, libc::IP_PMTUDISC_WANT).is_ok() => {
                    attempt(rest)
                }
                // The machine has lost that address, or this peer cannot be reached from it.
                Some(libc::EINVAL | libc::ENETUNREACH) if source.is_some() => {
                    rest[0].msg_hdr.msg_controllen = 0;
                    attempt(rest)
                }
                _ => Err(error),
            });
            match outcome {
                Ok(count) => (done, sent) = (done + count, sent + count),
                Err(error) => {
                    on_failure(tried + done, batch[done].0.get(), error);
                    done += 1;
                }
            }
        }
        tried += done;
        if !batch.is_full() {
            return sent;
        }
    }
}

/// One system call. Says how many datagrams went, or why the first did not.
///
/// # Safety
/// Each header must point at a live address, at one `iovec` with a live payload, and at live control messages if it
/// has any. These are only read.
unsafe fn transmit(socket: &impl AsRawFd, headers: &mut [libc::mmsghdr]) -> io::Result<usize> {
    let (socket, flags) = (socket.as_raw_fd(), libc::MSG_DONTWAIT);
    // SAFETY: the caller vouches for every pointer.
    let count = unsafe {
        match headers {
            // The kernel has no headers to copy in, which saves 1 to 3% where a call has one listener.
            [libc::mmsghdr { msg_hdr: only, .. }] if only.msg_controllen == 0 => {
                let libc::iovec { iov_base, iov_len } = *only.msg_iov;
                let length = libc::sendto(
                    socket,
                    iov_base,
                    iov_len,
                    flags,
                    only.msg_name.cast(),
                    only.msg_namelen,
                );
                if length < 0 { -1 } else { 1 }
            }
            _ => libc::sendmmsg(socket, headers.as_mut_ptr(), headers.len() as _, flags as _),
        }
    };
    usize::try_from(count).map_err(|_| io::Error::last_os_error())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use nix::sched::{CloneFlags, unshare};

    use super::*;

    #[test]
    fn a_datagram_longer_than_the_link_takes_is_still_sent() {
        let in_a_namespace = || {
            let shrink = || {
                Command::new("ip")
                    .args(["link", "set", "lo", "up", "mtu", "1280"])
                    .status()
            };
            if unshare(CloneFlags::CLONE_NEWNET).is_err()
                || !shrink().is_ok_and(|status| status.success())
            {
                return eprintln!("skipped: a link with a small MTU needs root and iproute2");
            }
            for lengths in [&[3000][..], &[73, 3000, 73]] {
                let [sender, receiver] =
                    ["127.0.0.1:0"; 2].map(|host| UdpSocket::bind(host).unwrap());
                let (to, mut buffer) = (receiver.local_addr().unwrap(), [7; MAX_DATAGRAM]);
                forgo_fragments(&sender).unwrap();
                assert_eq!(
                    sender.send_to(&buffer, to).unwrap_err().raw_os_error(),
                    Some(libc::EMSGSIZE)
                );
                let datagrams = lengths.iter().map(|&length| (&buffer[..length], to));
                assert_eq!(
                    send(&sender, None, datagrams, |_, _, error| panic!("{error}")),
                    lengths.len()
                );
                lengths
                    .iter()
                    .for_each(|&length| assert_eq!(receiver.recv(&mut buffer).unwrap(), length));
            }
        };
        std::thread::spawn(in_a_namespace).join().unwrap();
    }

    #[test]
    fn one_datagram_that_fails_stops_no_other() {
        for host in ["127.0.0.1:0", "[::1]:0"] {
            let (sender, receiver) = (
                UdpSocket::bind(host).unwrap(),
                UdpSocket::bind(host).unwrap(),
            );
            ask_for_details(&receiver).unwrap();
            let good = receiver.local_addr().unwrap();
            let bad = SocketAddr::new(good.ip(), 0);
            let long = [7; MAX_DATAGRAM + 1];
            let datagrams = (0..100).map(|n| {
                (
                    if n == 0 { &long[..] } else { b"x" },
                    if n % 33 == 1 { bad } else { good },
                )
            });
            let mut failed = Vec::new();
            assert_eq!(
                send(&sender, None, datagrams, |index, to, _| failed
                    .push((index, to))),
                97
            );
            assert_eq!(failed, [(1, bad), (34, bad), (67, bad)]);
            assert_eq!(
                send(
                    &sender,
                    None,
                    [(&b"x"[..], bad)].into_iter(),
                    |index, to, _| failed.push((index, to))
                ),
                0
            );
            assert_eq!(failed[3..], [(0, bad)]);

            let (mut inbox, mut payloads) = (Inbox::new(), Vec::new());
            while payloads.len() < 97 {
                receiver.peek(&mut [0]).unwrap();
                inbox.receive(&receiver, RECEIVE_BATCH).unwrap();
                assert!(inbox.iter().all(|(arrival, _)| arrival.at.is_some()
                    && arrival.from == sender.local_addr().unwrap()));
                payloads.extend(inbox.iter().map(|(_, payload)| payload.map(<[u8]>::len)));
            }
            assert_eq!(payloads[..2], [None, Some(1)]);
        }
    }
}
