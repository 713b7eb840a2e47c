//! Asking Linux about routes, links and neighbours. Whatever fails counts as not there, which leaves speech to sockets.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;

use libc::{NETLINK_ROUTE, NETLINK_XFRM};
use netlink_packet_core::{
    Emitable, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourFlags};
use netlink_packet_route::neighbour::{NeighbourMessage, NeighbourState};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, IpProtocol, RouteNetlinkMessage as Message};
use netlink_sys::Socket;

pub type Mac = [u8; 6];

const GROUPS: [u32; 8] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
];
const XFRMNLGRP_POLICY: u32 = 4;
const XFRM_MSG_GETPOLICY: u16 = 0x15;
/// More announcements than this in one turn are taken as a change of everything.
const MAX_ANNOUNCEMENTS: usize = 4096;
const BUFFER: usize = 32 << 10;

pub struct Netlink {
    questions: Socket,
    announcements: Socket,
    /// Of IPsec policies, if the kernel has IPsec.
    policies: Option<Socket>,
}

pub struct Link {
    pub name: String,
    pub mac: Mac,
}

#[derive(Clone, Copy)]
pub enum Neighbour {
    At(Mac),
    Sought,
    Failed,
}

#[derive(Default)]
pub struct Changes {
    /// Or links, addresses, rules or IPsec policies.
    pub routes: bool,
    pub deleted_links: Vec<u32>,
    pub neighbours: HashSet<(u32, IpAddr)>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        !self.routes && self.neighbours.is_empty()
    }
}

