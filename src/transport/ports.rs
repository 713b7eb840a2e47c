//! The relay's own UDP ports, handed out in sets of three.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::sys::socket::{setsockopt, sockopt};
use prometheus::IntGauge;
use socket2::{Domain, SockRef, Socket, Type};
use strum::{EnumCount, VariantArray};

use super::Refusal;
use super::loops::Loops;
use super::multicast::Bearers;
use super::ready::Poller;
use super::remote::Plane;
use super::udp;
use crate::config::{Config, PortRange, Side, SideConfig};
use crate::metrics::Metrics;
use crate::session::RelayEnd;

/// Packets that wait for an absent listener's address resolution count against the buffer that all the call's legs
/// share: 3 s of speech, or about 125 kB. The kernel doubles this, so it has room for 2,000 such listeners. It is only
/// a limit, and takes no memory. `deploy/sysctl.conf` has the same number.
pub(super) const SEND_BUFFER: usize = 128 << 20;
/// Room for a burst from one leg, or from a controller with positions for a whole queue, that crowds out no other leg.
pub(super) const RECEIVE_BUFFER: usize = 1 << 20;

/// Three bound sockets on one side, which the legs of a call share.
#[derive(Debug)]
pub struct Ports {
    sockets: [UdpSocket; Plane::COUNT],
    /// The address to send from, where the kernel might choose another than the one that peers are given.
    source: Option<IpAddr>,
    pub side: Side,
    pub media: u16,
    pub floor: u16,
    pool: Arc<Pool>,
    /// Whether the set came from the pool's range.
    pooled: bool,
}

/// What the kernel writes into the speech that is sent from a set of ports.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(feature = "kernel"), expect(dead_code))]
pub struct Egress {
    pub from: SocketAddr,
    pub class: u8,
    pub ttl: u8,
    pub priority: u32,
}

impl Ports {
    /// `None` if the routes choose the source address.
    pub fn egress(&self) -> Option<Egress> {
        let SideConfig { address, dscp, .. } = self.pool.config;
        let from = SocketAddr::new(
            self.source
                .or(Some(address).filter(|it| !it.is_unspecified()))?,
            self.media,
        );
        let socket = SockRef::from(self.socket(Plane::Media));
        let ttl = if from.is_ipv4() {
            socket.ttl_v4()
        } else {
            socket.unicast_hops_v6()
        };
        Some(Egress {
            from,
            class: dscp << 2,
            ttl: ttl.ok()? as u8,
            priority: socket.priority().ok()?,
        })
    }

    pub fn socket(&self, plane: Plane) -> &UdpSocket {
        &self.sockets[plane as usize]
    }

    /// See [`udp::send`].
    pub fn send<'a>(
        &self,
        plane: Plane,
        datagrams: impl Iterator<Item = (&'a [u8], SocketAddr)>,
        on_failure: impl FnMut(usize, SocketAddr, io::Error),
    ) -> usize {
        udp::send(
            self.socket(plane),
            self.source.map(udp::Source::new).as_ref(),
            datagrams,
            on_failure,
        )
    }

    /// Has what goes to a multicast bearer leave by this side's interface, and pass routers.
    pub fn prepare_for_multicast(self: &Arc<Self>) -> Result<(), Refusal> {
        let (address, ttl) = (self.own_address(), self.pool.config.multicast_ttl.into());
        let set_ttl = |socket: SockRef| match address {
            IpAddr::V4(_) => socket.set_multicast_ttl_v4(ttl),
            IpAddr::V6(_) => socket.set_multicast_hops_v6(ttl),
        };
        self.sockets
            .iter()
            .try_for_each(|socket| set_ttl(socket.into()))
            .and_then(|()| self.pool.bearers.add(self))
            .map_err(|cause| self.pool.explain_for(address, &cause))
    }

    /// The address that packets leave from. It is a wildcard if the routes choose.
    pub(super) fn own_address(&self) -> IpAddr {
        self.source.unwrap_or(self.pool.config.address)
    }

    /// The address that peers are given.
    pub fn address(&self, plane: Plane) -> SocketAddr {
        (
            self.pool.config.advertised(),
            [self.floor, self.media, self.media + 1][plane as usize],
        )
            .into()
    }

    pub fn end(&self) -> RelayEnd {
        RelayEnd {
            floor: self.address(Plane::Floor),
            media: self.address(Plane::Media),
            sdp: None,
        }
    }

