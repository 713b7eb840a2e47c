//! From a frame to the UDP datagram in it, one layer at a time.

use std::hash::{BuildHasher, Hash};
use std::net::SocketAddr;

use etherparse::{IpNumber, LaxIpSlice, TcpSlice, UdpHeader};
use foldhash::quality::FixedState;
use pcap_file::DataLink;

use super::Passage;
use super::content::names_floor_control;
use super::file::Frame;
use super::omissions::{Omission, Traffic};
use super::tunnel::{self, Fault, IPV4, IPV6, Layer, VLAN_TAGS};
use crate::wire::sip;

const MAX_TUNNELS: usize = 8;

const MPLS: [u16; 2] = [0x8847, 0x8848];
/// An Ethernet frame, as a tunnel's content.
const BRIDGED: u16 = 0x6558;
/// Below this an EtherType is a length, and IEEE 802.2 follows.
const FIRST_ETHER_TYPE: u16 = 0x0600;
/// ARP, RARP, flow control, link aggregation, 802.1X, LLDP, PTP, fault management, and loop detection.
const NETWORK_ETHER_TYPES: [u16; 9] = [
    0x0806, 0x8035, 0x8808, 0x8809, 0x888E, 0x88CC, 0x88F7, 0x8902, 0x9000,
];
/// IGMP, RSVP, no next header, EIGRP, OSPF, PIM and VRRP.
const NETWORK_PROTOCOLS: [u8; 7] = [2, 46, 59, 88, 89, 103, 112];
/// `AF_INET`, and `AF_INET6` of Linux, Windows, NetBSD, FreeBSD and macOS.
const IP_FAMILIES: [u32; 6] = [2, 10, 23, 24, 28, 30];

pub struct Udp<'a> {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub passage: Passage,
    pub payload: &'a [u8],
}

/// The innermost UDP datagram, if it is all there. A segment of TCP counts as one if it begins with SIP.
pub fn udp<'a>(frame: &Frame<'a>) -> Result<Udp<'a>, Omission> {
    let short = if frame.is_cut {
        Omission::Truncated
    } else {
        Omission::Damaged
    };
    let mut descent = Descent {
        rest: frame.data,
        short,
        tunnels: 0,
        place: frame.interface.into(),
    };
    descent.run(frame.link).map_err(|fault| match fault {
        Fault::Short => descent.short,
        Fault::Other(omission) => omission,
    })
}

struct Descent<'a> {
    /// From the start of the next layer.
    rest: &'a [u8],
    /// What it means if the frame ends too soon.
    short: Omission,
    tunnels: usize,
    /// See [`Passage::place`].
    place: u64,
}

enum Step<'a> {
    Into(Layer),
    Found(Udp<'a>),
}

