//! Receiving with the kernel's time of arrival, so that a delay does not depend on when the load gets round to reading.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;

const BATCH: usize = 32;
const LONGEST: usize = 256;
const RECEIVE_BUFFER: usize = 4 << 20;

/// The time on the clock that the kernel stamps datagrams with.
pub fn now() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn socket(host: &str) -> Result<UdpSocket> {
    let socket = UdpSocket::bind((host, 0)).context("cannot open a socket for the load")?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER)?;
    Ok(socket)
}

pub struct Datagram<'a> {
    pub payload: &'a [u8],
    pub from: SocketAddr,
    pub at: Duration,
}

pub struct Reader {
    headers: MultiHeaders<SockaddrIn>,
    buffers: Box<[[u8; LONGEST]; BATCH]>,
}

impl Reader {
    pub fn new() -> Self {
        let headers = MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(TimeSpec)));
        Self {
            headers,
            buffers: Box::new([[0; LONGEST]; BATCH]),
        }
    }

    /// Takes all that a socket holds. It never waits, so no relay ever pays for waking a listener.
    pub fn drain(&mut self, socket: &UdpSocket, mut take: impl FnMut(Datagram)) -> Result<()> {
        loop {
            let mut slices = self
                .buffers
                .each_mut()
                .map(|buffer| [IoSliceMut::new(buffer)]);
            let batch = match recvmmsg(
                socket.as_raw_fd(),
                &mut self.headers,
                &mut slices,
                MsgFlags::MSG_DONTWAIT,
                None,
            ) {
                Err(Errno::EAGAIN) => return Ok(()),
                batch => batch?,
            };
            let mut count = 0;
            for message in batch {
                let Some(ControlMessageOwned::ScmTimestampns(at)) = message.cmsgs()?.next() else {
                    anyhow::bail!("a datagram came without its time of arrival");
                };
                let from = message
                    .address
                    .context("a datagram came without its source")?
                    .into();
                take(Datagram {
                    payload: message.iovs().next().unwrap_or_default(),
                    from,
                    at: at.into(),
                });
                count += 1;
            }
            if count < BATCH {
                return Ok(());
            }
        }
    }
}