    /// Whether an address is that of any call's port on this node.
    pub fn is_of_this_node(&self, address: SocketAddr) -> bool {
        self.pool.loops.owners.contains_key(&address)
    }

    /// The addresses that reach these ports from this machine, each with the one that peers are given.
    fn aliases(&self) -> impl Iterator<Item = (SocketAddr, SocketAddr)> {
        let bound = match self.pool.config.address {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            address => address,
        };
        let given = Plane::VARIANTS.iter().map(|&plane| self.address(plane));
        given.flat_map(move |address| {
            [
                (address, address),
                ((bound, address.port()).into(), address),
            ]
        })
    }
}

/// Only a privileged process may pass the system's maximum. Any other gets that maximum.
pub(super) fn size_buffers(socket: &Socket) -> io::Result<()> {
    setsockopt(socket, sockopt::SndBufForce, &SEND_BUFFER)
        .or_else(|_| socket.set_send_buffer_size(SEND_BUFFER))?;
    setsockopt(socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
        .or_else(|_| socket.set_recv_buffer_size(RECEIVE_BUFFER))
}

impl Drop for Ports {
    fn drop(&mut self) {
        self.aliases()
            .for_each(|(alias, _)| drop(self.pool.loops.owners.remove(&alias)));
        if self.pooled {
            self.pool.free().push_back((self.media, self.floor));
            self.pool.in_use.dec();
        }
    }
}

/// Whom ports are opened for.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub call: &'a Arc<str>,
    /// That of the call's worker.
    pub poller: &'a Poller,
}

/// One side's range of ports.
#[derive(Debug)]
pub struct Pool {
    side: Side,
    config: SideConfig,
    range: PortRange,
    /// Media and floor ports. A set that is given back goes to the end, so it rests for as long as the range allows.
    free: Mutex<VecDeque<(u16, u16)>>,
    in_use: IntGauge,
    loops: Arc<Loops>,
    /// The side's address moves between the nodes of a pair, so a standby binds it without having it.
    floats: bool,
    bearers: Arc<Bearers>,
}

impl Pool {
    pub fn new(side: Side, config: &Config, metrics: &Metrics, loops: Arc<Loops>) -> Arc<Self> {
        let range = config.ports(side);
        let floats = config.state.url.is_some()
            && config
                .floating_addresses()
                .contains(&config.side(side).reached_at());
        let pool = Self {
            side,
            config: config.side(side).clone(),
            range,
            free: Mutex::new(range.sets().collect()),
            in_use: metrics.side(side).port_sets.clone(),
            loops,
            floats,
            bearers: Bearers::new(metrics.side(side).bearers_without_interface.clone(), floats),
        };
        metrics
            .side(side)
            .port_sets_limit
            .set(pool.free().len() as i64);
        Arc::new(pool)
    }

    pub fn check_address(&self) -> Result<(), Refusal> {
        self.bind(0).map(drop).map_err(|cause| self.explain(&cause))
    }

    /// Begins somewhere in the range, so that two nodes which both serve for a while hand out different ports.
    pub fn shuffle(&self) {
        let mut free = self.free();
        let first = rand::random_range(0..=free.len());
        free.rotate_left(first);
    }

    /// Keeps a set that a stranded call waits for from being handed out, for as long as there are others.
    pub fn put_last(&self, set: (u16, u16)) {
        let mut free = self.free();
        let found = free
            .iter()
            .position(|&other| other == set)
            .and_then(|index| free.remove(index));
        free.extend(found);
    }

    /// The set that has rested longest.
    pub fn take(self: &Arc<Self>, owner: Owner) -> Result<Arc<Ports>, Refusal> {
        let candidates = self.free().len();
        for _ in 0..candidates {
            let Some((media, floor)) = self.free().pop_front() else {
                break;
            };
            match self.open(media, floor, true, owner) {
                Err(cause) if cause.kind() == ErrorKind::AddrInUse => {}
                opened => return opened.map_err(|cause| self.explain(&cause)),
            }
        }
        let held = if candidates > 0 {
            format!(", and something else holds ports of {candidates} sets")
        } else {
            String::new()
        };
        Err(Refusal::Unavailable(format!(
            "no ports left in {}.ports ({}){held}",
            self.side, self.range
        )))
    }