impl<'a> Descent<'a> {
    /// It ends, since no layer leads back to itself without using up some octets.
    fn run(&mut self, link: DataLink) -> Result<Udp<'a>, Fault> {
        let mut layer = self.link(link)?;
        loop {
            layer = match layer {
                Layer::Ethernet => self.ethernet()?,
                Layer::EtherType(ether_type) => self.ether_type(ether_type)?,
                Layer::Erspan => {
                    let (inner, is_cut) = tunnel::erspan(&mut self.rest)?;
                    if is_cut && self.short == Omission::Damaged {
                        self.short = Omission::TruncatedByMirror;
                    }
                    inner
                }
                Layer::Ip => match self.ip()? {
                    Step::Into(inner) => self.enter(inner)?,
                    Step::Found(udp) => return Ok(udp),
                },
            };
        }
    }

    fn enter(&mut self, tunnelled: Layer) -> Result<Layer, Fault> {
        self.tunnels += 1;
        if self.tunnels > MAX_TUNNELS {
            Err(Omission::TooDeep(MAX_TUNNELS).into())
        } else {
            Ok(tunnelled)
        }
    }

    /// Notes something that tells this place of capture from another.
    fn pass(&mut self, landmark: impl Hash) {
        self.place = FixedState::default().hash_one((self.place, landmark));
    }

    fn link(&mut self, link: DataLink) -> Result<Layer, Fault> {
        match link {
            DataLink::ETHERNET => Ok(Layer::Ethernet),
            DataLink::LINUX_SLL => {
                // It names no interface: only a direction, a kind of device and an address, whose padding is random.
                let header: [u8; 16] = tunnel::take(&mut self.rest)?;
                self.pass(&header[..6 + usize::from(header[5].min(8))]);
                Ok(Layer::EtherType(u16::from_be_bytes([
                    header[14], header[15],
                ])))
            }
            DataLink::LINUX_SLL2 => {
                // The interface, its kind and the direction.
                let header: [u8; 20] = tunnel::take(&mut self.rest)?;
                self.pass(&header[4..11]);
                Ok(Layer::EtherType(u16::from_be_bytes([header[0], header[1]])))
            }
            // Some systems write their own number for raw IP.
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 | DataLink::Unknown(12 | 14) => {
                Ok(Layer::Ip)
            }
            DataLink::NULL | DataLink::LOOP => {
                // The family is in the byte order of the machine that captured it.
                let family = tunnel::take(&mut self.rest)?;
                let family = u32::from_be_bytes(family).min(u32::from_le_bytes(family));
                if IP_FAMILIES.contains(&family) {
                    Ok(Layer::Ip)
                } else {
                    Err(Omission::Variant("loopback").into())
                }
            }
            other => Err(Omission::LinkType(u32::from(other) as u16).into()),
        }
    }

    fn ethernet(&mut self) -> Result<Layer, Fault> {
        let [addresses @ .., high, low] = tunnel::take::<14>(&mut self.rest)?;
        self.pass(addresses);
        Ok(Layer::EtherType(u16::from_be_bytes([high, low])))
    }

    fn ether_type(&mut self, ether_type: u16) -> Result<Layer, Fault> {
        match ether_type {
            IPV4 | IPV6 => Ok(Layer::Ip),
            BRIDGED => Ok(Layer::Ethernet),
            _ if VLAN_TAGS.contains(&ether_type) => {
                let [tag @ .., high, low] = tunnel::take::<4>(&mut self.rest)?;
                self.pass(tag);
                Ok(Layer::EtherType(u16::from_be_bytes([high, low])))
            }
            _ if MPLS.contains(&ether_type) => {
                tunnel::mpls(&mut self.rest).and_then(|inner| self.enter(inner))
            }
            _ if ether_type < FIRST_ETHER_TYPE || NETWORK_ETHER_TYPES.contains(&ether_type) => {
                Err(Traffic::Network.into())
            }
            _ => Err(Omission::EtherType(ether_type).into()),
        }
    }

    fn ip(&mut self) -> Result<Step<'a>, Fault> {
        let Ok((ip, None)) = LaxIpSlice::from_slice(self.rest) else {
            return Err(Fault::Short);
        };
        let (id, hops_left) = match &ip {
            LaxIpSlice::Ipv4(ip) => (ip.header().identification(), ip.header().ttl()),
            LaxIpSlice::Ipv6(ip) => (0, ip.header().hop_limit()),
        };
        self.rest = ip.payload().payload;
        self.pass((ip.source_addr(), ip.destination_addr(), hops_left));
        let passage = Passage {
            place: self.place,
            id,
            hops_left,
        };
        match ip.payload().ip_number {
            IpNumber::TCP if !ip.is_fragmenting_payload() => self.tcp(&ip, passage),
            IpNumber::TCP | IpNumber::SCTP => Err(Traffic::Stream.into()),
            IpNumber::ICMP | IpNumber::IPV6_ICMP => Err(Traffic::Icmp.into()),
            IpNumber::ENCAPSULATING_SECURITY_PAYLOAD => Err(Omission::Ipsec.into()),
            IpNumber(number) if NETWORK_PROTOCOLS.contains(&number) => Err(Traffic::Network.into()),
            _ if ip.is_fragmenting_payload() => Err(Omission::Fragment.into()),
            IpNumber::UDP => self.udp(&ip, passage),
            IpNumber::IPV4 | IpNumber::IPV6 => Ok(Step::Into(Layer::Ip)),
            IpNumber::GRE => tunnel::gre(&mut self.rest).map(Step::Into),
            IpNumber::MPLS_IN_IP => tunnel::mpls(&mut self.rest).map(Step::Into),
            IpNumber(number) => Err(Omission::IpProtocol(number).into()),
        }
    }

    /// SIP goes by TCP above 1300 octets, as most INVITEs of MCPTT do.
    fn tcp(&self, ip: &LaxIpSlice, passage: Passage) -> Result<Step<'a>, Fault> {
        match TcpSlice::from_slice(self.rest) {
            Ok(tcp) if !sip::Summary::read(tcp.payload()).is_empty() => Ok(Step::Found(Udp {
                from: SocketAddr::new(ip.source_addr(), tcp.source_port()),
                to: SocketAddr::new(ip.destination_addr(), tcp.destination_port()),
                passage,
                payload: tcp.payload(),
            })),
            _ => Err(Traffic::Stream.into()),
        }
    }

    fn udp(&mut self, ip: &LaxIpSlice, passage: Passage) -> Result<Step<'a>, Fault> {
        let (header, rest) = UdpHeader::from_slice(self.rest).map_err(|_| Fault::Short)?;
        let length = usize::from(header.length)
            .checked_sub(UdpHeader::LEN)
            .ok_or(Omission::Damaged)?;
        let payload = &rest[..length.min(rest.len())];
        if let Some((inner, content)) =
            tunnel::in_udp(header.source_port, header.destination_port, payload)?
        {
            self.rest = content;
            Ok(Step::Into(inner))
        } else if payload.len() == length {
            let from = SocketAddr::new(ip.source_addr(), header.source_port);
            let to = SocketAddr::new(ip.destination_addr(), header.destination_port);
            Ok(Step::Found(Udp {
                from,
                to,
                passage,
                payload,
            }))
        } else if self.short == Omission::Truncated && names_floor_control(payload) {
            Err(Omission::TruncatedFloor.into())
        } else {
            Err(Fault::Short)
        }
    }
}
