//! An open connection to Redis or a Sentinel. The crate's own has no way to say which certificates are trusted.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use redis::{ConnectionAddr, ConnectionLike, Parser, RedisResult, Value};
use socket2::Socket;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConnection, Stream};

use super::tls::Tls;

pub struct Link {
    socket: Socket,
    tls: Option<ClientConnection>,
    parser: Parser,
}

impl Link {
    pub fn open(
        address: &ConnectionAddr,
        tls: Option<&Tls>,
        patience: Duration,
    ) -> io::Result<Self> {
        let (socket, tls) = match (address, tls) {
            (ConnectionAddr::Tcp(host, port), _) => (connect(host, *port, patience)?, None),
            (ConnectionAddr::TcpTls { host, port, .. }, Some(tls)) => {
                let socket = connect(host, *port, patience)?;
                let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
                let config = tls.read().map_err(io::Error::other)?;
                let session = ClientConnection::new(config, name).map_err(io::Error::other)?;
                (socket, Some(session))
            }
            (ConnectionAddr::Unix(path), _) => (UnixStream::connect(path)?.into(), None),
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        let link = Self {
            socket,
            tls,
            parser: Parser::new(),
        };
        link.set_patience(patience)?;
        Ok(link)
    }

    pub fn set_patience(&self, patience: Duration) -> io::Result<()> {
        self.socket.set_read_timeout(Some(patience))?;
        self.socket.set_write_timeout(Some(patience))
    }

    pub fn send(&mut self, commands: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else {
            return self.socket.write_all(commands);
        };
        let mut stream = Stream::new(tls, &mut self.socket);
        stream.write_all(commands)?;
        stream.flush()
    }

    /// The next answer, which may be a refusal.
    pub fn receive(&mut self) -> RedisResult<Value> {
        match &mut self.tls {
            Some(tls) => self.parser.parse_value(Stream::new(tls, &mut self.socket)),
            None => self.parser.parse_value(Uninterrupted(&self.socket)),
        }
    }
}

/// A read with a time limit fails when the process is stopped and continued, which says nothing about
/// Redis. rustls tries again by itself.
struct Uninterrupted<'a>(&'a Socket);

impl Read for Uninterrupted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}

/// Tries each of the host's addresses.
fn connect(host: &str, port: u16, patience: Duration) -> io::Result<Socket> {
    let mut failure = io::Error::other("its name has no address");
    for address in (host, port).to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, patience) {
            Ok(stream) => {
                stream.set_nodelay(true)?;
                return Ok(stream.into());
            }
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

impl ConnectionLike for Link {
    fn req_packed_command(&mut self, command: &[u8]) -> RedisResult<Value> {
        self.send(command)?;
        self.receive()
    }

    fn req_packed_commands(
        &mut self,
        commands: &[u8],
        skipped: usize,
        count: usize,
    ) -> RedisResult<Vec<Value>> {
        self.send(commands)?;
        for _ in 0..skipped {
            self.receive()?.extract_error()?;
        }
        (0..count).map(|_| self.receive()).collect()
    }

    /// The crate is told of no database, since logging in selects it.
    fn get_db(&self) -> i64 {
        0
    }

    fn check_connection(&mut self) -> bool {
        redis::cmd("PING").exec(self).is_ok()
    }

    fn is_open(&self) -> bool {
        self.socket.peer_addr().is_ok()
    }
}
