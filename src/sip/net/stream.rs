//! One connection, by TCP or by TLS.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sipx_sip::{Limits, Message, StreamParser};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{Tls, reason_for};
use crate::config::Transport;
use crate::metrics::SipDrop;
use crate::sip::directory::Flow;
use crate::sip::settings::PeerId;

/// It is short, because a firewall that drops TCP holds a crew's call up for this long before UDP is tried.
const CONNECTING: Duration = Duration::from_millis(1500);
const HANDSHAKE: Duration = Duration::from_secs(5);
/// A connection is given up if what we have sent is not acknowledged, or a message is not finished, in this time.
const STALLED: Duration = Duration::from_secs(15);
const MAX_MESSAGE: usize = 128 << 10;
/// The INVITEs for the largest group fit in this.
const MAX_UNSENT: usize = 32 << 20;

pub struct Connection {
    outgoing: mpsc::UnboundedSender<Vec<u8>>,
    /// The octets in `outgoing`, by which that is bounded.
    unsent: Arc<AtomicUsize>,
}

pub enum Opening {
    Accepted(TcpStream),
    Dial { from: IpAddr, peer: PeerId },
}

pub struct Arrival {
    pub flow: Flow,
    /// On TLS: the peers whose names the certificate has.
    pub certified: Option<Vec<PeerId>>,
    pub message: Box<Message>,
}

pub struct Ending {
    pub was_up: bool,
    pub fault: Option<(SipDrop, String)>,
}

impl Ending {
    pub fn up(fault: Option<(SipDrop, String)>) -> Self {
        Self {
            was_up: true,
            fault,
        }
    }
}

/// The connection's own end of its channels.
struct Task {
    flow: Flow,
    outgoing: mpsc::UnboundedReceiver<Vec<u8>>,
    unsent: Arc<AtomicUsize>,
    arrivals: mpsc::Sender<Arrival>,
    replies: Connection,
}

impl Connection {
    /// Returns the task that serves it too.
    pub fn new(
        flow: Flow,
        opening: Opening,
        tls: Option<Arc<Tls>>,
        arrivals: mpsc::Sender<Arrival>,
    ) -> (Self, impl Future<Output = Ending> + use<>) {
        let ((sender, outgoing), unsent) =
            (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        let handle = || Self {
            outgoing: sender.clone(),
            unsent: unsent.clone(),
        };
        let task = Task {
            flow,
            outgoing,
            unsent: unsent.clone(),
            arrivals,
            replies: handle(),
        };
        (handle(), task.run(opening, tls))
    }

    pub fn send(&self, octets: Vec<u8>) -> bool {
        if self.unsent.load(Relaxed) + octets.len() > MAX_UNSENT {
            return false;
        }
        self.unsent.fetch_add(octets.len(), Relaxed);
        self.outgoing.send(octets).is_ok()
    }
}

impl Task {
    async fn run(self, opening: Opening, tls: Option<Arc<Tls>>) -> Ending {
        let (stream, dialled) = match opening {
            Opening::Accepted(stream) => (stream, None),
            Opening::Dial { from, peer } => {
                match timeout(CONNECTING, dial(from, self.flow.remote)).await {
                    Ok(Ok(stream)) => (stream, Some(peer)),
                    _ => {
                        return Ending {
                            was_up: false,
                            fault: None,
                        };
                    }
                }
            }
        };
        // Without these options the connection works too, but a dead peer is noticed later.
        let _ = tune(&stream);
        let Some(tls) = tls.filter(|_| self.flow.transport == Transport::Tls) else {
            return Ending::up(self.carry(stream, None).await);
        };
        let cause = match timeout(HANDSHAKE, tls.handshake(stream, self.flow.side, dialled)).await {
            Ok(Ok((stream, peers))) => return Ending::up(self.carry(stream, Some(peers)).await),
            Ok(Err(cause)) => cause.to_string(),
            Err(_) => "the handshake took too long".into(),
        };
        Ending {
            was_up: false,
            fault: Some((SipDrop::TlsFailed, cause)),
        }
    }

    /// Returns when the connection has ended, with the fault that made us end it.
    async fn carry(
        self,
        stream: impl AsyncRead + AsyncWrite,
        certified: Option<Vec<PeerId>>,
    ) -> Option<(SipDrop, String)> {
        let Self {
            flow,
            mut outgoing,
            unsent,
            arrivals,
            replies,
        } = self;
        let (mut reader, mut writer) = tokio::io::split(stream);
        let write = async {
            let mut messages = Vec::new();
            while outgoing.recv_many(&mut messages, 32).await > 0 {
                let octets = std::mem::take(&mut messages).concat();
                writer.write_all(&octets).await?;
                writer.flush().await?;
                unsent.fetch_sub(octets.len(), Relaxed);
            }
            io::Result::Ok(())
        };
        let read = async {
            let limits = Limits {
                max_message_bytes: MAX_MESSAGE,
                max_body_bytes: MAX_MESSAGE,
                ..Limits::stream()
            };
            let (mut parser, mut buffer) = (StreamParser::new(limits), vec![0; 8 << 10]);
            loop {
                let patience = if parser.pending() > 2 {
                    STALLED
                } else {
                    Duration::MAX
                };
                let length = match timeout(patience, reader.read(&mut buffer)).await {
                    Ok(Ok(length)) if length > 0 => length,
                    Ok(_) => return None,
                    Err(_) => {
                        return Some((SipDrop::Malformed, "a message was not finished".into()));
                    }
                };
                // After a message that cannot be framed, nobody knows where the next one begins.
                let messages = match parser.push(&buffer[..length]) {
                    Ok(messages) => messages,
                    Err(fault) => {
                        return Some((reason_for(&fault), "the connection is closed".into()));
                    }
                };
                // RFC 5626 3.5.1: two line breaks ask for one.
                if parser.take_keepalives() > 1 {
                    replies.send(b"\r\n".into());
                }
                for message in messages {
                    arrivals
                        .send(Arrival {
                            flow,
                            certified: certified.clone(),
                            message: Box::new(message),
                        })
                        .await
                        .ok()?;
                }
            }
        };
        tokio::select! {
            _ = write => None,
            fault = read => fault,
        }
    }
}

/// It leaves from the address that we listen on, by which the peer knows us.
async fn dial(from: IpAddr, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = if to.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.bind((from, 0).into())?;
    socket.connect(to).await
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(
        &TcpKeepalive::new()
            .with_time(Duration::from_secs(25))
            .with_interval(Duration::from_secs(5)),
    )?;
    socket.set_tcp_user_timeout(Some(STALLED))
}
