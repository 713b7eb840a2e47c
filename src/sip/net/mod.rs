//! The SIP side's sockets (RFC 3261 section 18).

mod listeners;
mod stream;
mod tls;

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use sipx_sip::error::ParseError;
use sipx_sip::{Limits, Message, parse_datagram};
use strum::{EnumCount, VariantArray};
use tokio::io::ReadBuf;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{mpsc, watch};
use tokio::task::{Id, JoinSet};

pub use self::listeners::Listeners;
use self::stream::{Arrival, Connection, Ending, Opening};
pub use self::tls::Tls;
use super::directory::{Directory, Flow};
use super::settings::PeerId;
use super::transactions::Packet;
use crate::config::{Side, Transport};
use crate::metrics::SipDrop;

const MAX_CONNECTIONS: usize = 1024;
/// Of those, so many may be to or from one host, and so many from hosts that only a certificate could vouch for.
const MAX_FOR_ONE_HOST: usize = 256;
const MAX_FROM_UNKNOWN_HOSTS: usize = 128;

pub enum Event {
    /// With the peers that its source may speak for.
    Message(Flow, Vec<PeerId>, Box<Message>),
    Dropped(Flow, SipDrop, Option<String>),
    /// A connection has ended, or could not be made.
    Broken {
        flow: Flow,
        was_up: bool,
        fault: Option<(SipDrop, String)>,
    },
    Nothing,
}

pub struct Network {
    udp: [UdpSocket; Side::COUNT],
    listeners: Vec<(Side, Transport, TcpListener)>,
    tls: watch::Receiver<Option<Arc<Tls>>>,
    connections: HashMap<Flow, Connection>,
    tasks: JoinSet<Ending>,
    flows: HashMap<Id, Flow>,
    arrivals: (mpsc::Sender<Arrival>, mpsc::Receiver<Arrival>),
    buffer: Vec<u8>,
    /// The source that is looked at first next time, so that a flood on one cannot starve the others.
    turn: usize,
}

/// What has become ready.
enum Ready {
    Datagram(Side, SocketAddr, usize),
    Accepted(Flow, TcpStream),
    Arrived(Arrival),
    Ended(Id, Ending),
    /// A socket has reported an error, such as a port that an earlier datagram has found closed.
    Error,
}

impl Network {
    /// It must be called on the runtime that is to serve the sockets.
    pub fn new(
        Listeners {
            udp: [local, partner],
            streams,
            ..
        }: Listeners,
        tls: watch::Receiver<Option<Arc<Tls>>>,
    ) -> io::Result<Self> {
        let mut listeners = Vec::new();
        for (side, transport, listener) in streams {
            listeners.push((side, transport, TcpListener::from_std(listener)?));
        }
        Ok(Self {
            udp: [UdpSocket::from_std(local)?, UdpSocket::from_std(partner)?],
            listeners,
            tls,
            connections: HashMap::new(),
            tasks: JoinSet::new(),
            flows: HashMap::new(),
            arrivals: mpsc::channel(256),
            buffer: vec![0; 1 << 16],
            turn: 0,
        })
    }

    /// Nothing is lost if the future is dropped. A stranger's message is not even parsed.
    pub async fn next(&mut self, directory: &Directory) -> Event {
        match poll_fn(|cx| self.poll_all(cx)).await {
            Ready::Datagram(side, remote, length) => {
                let flow = Flow {
                    side,
                    transport: Transport::Udp,
                    remote,
                };
                let (peers, datagram) = (
                    directory.peers_at(side, remote.ip()),
                    &self.buffer[..length],
                );
                if peers.is_empty() {
                    return Event::Dropped(flow, SipDrop::Stranger, None);
                }
                // Line breaks and zeros only keep a NAT's binding.
                let Some(start) = datagram
                    .iter()
                    .position(|octet| !b"\r\n \0".contains(octet))
                else {
                    return Event::Nothing;
                };
                match parse_datagram(
                    Bytes::copy_from_slice(&datagram[start..]),
                    &Limits::datagram(),
                ) {
                    Ok(message) => Event::Message(flow, peers, Box::new(message)),
                    Err(fault) => Event::Dropped(flow, reason_for(&fault), None),
                }
            }
            Ready::Accepted(flow, stream) => self.accept(flow, stream, directory),
            Ready::Arrived(Arrival {
                flow,
                certified,
                message,
            }) => {
                let peers =
                    certified.unwrap_or_else(|| directory.peers_at(flow.side, flow.remote.ip()));
                if peers.is_empty() {
                    Event::Dropped(flow, SipDrop::Stranger, None)
                } else {
                    Event::Message(flow, peers, message)
                }
            }
            Ready::Ended(task, Ending { was_up, fault }) => match self.flows.remove(&task) {
                Some(flow) => {
                    self.connections.remove(&flow);
                    Event::Broken {
                        flow,
                        was_up,
                        fault,
                    }
                }
                None => Event::Nothing,
            },
            Ready::Error => {
                // Without descriptors, accepting fails again at once.
                tokio::task::yield_now().await;
                Event::Nothing
            }
        }
    }