/// The kernel answers within the call that asks, so no socket ever has to be waited for.
fn open(protocol: i32) -> io::Result<Socket> {
    let socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn receive(socket: &Socket) -> io::Result<Vec<u8>> {
    let mut buffer = vec![0; BUFFER];
    let length = socket.recv(&mut buffer, 0)?;
    buffer.truncate(length);
    Ok(buffer)
}

fn parse(octets: &[u8]) -> Option<Message> {
    match NetlinkMessage::deserialize(octets).ok()?.payload {
        NetlinkPayload::InnerMessage(message) => Some(message),
        _ => None,
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    }
}

fn is_finer_than_addresses(rule: &RuleMessage) -> bool {
    let mut is_finer = rule.header.tos != 0;
    for attribute in &rule.attributes {
        match attribute {
            RuleAttribute::IpProtocol(protocol) if *protocol != IpProtocol::Udp => return false,
            RuleAttribute::SourcePortRange(_)
            | RuleAttribute::DestinationPortRange(_)
            | RuleAttribute::Dscp(_)
            | RuleAttribute::FlowLabel(_) => is_finer = true,
            _ => {}
        }
    }
    is_finer
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let announcements = open(NETLINK_ROUTE)?;
        GROUPS
            .into_iter()
            .try_for_each(|group| announcements.add_membership(group))?;
        let policies = open(NETLINK_XFRM).ok();
        policies
            .iter()
            .try_for_each(|socket| socket.add_membership(XFRMNLGRP_POLICY))?;
        Ok(Self {
            questions: open(NETLINK_ROUTE)?,
            announcements,
            policies,
        })
    }

    /// What has been announced since the last call.
    pub fn changes(&self) -> Changes {
        let has_news = |socket: &Socket| {
            !receive(socket).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        let policies =
            (0..MAX_ANNOUNCEMENTS).take_while(|_| self.policies.as_ref().is_some_and(has_news));
        let mut changes = Changes {
            routes: policies.count() > 0,
            ..Changes::default()
        };
        for _ in 0..MAX_ANNOUNCEMENTS {
            match receive(&self.announcements).map(|octets| parse(&octets)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return changes,
                Ok(Some(Message::NewNeighbour(neighbour) | Message::DelNeighbour(neighbour))) => {
                    let address =
                        neighbour
                            .attributes
                            .iter()
                            .find_map(|attribute| match *attribute {
                                NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                                    Some(ip.into())
                                }
                                NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                                    Some(ip.into())
                                }
                                _ => None,
                            });
                    changes
                        .neighbours
                        .extend(address.map(|address| (neighbour.header.ifindex, address)));
                }
                Ok(Some(Message::DelLink(link)))
                    if link.header.interface_family == AddressFamily::Unspec =>
                {
                    changes.deleted_links.push(link.header.index);
                    changes.routes = true;
                }
                _ => changes.routes = true,
            }
        }
        Changes {
            routes: true,
            ..changes
        }
    }

    fn ask(&self, question: Message, flags: u16) -> Option<Message> {
        let mut question = NetlinkMessage::from(question);
        question.header.flags = NLM_F_REQUEST | flags;
        let mut octets = Vec::new();
        question.emit(&mut octets).ok()?;
        self.questions.send(&octets, 0).ok()?;
        parse(&receive(&self.questions).ok()?)
    }

    /// The interface and the neighbour by which a plain unicast route leads from one address to the other.
    pub fn route(&self, (from, to): (IpAddr, IpAddr)) -> Option<(u32, IpAddr)> {
        // Which link such an address is on is not in the address.
        if matches!(to, IpAddr::V6(to) if to.is_unicast_link_local()) {
            return None;
        }
        let (mut question, bits) = (RouteMessage::default(), if to.is_ipv4() { 32 } else { 128 });
        question.header.address_family = family(to);
        (
            question.header.source_prefix_length,
            question.header.destination_prefix_length,
        ) = (bits, bits);
        question.attributes = vec![
            RouteAttribute::Source(from.into()),
            RouteAttribute::Destination(to.into()),
            // Rules may select by it, and only IPv4 assumes UDP.
            RouteAttribute::IpProtocol(IpProtocol::Udp),
        ];
        let Message::NewRoute(route) = self.ask(Message::GetRoute(question), 0)? else {
            return None;
        };
        let (mut ifindex, mut neighbour) = (None, to);
        for attribute in route.attributes {
            match attribute {
                RouteAttribute::Oif(index) => ifindex = Some(index),
                RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => neighbour = gateway.into(),
                RouteAttribute::Gateway(RouteAddress::Inet6(gateway)) => neighbour = gateway.into(),
                RouteAttribute::Via(_) | RouteAttribute::EncapType(_) => return None,
                _ => {}
            }
        }
        Some((
            ifindex.filter(|_| route.header.kind == RouteType::Unicast)?,
            neighbour,
        ))
    }

    /// `None` unless it is up, and Ethernet.
    pub fn ethernet_link(&self, index: u32) -> Option<Link> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        let Message::NewLink(link) = self.ask(Message::GetLink(question), 0)? else {
            return None;
        };
        let (mut name, mut mac) = (None, None);
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(its) => name = Some(its),
                LinkAttribute::Address(its) => mac = its.try_into().ok(),
                _ => {}
            }
        }
        let is_usable = link.header.link_layer_type == LinkLayerType::Ether
            && link.header.flags.contains(LinkFlags::Up);
        is_usable.then_some(Link {
            name: name?,
            mac: mac?,
        })
    }

    /// Has the kernel look for a neighbour that it does not know, and if this `confirms`, for one that it has not
    /// heard from lately.
    pub fn neighbour(&self, (ifindex, address): (u32, IpAddr), confirms: bool) -> Neighbour {
        let mut question = NeighbourMessage::default();
        (question.header.family, question.header.ifindex) = (family(address), ifindex);
        question.attributes = vec![NeighbourAttribute::Destination(address.into())];
        let (state, mac) = match self.ask(Message::GetNeighbour(question.clone()), 0) {
            Some(Message::NewNeighbour(neighbour)) => {
                let mac = neighbour
                    .attributes
                    .into_iter()
                    .find_map(|attribute| match attribute {
                        NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok(),
                        _ => None,
                    });
                (neighbour.header.state, mac)
            }
            _ => (NeighbourState::None, None),
        };
        // This would turn a permanent entry into an ordinary one, so it is done only in these states.
        if state == NeighbourState::None
            || (confirms && matches!(state, NeighbourState::Stale | NeighbourState::Failed))
        {
            question.header.flags = NeighbourFlags::Use;
            self.ask(Message::NewNeighbour(question), NLM_F_CREATE | NLM_F_ACK);
        }
        match mac {
            Some(mac) => Neighbour::At(mac),
            None if state == NeighbourState::Failed => Neighbour::Failed,
            None => Neighbour::Sought,
        }
    }

    /// Whether any routing rule tells packets between the same two addresses apart, as by their ports. A way is kept
    /// for each pair of addresses only.
    pub fn has_finer_rules(&self) -> bool {
        self.rules()
            .is_none_or(|rules| rules.iter().any(is_finer_than_addresses))
    }

    fn rules(&self) -> Option<Vec<RuleMessage>> {
        // It has a socket of its own, so that no rest of a long answer is taken for the next one.
        let socket = open(NETLINK_ROUTE).ok()?;
        let mut question = NetlinkMessage::from(Message::GetRule(RuleMessage::default()));
        question.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
        let (mut octets, mut rules) = (Vec::new(), Vec::new());
        question.emit(&mut octets).ok()?;
        socket.send(&octets, 0).ok()?;
        loop {
            let answers = receive(&socket).ok()?;
            let mut rest = answers.as_slice();
            while !rest.is_empty() {
                let answer = NetlinkMessage::<Message>::deserialize(rest).ok()?;
                let length = (answer.header.length as usize).max(1).next_multiple_of(4);
                rest = rest.get(length..).unwrap_or_default();
                match answer.payload {
                    NetlinkPayload::InnerMessage(Message::NewRule(rule)) => rules.push(rule),
                    NetlinkPayload::Done(_) => return Some(rules),
                    // This is a kernel without policy routing.
                    NetlinkPayload::Error(error) if error.code == -libc::EOPNOTSUPP => {
                        return Some(rules);
                    }
                    _ => return None,
                }
            }
        }
    }

    /// Whether the host has any IPsec policy. A packet that is sent from tc would pass it by, in the clear.
    pub fn has_ipsec(&self) -> bool {
        let socket = match open(NETLINK_XFRM) {
            Ok(socket) => socket,
            Err(error) => return error.raw_os_error() != Some(libc::EPROTONOSUPPORT),
        };
        let flags = (NLM_F_REQUEST | NLM_F_DUMP).to_ne_bytes();
        let dump = [
            &16u32.to_ne_bytes()[..],
            &XFRM_MSG_GETPOLICY.to_ne_bytes(),
            &flags,
            &[0; 8],
        ]
        .concat();
        let answer = socket.send(&dump, 0).and_then(|_| receive(&socket));
        !answer
            .is_ok_and(|answer| answer.get(4..6) == Some(&(libc::NLMSG_DONE as u16).to_ne_bytes()))
    }
}
