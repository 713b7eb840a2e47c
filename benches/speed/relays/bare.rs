//! The least that a relay can do with the socket API: `epoll_wait`, one `recv` and one `sendmmsg`.
//!
//! It checks nothing, counts nothing, reads no clock and allocates nothing. Level-triggered epoll spares it the `recv`
//! that would find a socket empty. Like the other two, it takes a call's speech in on one port and sends from another.

use std::io::{BufRead, BufReader, IoSlice, stdin};
use std::net::{SocketAddr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, sendmmsg, setsockopt, sockopt};

use super::{BARE, Contender, Process};
use crate::cores::{Cores, Share};
use crate::load::{Crowd, Seat, Speech};

/// Makes the benchmark's own executable the bare loop.
pub const FLAG: &str = "--be-the-bare-loop";
/// As much as our relay asks for.
const RECEIVE_BUFFER: usize = 1 << 20;

pub fn start(cores: &Cores, host: &str, crowd: &Crowd) -> Result<Contender> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args([FLAG, host])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut process = Process(cores.on(Share::One, || command.spawn())??);
    let audiences: Vec<Vec<_>> = crowd
        .calls()
        .map(|row| row.listeners.iter().map(Seat::media_address).collect())
        .collect();
    serde_json::to_writer(
        process.0.stdin.take().context("no pipe to the bare loop")?,
        &audiences,
    )?;
    let mut inputs = String::new();
    BufReader::new(
        process
            .0
            .stdout
            .take()
            .context("no pipe from the bare loop")?,
    )
    .read_line(&mut inputs)?;
    let speech = Speech::new(serde_json::from_str(&inputs).context("the bare loop did not start")?);
    Ok(Contender {
        name: BARE.into(),
        speech,
        floor_ports: Vec::new(),
        pid: process.0.id(),
        _process: Box::new(process),
    })
}

struct Call {
    input: UdpSocket,
    output: UdpSocket,
    listeners: Vec<Option<SockaddrIn>>,
}

/// Reads each call's listeners from standard input, prints each call's port, and relays until it is killed.
pub fn serve() -> Result<()> {
    set_pdeathsig(Signal::SIGKILL)?;
    let audiences: Vec<Vec<SocketAddrV4>> = serde_json::from_reader(stdin().lock())?;
    let (host, epoll) = (
        std::env::args().next_back().context("no address")?,
        Epoll::new(EpollCreateFlags::empty())?,
    );
    let mut calls = Vec::new();
    for (key, audience) in (0..).zip(&audiences) {
        let (input, output) = (UdpSocket::bind((&*host, 0))?, UdpSocket::bind((&*host, 0))?);
        setsockopt(&input, sockopt::RcvBuf, &RECEIVE_BUFFER)?;
        input.set_nonblocking(true)?;
        epoll.add(&input, EpollEvent::new(EpollFlags::EPOLLIN, key))?;
        calls.push(Call {
            input,
            output,
            listeners: audience
                .iter()
                .map(|&address| Some(address.into()))
                .collect(),
        });
    }
    let inputs: Vec<SocketAddr> = calls
        .iter()
        .map(|call| call.input.local_addr())
        .collect::<Result<_, _>>()?;
    println!("{}", serde_json::to_string(&inputs)?);

    let mut headers =
        MultiHeaders::preallocate(audiences.iter().map(Vec::len).max().unwrap_or(1), None);
    let (mut events, mut buffer) = ([EpollEvent::empty(); 256], [0; 2048]);
    loop {
        let ready = match epoll.wait(&mut events, EpollTimeout::NONE) {
            // The benchmark has frozen it for a while.
            Err(Errno::EINTR) => continue,
            outcome => outcome?,
        };
        for call in events[..ready]
            .iter()
            .map(|event| &calls[event.data() as usize])
        {
            let length = call.input.recv(&mut buffer)?;
            let packet = [IoSlice::new(&buffer[..length])];
            let copies = std::iter::repeat(&packet);
            sendmmsg(
                call.output.as_raw_fd(),
                &mut headers,
                copies,
                &call.listeners,
                [],
                MsgFlags::empty(),
            )?;
        }
    }
}
