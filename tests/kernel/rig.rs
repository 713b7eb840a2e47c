//! A relay between two veth pairs, with every frame that it sends captured.
//!
//! Each rig has namespaces of its own, so addresses and ports can be the same in all, and their frames can be compared.

use std::io::Read;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{bind, setsockopt, sockopt};
use serde_json::{Value, json};
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::*;

const ETH_P_ALL: u16 = 3;
/// What the packets are filled with that only bring a flow about.
const WARM_UP: u8 = 0xEE;
/// Too long for the kernel, so it follows all that has gone up to the same socket.
const BARRIER: usize = 600;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mode {
    pub kernel: bool,
    pub ipv6: bool,
}

pub const KERNEL: Mode = Mode {
    kernel: true,
    ipv6: false,
};

/// The far end of one veth pair.
pub struct Net {
    pub namespace: Namespace,
    /// The relay's end.
    pub interface: String,
    wire: Socket,
    number: u8,
    ipv6: bool,
}

pub struct Rig {
    pub relay: Relay,
    pub local: Net,
    pub partner: Net,
    pub bpffs: Bpffs,
    mode: Mode,
}

/// A peer whose media port is fixed.
pub struct Party {
    pub peer: Peer,
    pub at: SocketAddr,
    pub payload_type: u8,
}

pub fn run_tool(command: &str) {
    let words: Vec<&str> = command.split(' ').collect();
    let output = Command::new(words[0])
        .args(&words[1..])
        .output()
        .expect(words[0]);
    assert!(
        output.status.success(),
        "{command}: {}",
        text(&output.stderr)
    );
}

impl Net {
    fn new(number: u8, ipv6: bool) -> Self {
        let (namespace, interface) = (Namespace::new(), format!("net{number}"));
        let macs = [1, 2].map(|host| format!("address 02:00:00:00:0{number}:0{host}"));
        ip(&format!(
            "link add {interface} {} type veth peer name far {} netns {}",
            macs[0], macs[1], namespace.0
        ));
        // The checksums in what is captured are then complete.
        run_tool(&format!("ethtool -K {interface} tx off"));
        ip(&format!("link set {interface} up"));
        namespace.ip("link set far up");
        let wire = namespace.within(|| {
            let wire = Socket::new(
                Domain::PACKET,
                Type::RAW,
                Some(Protocol::from(i32::from(ETH_P_ALL.to_be()))),
            )
            .unwrap();
            let addresses = getifaddrs()
                .unwrap()
                .filter(|entry| entry.interface_name == "far");
            bind(
                wire.as_raw_fd(),
                &addresses
                    .filter_map(|it| it.address?.as_link_addr().copied())
                    .next()
                    .unwrap(),
            )
            .unwrap();
            wire
        });
        setsockopt(&wire, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        wire.set_read_timeout(Some(PATIENCE)).unwrap();
        let net = Self {
            namespace,
            interface,
            wire,
            number,
            ipv6,
        };
        ip(&format!(
            "address add {} dev {}",
            net.with_prefix(1),
            net.interface
        ));
        net.namespace
            .ip(&format!("address add {} dev far", net.with_prefix(2)));
        net
    }

    /// The relay is host 1, and the peers are on host 2.
    pub fn host(&self, host: u8) -> IpAddr {
        let number = self.number;
        if self.ipv6 {
            format!("fd00:{number}::{host}")
        } else {
            format!("198.18.{number}.{host}")
        }
        .parse()
        .unwrap()
    }

    pub fn with_prefix(&self, host: u8) -> String {
        format!(
            "{}/{}",
            self.host(host),
            if self.ipv6 { "64 nodad" } else { "24" }
        )
    }

    pub fn party(&self, name: &str, port: u16, payload_type: u8) -> Party {
        let peer = self
            .namespace
            .within(|| Peer::on(&self.host(2).to_string(), name));
        Party {
            peer,
            at: (self.host(2), port).into(),
            payload_type,
        }
    }

    pub fn socket(&self, party: &Party) -> UdpSocket {
        let at = party.at;
        let socket = self.namespace.within(|| UdpSocket::bind(at).unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// A datagram to the relay, as a frame with sound checksums.
    pub fn frame(&self, from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
        let ethernet =
            PacketBuilder::ethernet2([2, 0, 0, 0, self.number, 2], [2, 0, 0, 0, self.number, 1]);
        let ip = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 17),
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 17),
            _ => panic!("two IP versions"),
        };
        let mut frame = Vec::new();
        ip.udp(from.port(), to.port())
            .write(&mut frame, payload)
            .unwrap();
        frame
    }

    pub fn inject(&self, frame: &[u8]) {
        self.wire.send(frame).unwrap();
    }

    pub fn play(&self, party: &Party, payload: &[u8]) {
        self.inject(&self.frame(party.at, party.peer.relay("media"), payload));
    }

    /// The next frame of speech from the relay, with its destination port and its payload.
    pub fn next(&self) -> (Vec<u8>, u16, Vec<u8>) {
        loop {
            let mut buffer = [0; 2048];
            let size = (&self.wire).read(&mut buffer).expect("a frame");
            let (frame, is_the_relays) = (
                &buffer[..size],
                buffer[6..12] == [2, 0, 0, 0, self.number, 1],
            );
            let Ok(SlicedPacket {
                net: Some(net),
                transport: Some(TransportSlice::Udp(udp)),
                ..
            }) = SlicedPacket::from_ethernet(frame)
            else {
                continue;
            };
            if !is_the_relays
                || udp.destination_port() >= 10_000
                || udp.payload().last() == Some(&WARM_UP)
            {
                continue;
            }
            let checksum = match net {
                NetSlice::Ipv4(ip) => {
                    let header = ip.header().to_header();
                    assert_eq!(header.header_checksum, header.calc_header_checksum());
                    udp.to_header().calc_checksum_ipv4(&header, udp.payload())
                }
                NetSlice::Ipv6(ip) => udp
                    .to_header()
                    .calc_checksum_ipv6(&ip.header().to_header(), udp.payload()),
                NetSlice::Arp(_) => continue,
            };
            assert_eq!(checksum, Ok(udp.checksum()), "{frame:02x?}");
            return (frame.into(), udp.destination_port(), udp.payload().into());
        }
    }