    fn poll_all(&mut self, cx: &mut Context) -> Poll<Ready> {
        let sources = Side::COUNT + 2 + self.listeners.len();
        for _ in 0..sources {
            self.turn = (self.turn + 1) % sources;
            if let Poll::Ready(ready) = self.poll_one(self.turn, cx) {
                return Poll::Ready(ready.unwrap_or(Ready::Error));
            }
        }
        Poll::Pending
    }

    fn poll_one(&mut self, source: usize, cx: &mut Context) -> Poll<io::Result<Ready>> {
        if let Some(&side) = Side::VARIANTS.get(source) {
            let mut buffer = ReadBuf::new(&mut self.buffer);
            let received = self.udp[source].poll_recv_from(cx, &mut buffer);
            return received.map_ok(|remote| Ready::Datagram(side, remote, buffer.filled().len()));
        }
        if let Some((side, transport, listener)) = self.listeners.get(source - Side::COUNT) {
            return listener.poll_accept(cx).map_ok(|(stream, remote)| {
                Ready::Accepted(
                    Flow {
                        side: *side,
                        transport: *transport,
                        remote,
                    },
                    stream,
                )
            });
        }
        // What a connection has brought comes before the word of its end.
        if let Poll::Ready(Some(arrival)) = self.arrivals.1.poll_recv(cx) {
            return Poll::Ready(Ok(Ready::Arrived(arrival)));
        }
        match self.tasks.poll_join_next_with_id(cx) {
            Poll::Ready(Some(Ok((task, ending)))) => Poll::Ready(Ok(Ready::Ended(task, ending))),
            Poll::Ready(Some(Err(panic))) => Poll::Ready(Ok(Ready::Ended(
                panic.id(),
                Ending::up(Some((SipDrop::Malformed, "an internal fault".into()))),
            ))),
            Poll::Ready(None) | Poll::Pending => Poll::Pending,
        }
    }

    fn accept(&mut self, flow: Flow, stream: TcpStream, directory: &Directory) -> Event {
        let ip = flow.remote.ip();
        if flow.transport == Transport::Tcp && directory.peers_at(flow.side, ip).is_empty() {
            return Event::Dropped(flow, SipDrop::Stranger, None);
        }
        let is_unknown = |flow: &&Flow| !directory.knows(flow.side, flow.remote.ip());
        let is_one_stranger_too_many = is_unknown(&&flow)
            && self.connections.keys().filter(is_unknown).count() >= MAX_FROM_UNKNOWN_HOSTS;
        if is_one_stranger_too_many
            || !self.has_room_for(ip)
            || self.connections.contains_key(&flow)
        {
            return Event::Dropped(flow, SipDrop::Overload, Some("too many connections".into()));
        }
        self.open(flow, Opening::Accepted(stream));
        Event::Nothing
    }

    fn has_room_for(&self, ip: IpAddr) -> bool {
        self.connections.len() < MAX_CONNECTIONS
            && self
                .connections
                .keys()
                .filter(|flow| flow.remote.ip() == ip)
                .count()
                < MAX_FOR_ONE_HOST
    }

    fn open(&mut self, flow: Flow, opening: Opening) {
        let (connection, task) = Connection::new(
            flow,
            opening,
            self.tls.borrow().clone(),
            self.arrivals.0.clone(),
        );
        self.flows.insert(self.tasks.spawn(task).id(), flow);
        self.connections.insert(flow, connection);
    }

    /// Never waits. Says whether the message is on its way.
    pub fn send(
        &mut self,
        Packet {
            flow,
            peer,
            message,
        }: &Packet,
    ) -> bool {
        let mut octets = Vec::with_capacity(2048);
        message.write_to(&mut octets);
        let udp = &self.udp[flow.side as usize];
        if flow.transport == Transport::Udp {
            // This goes round tokio, which would refuse to send until it has first heard that the socket is writable.
            return socket2::SockRef::from(udp)
                .send_to(&octets, &flow.remote.into())
                .is_ok();
        }
        if let (Some(peer), Ok(ours)) = (*peer, udp.local_addr())
            && !self.connections.contains_key(flow)
        {
            self.open(
                *flow,
                Opening::Dial {
                    from: ours.ip(),
                    peer,
                },
            );
        }
        self.connections
            .get(flow)
            .is_some_and(|connection| connection.send(octets))
    }
}

fn reason_for(fault: &ParseError) -> SipDrop {
    if matches!(fault, ParseError::Limit { .. }) {
        SipDrop::TooLarge
    } else {
        SipDrop::Malformed
    }
}
