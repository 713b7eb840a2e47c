//! The agent and the scheduler of one relay, with a clock that the test moves and no SIP socket.

use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use sipx_sip::{Limits, parse_datagram};
use tokio::runtime::Runtime;

use super::text::{Dialog, Sip};
use crate::config::{Config, Side, Transport};
use crate::control::Node;
use crate::floor::CallType;
use crate::metrics::Metrics;
use crate::session::CallBody;
use crate::sip::Time;
use crate::sip::agent::Agent;
use crate::sip::directory::Flow;
use crate::sip::report::Report;
use crate::sip::scheduler::Scheduler;
use crate::sip::settings::{OurAddresses, Settings};
use crate::store::Store;

pub const GROUP: &str = "sip:fire@city.example";
pub const THEIR_GROUP: &str = "sip:flood@county.example";
pub const COUNTY: &str = "sip:controlling@county.example";
/// No SIP message leaves the rig, so nothing listens at these.
pub const CORE_AT: SocketAddr = loopback(1, 5080);
pub const COUNTY_AT: SocketAddr = loopback(2, 5060);

const fn loopback(host: u8, port: u16) -> SocketAddr {
    SocketAddr::new(
        std::net::IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, host)),
        port,
    )
}

pub fn user(name: &str) -> String {
    format!("sip:{name}@city.example")
}

pub struct Rig {
    pub node: Arc<Node>,
    pub now: Time,
    /// What the relay has sent, and no test has taken yet.
    pub sent: Vec<(Flow, Sip)>,
    agent: Agent,
    scheduler: Scheduler,
    runtime: Runtime,
    /// Every SDP names this socket, so that floor control goes nowhere else.
    sink: UdpSocket,
}

impl Rig {
    /// City's group `fire`, with Alice, Bob and these further keys.
    pub fn new(group_keys: &str) -> Self {
        Self::with(
            "",
            &format!(
                "members = ['{}', '{}']\n{group_keys}",
                user("alice"),
                user("bob")
            ),
        )
    }

    pub fn with(partner_keys: &str, group_keys: &str) -> Self {
        Self::configured(&format!(
            "identity = 'sip:mcptt@city.example'\n\
             [sip.partners.county]\nidentity = '{COUNTY}'\naddress = '{COUNTY_AT}'\n{partner_keys}\n\
             [[group]]\nid = 'fire'\nuri = '{GROUP}'\npartners = ['county']\n{group_keys}"
        ))
    }

    /// `toml` goes on from the keys of `[sip]` that name addresses.
    pub fn configured(toml: &str) -> Self {
        let [a, b, c]: [u8; 3] = [(); 3].map(|()| rand::random_range(1..255));
        let toml = format!(
            "[limits]\nworkers = 1\n\
             [local]\naddress = '127.{a}.{b}.{c}'\n[partner]\naddress = '127.{a}.{b}.{c}'\n\
             [sip]\nlocal = '127.0.0.3:5060'\npartner = '127.0.0.3:5062'\nparticipating = 'sip:core@{CORE_AT}'\n{toml}"
        );
        let config = Config::parse(&toml, None).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let node = runtime.block_on(async {
            let node = Node::start(config, Metrics::new().into(), Store::default()).unwrap();
            node.service.begin().await.unwrap();
            node
        });
        let (agent, scheduler) = start(&node);
        let mut rig = Self {
            node,
            now: Duration::from_secs(1_800_000_000),
            sent: Vec::new(),
            agent,
            scheduler,
            runtime,
            sink: UdpSocket::bind("127.0.0.1:0").unwrap(),
        };
        rig.settle();
        rig
    }