    /// All frames, sorted, until so many listeners have had a barrier.
    pub fn until_barriers(&self, mut listeners: usize) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        while listeners > 0 {
            let (frame, _, payload) = self.next();
            if payload.len() == BARRIER {
                listeners -= 1
            } else {
                frames.push(frame)
            }
        }
        frames.sort();
        frames
    }
}

impl Party {
    pub fn ssrc(&self) -> u32 {
        self.at.port().into()
    }

    pub fn rtp(&self, sequence: u16, payload: &[u8]) -> Vec<u8> {
        let (time, ssrc) = (
            (u32::from(sequence) * 320).to_be_bytes(),
            self.ssrc().to_be_bytes(),
        );
        [
            &[0x80, self.payload_type],
            &sequence.to_be_bytes(),
            &time[..],
            &ssrc,
            payload,
        ]
        .concat()
    }

    pub fn barrier(&self, sequence: u16) -> Vec<u8> {
        self.rtp(sequence, &[0; BARRIER - 12])
    }

    pub fn leg(&self) -> Value {
        let (host, floor) = (self.at.ip(), self.peer.floor.local_addr().unwrap().port());
        let (version, media, number) = (
            if host.is_ipv4() { 4 } else { 6 },
            self.at.port(),
            self.payload_type,
        );
        let mut leg = self.peer.keys.clone();
        leg["sdp"] = json!(format!(
            "v=0\no=- 1 1 IN IP{version} {host}\ns=-\nc=IN IP{version} {host}\nt=0 0\nm=audio {media} RTP/AVP {number}\n\
             a=rtpmap:{number} AMR-WB/16000\nm=application {floor} udp MCPTT\n"
        ));
        leg
    }

    pub fn participant(&self) -> Value {
        let mut leg = self.leg();
        (leg["id"], leg["user"]) = (json!(self.peer.name), json!(self.peer.user()));
        leg
    }
}

impl Rig {
    pub fn new(mode: Mode) -> Self {
        Self::with(mode, &[], "")
    }

    /// Moves this thread into the relay's namespace.
    pub fn with(mode: Mode, through: &[&str], toml: &str) -> Self {
        isolate();
        // A socket's flow label is a keyed hash, which nothing else can repeat.
        std::fs::write("/proc/sys/net/ipv6/auto_flowlabels", "0").unwrap();
        let (local, partner, bpffs) = (
            Net::new(1, mode.ipv6),
            Net::new(2, mode.ipv6),
            Bpffs::mount(),
        );
        let sides = format!(
            "[local]\naddress = '{}'\n[partner]\naddress = '{}'\ndscp = 34\n",
            local.host(1),
            partner.host(1)
        );
        let configuration =
            Relay::configuration(&format!("{sides}{}{toml}", bpffs.table(mode.kernel)));
        Self {
            relay: Relay::launch(through, &configuration),
            local,
            partner,
            bpffs,
            mode,
        }
    }

    pub fn create(
        &self,
        mut body: Value,
        controller: Option<&mut Party>,
        participants: &mut [&mut Party],
    ) {
        body["participants"] = participants
            .iter()
            .map(|party| party.participant())
            .collect();
        controller
            .iter()
            .for_each(|controller| body["controller"] = controller.leg());
        let answer = self.relay.api("PUT", "c", body, 201);
        controller
            .into_iter()
            .for_each(|party| party.peer.answer = answer["controller"].clone());
        participants
            .iter_mut()
            .enumerate()
            .for_each(|(n, party)| party.peer.answer = answer["participants"][n].clone());
    }

    /// Call `c` with its controller, Alice, and Bob, who has another number for the codec.
    pub fn crew(&self, body: Value) -> [Party; 3] {
        let mut server = self.partner.party("server", 5000, 96);
        let [mut alice, mut bob] = [("alice", 6000, 96), ("bob", 6002, 104)]
            .map(|(name, port, pt)| self.local.party(name, port, pt));
        self.create(body, Some(&mut server), &mut [&mut alice, &mut bob]);
        [server, alice, bob]
    }

    pub fn net_of(&self, party: &Party) -> &Net {
        if party.at.ip() == self.local.host(2) {
            &self.local
        } else {
            &self.partner
        }
    }

    /// Repeats one packet until the kernel has its flow.
    pub fn warm_up(&self, talker: &Party, sequence: u16) {
        let earlier = self.in_the_kernel();
        eventually("a flow", || {
            self.net_of(talker)
                .play(talker, &talker.rtp(sequence, &[WARM_UP]));
            (!self.mode.kernel || self.in_the_kernel() > earlier).then_some(())
        });
    }

    /// How many packets the kernel has forwarded.
    pub fn in_the_kernel(&self) -> f64 {
        self.relay.show("c");
        self.relay.metric("kernel_packets_total", &[])
    }

    pub fn fallbacks(&self, reason: &str) -> f64 {
        self.relay
            .metric("kernel_fallbacks_total", &[&format!("reason=\"{reason}\"")])
    }
}
