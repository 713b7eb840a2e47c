//! The real sockets of the demo's users and of its link, and the capture of what passes them.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use strum::VariantArray;
use tokio::net::{TcpSocket, UdpSocket};
use tokio::sync::mpsc;

use super::cast::Actor::{self, Alice, Bob, Carol, City};
use super::cast::{Plane, Port};
use crate::tools::capture::writer::Writer;

pub struct Arrival {
    pub port: Port,
    pub datagram: Vec<u8>,
    from: SocketAddr,
}

pub struct Sockets {
    bound: HashMap<Port, (Arc<UdpSocket>, SocketAddr)>,
    /// The relay's port that each socket talks to, once that is known.
    targets: HashMap<Port, SocketAddr>,
    _closed: Vec<TcpSocket>,
    arrivals: mpsc::Receiver<Arrival>,
    capture: Option<Writer<File>>,
}

impl Sockets {
    pub async fn bind(capture: Option<File>) -> Result<Self> {
        let (inbox, arrivals) = mpsc::channel(1024);
        let (mut bound, mut closed) = (HashMap::<Port, (_, _)>::new(), Vec::new());
        for &actor in Actor::VARIANTS {
            for plane in [Plane::Sip, Plane::Floor, Plane::Media] {
                // The city's users share one SIP socket, which is their participating function.
                if plane == Plane::Sip && matches!(actor, Bob | Carol) {
                    bound.insert((actor, plane), bound[&(Alice, plane)].clone());
                    continue;
                }
                let (udp, tcp) = bind_with_tcp_closed().await?;
                let (address, udp) = (udp.local_addr()?, Arc::new(udp));
                tokio::spawn(listen((actor, plane), udp.clone(), inbox.clone()));
                bound.insert((actor, plane), (udp, address));
                closed.push(tcp);
            }
        }
        Ok(Self {
            bound,
            targets: HashMap::new(),
            _closed: closed,
            arrivals,
            capture: capture.map(Writer::new).transpose()?,
        })
    }

    pub fn address(&self, port: Port) -> SocketAddr {
        self.bound[&port].1
    }

    pub fn aim(&mut self, port: Port, relay_port: u16) {
        self.targets
            .insert(port, (Ipv4Addr::LOCALHOST, relay_port).into());
    }

    pub fn target(&self, port: Port) -> Result<SocketAddr> {
        let target = self.targets.get(&port).copied();
        target.with_context(|| format!("no relay has named a port for {port:?}"))
    }

    pub async fn next(&mut self) -> Option<Arrival> {
        self.arrivals.recv().await
    }

    pub async fn send(&mut self, port: Port, datagram: &[u8]) -> Result<()> {
        let target = self.target(port)?;
        self.capture(port, self.address(port), target, datagram)?;
        self.bound[&port].0.send_to(datagram, target).await?;
        Ok(())
    }

    pub fn record(&mut self, arrival: &Arrival) -> Result<()> {
        let to = self.address(arrival.port);
        self.capture(arrival.port, arrival.from, to, &arrival.datagram)
    }

    pub fn flush_capture(&mut self) -> io::Result<()> {
        self.capture.as_mut().map_or(Ok(()), Writer::flush)
    }

    /// The capture holds what a tap beside the city's relay would see.
    fn capture(
        &mut self,
        (actor, _): Port,
        from: SocketAddr,
        to: SocketAddr,
        datagram: &[u8],
    ) -> Result<()> {
        if let Some(capture) = &mut self.capture
            && actor.peer() == City
        {
            capture.write(SystemTime::UNIX_EPOCH.elapsed()?, from, to, datagram)?;
        }
        Ok(())
    }
}

/// A relay tries TCP first for a long SIP request, and UDP when that is refused. Holding the TCP port without
/// listening on it makes sure of the refusal, and that no other program gets the request.
async fn bind_with_tcp_closed() -> io::Result<(UdpSocket, TcpSocket)> {
    let mut tries_left = 16;
    loop {
        let tcp = TcpSocket::new_v4()?;
        tcp.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        match UdpSocket::bind(tcp.local_addr()?).await {
            Ok(udp) => return Ok((udp, tcp)),
            Err(_) if tries_left > 0 => tries_left -= 1,
            Err(cause) => return Err(cause),
        }
    }
}

async fn listen(port: Port, socket: Arc<UdpSocket>, inbox: mpsc::Sender<Arrival>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        let datagram = buffer[..length].to_vec();
        if inbox
            .send(Arrival {
                port,
                datagram,
                from,
            })
            .await
            .is_err()
        {
            return;
        }
    }
}