    /// The SIP side forgets all that its calls do not hold, as in a new process.
    pub fn restart(&mut self) {
        (self.agent, self.scheduler) = start(&self.node);
        self.settle();
    }

    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future)
    }

    /// Does all that is due now, as the driver does. Every peer refuses TCP, so that requests are repeated.
    pub fn settle(&mut self) {
        for id in self.node.calls.changed.take() {
            self.scheduler.look_at(&id);
        }
        let groups = self.node.groups.watch().borrow().clone().unwrap();
        if !Arc::ptr_eq(&groups, &self.agent.groups.set) {
            self.scheduler.take_groups(groups, &mut self.agent);
        }
        for _ in 0..1000 {
            self.scheduler.take_inputs(&mut self.agent, self.now);
            let packets = self.agent.take_packets();
            let batch = self.scheduler.next_batch(&self.agent, self.now);
            if packets.is_empty() && batch.is_none() {
                return;
            }
            for packet in packets {
                if packet.flow.transport == Transport::Tcp {
                    self.agent.on_broken(packet.flow, false, self.now);
                } else {
                    let mut octets = Vec::new();
                    packet.message.write_to(&mut octets);
                    self.sent
                        .push((packet.flow, Sip::parse(&String::from_utf8_lossy(&octets))));
                }
            }
            if let Some(batch) = batch {
                let done = self.runtime.block_on(batch.run(&self.node));
                self.scheduler.finish(done, &mut self.agent, self.now);
            }
        }
        panic!("the SIP side does not come to rest");
    }

    pub fn deadline(&self) -> Option<Time> {
        self.agent
            .deadline()
            .into_iter()
            .chain(self.scheduler.deadline())
            .min()
    }

    pub fn wait(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while let Some(due) = self.deadline().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            self.agent.on_timeout(self.now);
            self.settle();
        }
        self.now = end;
    }

    pub fn receive_octets(&mut self, side: Side, octets: Vec<u8>) {
        let remote = if side == Side::Local {
            CORE_AT
        } else {
            COUNTY_AT
        };
        let flow = Flow {
            side,
            transport: Transport::Udp,
            remote,
        };
        let peers = self.agent.directory.peers_at(side, remote.ip());
        if let Ok(message) = parse_datagram(octets.into(), &Limits::datagram()) {
            self.agent.on_message(flow, &peers, message, self.now);
        }
        self.settle();
    }

    pub fn core_sends(&mut self, message: &Sip) {
        self.receive_octets(Side::Local, message.text().into());
    }

    pub fn county_sends(&mut self, message: &Sip) {
        self.receive_octets(Side::Partner, message.text().into());
    }

    /// The first message of this kind that waits.
    #[track_caller]
    pub fn take(&mut self, kind: &str) -> Sip {
        self.take_where(kind, |_| true)
    }

    /// The first request of this kind for a user or a group.
    #[track_caller]
    pub fn take_for(&mut self, kind: &str, to: &str) -> Sip {
        self.take_where(kind, |message| message.uri("To") == to)
    }

    #[track_caller]
    pub fn take_in(&mut self, kind: &str, dialog: &Dialog) -> Sip {
        self.take_where(kind, |message| message.header("Call-ID") == dialog.call_id)
    }

    #[track_caller]
    fn take_where(&mut self, kind: &str, is_wanted: impl Fn(&Sip) -> bool) -> Sip {
        match self
            .sent
            .iter()
            .position(|(_, message)| message.kind() == kind && is_wanted(message))
        {
            Some(at) => self.sent.remove(at).1,
            None => panic!("no such {kind} among {:?}", self.kinds()),
        }
    }

    /// Takes all that waits, and says what it was, but for each 100 Trying.
    pub fn kinds(&mut self) -> Vec<String> {
        let kinds = self.sent.drain(..).map(|(_, message)| message.kind());
        kinds.filter(|kind| !kind.starts_with("100")).collect()
    }

    pub fn sdp(&self) -> String {
        let port = self.sink.local_addr().unwrap().port();
        format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
             m=audio {port} RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\na=rtcp:{port}\r\n\
             m=application {port} udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n"
        )
    }

    pub fn invite_by(&self, name: &str) -> Sip {
        Sip::request("INVITE", CORE_AT, &user(name), GROUP).with_sdp(&self.sdp())
    }

    pub fn invite_by_county(&self) -> Sip {
        let elements = [
            ("mcptt-request-uri", GROUP),
            ("mcptt-calling-group-id", THEIR_GROUP),
        ];
        Sip::request("INVITE", COUNTY_AT, COUNTY, "sip:mcptt@city.example")
            .with("Contact", &format!("<sip:focus@{COUNTY_AT}>;isfocus"))
            .with_sdp_and_info(&self.sdp(), &elements)
    }

    /// A member's INVITE, which must be accepted at once.
    #[track_caller]
    pub fn calls_in(&mut self, invite: &Sip) -> Dialog {
        self.core_sends(invite);
        let mut dialog = Dialog::of_caller(&self.take("200 INVITE"), CORE_AT);
        self.core_sends(&dialog.request("ACK"));
        dialog
    }

    #[track_caller]
    pub fn answers(&mut self, name: &str) -> Dialog {
        let invite = self.take_for("INVITE", &user(name));
        self.core_sends(&invite.response(200, CORE_AT).with_sdp(&self.sdp()));
        let dialog = Dialog::of_callee(&invite, CORE_AT);
        self.take_in("ACK", &dialog);
        dialog
    }

    /// County's call to Alice and Bob, and the dialogs of these three.
    pub fn call_from_county(&mut self) -> [Dialog; 3] {
        self.county_sends(&self.invite_by_county());
        let [alice, bob] = ["alice", "bob"].map(|name| self.answers(name));
        let mut county = Dialog::of_caller(&self.take("200 INVITE"), COUNTY_AT);
        self.county_sends(&county.request("ACK"));
        assert_eq!(self.kinds(), [""; 0]);
        [county, alice, bob]
    }

    pub fn call(&self) -> Option<CallBody> {
        let id = self.node.calls.ids().pop()?;
        self.block_on(self.node.calls.show(&id)).ok()
    }

    pub fn call_type(&self) -> Option<CallType> {
        Some(self.call()?.call_type.unwrap_or_default())
    }

    /// The names of those who have a leg, in order.
    pub fn present(&self) -> Vec<String> {
        let legs = self.call().unwrap_or_default().participants;
        let name = |user: &str| user["sip:".len()..].split('@').next().unwrap().to_owned();
        let mut names: Vec<String> = legs
            .iter()
            .map(|leg| name(leg.user.as_deref().unwrap()))
            .collect();
        names.sort();
        names
    }

    pub fn has_a_controller(&self) -> bool {
        self.call().is_some_and(|call| call.controller.is_some())
    }

    pub fn faults(&self) -> u64 {
        self.node.facilities.metrics.sip.faults.get()
    }
}

fn start(node: &Node) -> (Agent, Scheduler) {
    let config = node.facilities.config.sip.as_ref().unwrap();
    let ours = [config.local, config.partner].map(|plain| OurAddresses { plain, tls: None });
    let settings = Rc::new(Settings::load(config, ours).unwrap());
    let mut agent = Agent::new(settings.clone(), Report::new(node.facilities.clone()));
    let mut scheduler = Scheduler::new(settings);
    let groups = node.groups.watch().borrow().clone().unwrap();
    scheduler.take_over(groups, node.calls.ids(), &mut agent);
    (agent, scheduler)
}
