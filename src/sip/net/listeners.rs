//! Opening the SIP side's ports.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};
use strum::EnumCount;

use crate::config::{Config, Side, SipConfig, Transport};
use crate::sip::settings::OurAddresses;

/// It holds what a thousand members answer at once, as far as the host allows.
const BUFFER: usize = 8 << 20;

pub struct Listeners {
    pub(super) udp: [UdpSocket; Side::COUNT],
    pub(super) streams: Vec<(Side, Transport, TcpListener)>,
    pub ours: [OurAddresses; Side::COUNT],
}

impl Listeners {
    /// The node of a pair may not have its addresses yet.
    pub fn bind(config: &Config, sip: &SipConfig) -> Result<Self> {
        let (floats, mut streams) = (config.state.url.is_some(), Vec::new());
        let mut open = |side: Side| -> Result<(UdpSocket, OurAddresses)> {
            let address = sip.listen(side);
            let (udp, tcp) = bind_both(address, floats)
                .with_context(|| format!("sip.{side}: cannot listen on {address}"))?;
            streams.push((side, Transport::Tcp, tcp));
            let mut ours = OurAddresses {
                plain: advertised(config, side, udp.local_addr()?),
                tls: None,
            };
            if let Some(address) = sip.listen_tls(side) {
                let listener = listen(address, floats)
                    .with_context(|| format!("sip.tls.{side}: cannot listen on {address}"))?;
                ours.tls = Some(advertised(config, side, listener.local_addr()?));
                streams.push((side, Transport::Tls, listener));
            }
            Ok((udp, ours))
        };
        let (local, partner) = (open(Side::Local)?, open(Side::Partner)?);
        Ok(Self {
            udp: [local.0, partner.0],
            ours: [local.1, partner.1],
            streams,
        })
    }
}

/// A listener on the side's own address, or on all addresses, is reached as the side's media ports are.
fn advertised(config: &Config, side: Side, mut bound: SocketAddr) -> SocketAddr {
    let side = config.side(side);
    if bound.ip().is_unspecified() || bound.ip() == side.address {
        bound.set_ip(side.advertised());
    }
    bound
}

/// With port 0 the system chooses one for TCP, which may be taken on UDP.
fn bind_both(address: SocketAddr, floats: bool) -> io::Result<(UdpSocket, TcpListener)> {
    let mut tries_left = if address.port() == 0 { 16 } else { 0 };
    loop {
        let (tcp, udp) = (
            listen(address, floats)?,
            socket(address, Type::DGRAM, floats)?,
        );
        udp.set_recv_buffer_size(BUFFER)?;
        udp.set_send_buffer_size(BUFFER)?;
        match udp.bind(&tcp.local_addr()?.into()) {
            Ok(()) => return Ok((udp.into(), tcp)),
            Err(_) if tries_left > 0 => tries_left -= 1,
            Err(cause) => return Err(cause),
        }
    }
}

fn listen(address: SocketAddr, floats: bool) -> io::Result<TcpListener> {
    let socket = socket(address, Type::STREAM, floats)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    Ok(socket.into())
}

fn socket(address: SocketAddr, kind: Type, floats: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv4() {
        socket.set_freebind_v4(floats)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_freebind_v6(floats)?;
    }
    Ok(socket)
}