    /// These very ports, which need not be in the range.
    pub fn take_fixed(
        self: &Arc<Self>,
        media: u16,
        floor: u16,
        owner: Owner,
    ) -> Result<Arc<Ports>, Refusal> {
        let pooled = {
            let mut free = self.free();
            free.iter()
                .position(|&set| set == (media, floor))
                .and_then(|index| free.remove(index))
                .is_some()
        };
        self.open(media, floor, pooled, owner)
            .map_err(|cause| self.explain_fixed(media, floor, &cause))
    }

    /// Whether [`Self::take_fixed`] would succeed now.
    pub fn try_fixed(&self, media: u16, floor: u16) -> Result<(), Refusal> {
        let bound = [floor, media, media + 1]
            .into_iter()
            .try_for_each(|port| self.bind(port).map(drop));
        bound.map_err(|cause| self.explain_fixed(media, floor, &cause))
    }

    fn explain_fixed(&self, media: u16, floor: u16, cause: &io::Error) -> Refusal {
        match cause.kind() {
            ErrorKind::AddrInUse => Refusal::Conflict(format!(
                "relay: port {floor}, {media} or {} of {} is in use",
                media + 1,
                self.config.address
            )),
            _ => self.explain(cause),
        }
    }

    /// A pooled set that cannot be opened goes back to the end of the line.
    fn open(
        self: &Arc<Self>,
        media: u16,
        floor: u16,
        pooled: bool,
        owner: Owner,
    ) -> io::Result<Arc<Ports>> {
        let open = |port| {
            let socket = self.bind(port)?;
            owner.poller.add(&socket)?;
            io::Result::Ok(socket)
        };
        let sockets = open(floor).and_then(|floor| {
            let speech = open(media)?;
            udp::forgo_fragments(&speech)?;
            Ok([floor, speech, open(media + 1)?])
        });
        match (&sockets, pooled) {
            (Ok(_), true) => self.in_use.inc(),
            (Err(_), true) => self.free().push_back((media, floor)),
            (_, false) => {}
        }
        let ports = Ports {
            sockets: sockets?,
            source: self.source(),
            side: self.side,
            media,
            floor,
            pool: self.clone(),
            pooled,
        };
        ports.aliases().for_each(|(alias, address)| {
            drop(
                self.loops
                    .owners
                    .insert(alias, (owner.call.clone(), address)),
            )
        });
        Ok(Arc::new(ports))
    }

    /// Behind a one-to-one NAT, the address that peers are given is not this machine's.
    fn source(&self) -> Option<IpAddr> {
        let advertised = self
            .config
            .advertise
            .filter(|_| self.config.address.is_unspecified());
        advertised.filter(|&address| self.floats || UdpSocket::bind((address, 0)).is_ok())
    }

    fn bind(&self, port: u16) -> io::Result<UdpSocket> {
        let address = SocketAddr::new(self.config.address, port);
        let socket = Socket::new(
            Domain::for_address(address),
            Type::DGRAM.nonblocking(),
            None,
        )?;
        let class = u32::from(self.config.dscp) << 2;
        if address.is_ipv4() {
            socket.set_tos_v4(class)?;
            self.floats
                .then(|| socket.set_freebind_v4(true))
                .transpose()?;
        } else {
            socket.set_only_v6(true)?;
            socket.set_tclass_v6(class)?;
            self.floats
                .then(|| socket.set_freebind_v6(true))
                .transpose()?;
        }
        size_buffers(&socket)?;
        socket.bind(&address.into())?;
        let socket = socket.into();
        udp::ask_for_details(&socket)?;
        Ok(socket)
    }

    fn explain(&self, cause: &io::Error) -> Refusal {
        self.explain_for(self.config.address, cause)
    }

    fn explain_for(&self, address: IpAddr, cause: &io::Error) -> Refusal {
        let side = self.side;
        let key = if address == self.config.address {
            "address"
        } else {
            "advertise"
        };
        match cause.raw_os_error() {
            Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT | libc::EINVAL) => Refusal::WrongAddress(
                format!("{side}.{key}: {address} is not an address of this machine: {cause}"),
            ),
            Some(libc::EMFILE | libc::ENFILE) => {
                Refusal::Unavailable(format!("out of file descriptors: {cause}"))
            }
            _ => Refusal::Unavailable(format!(
                "cannot open a port on {address} ({side}.{key}): {cause}"
            )),
        }
    }

    fn free(&self) -> MutexGuard<'_, VecDeque<(u16, u16)>> {
        self.free.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
