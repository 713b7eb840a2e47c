//! A pair of nodes with real keepalived and Redis, in network namespaces. It needs root.
//!
//! The calling thread moves into a namespace of its own, with two bridges, Redis and the test's peers. So the
//! addresses of `deploy/keepalived` can be used as they are, and lead nowhere else.

use std::fs::{self, File};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Namespace, Redis, Relay, eventually, ip, isolate};

/// Where peers live, on the local network and on the partner's.
pub const LOCAL: &str = "192.0.2.1";
pub const PARTNER: &str = "198.51.100.1";
const NETWORKS: [&str; 2] = ["192.0.2", "198.51.100"];
pub const PAIR: &str = "north";

pub struct Site {
    pub nodes: [Node; 2],
    pub redis: Redis,
}

pub struct Node {
    pub relay: Relay,
    keepalived: Option<Child>,
    number: usize,
    namespace: Namespace,
}

impl Site {
    /// The relays are standbys until their keepalived is started, or they are given the addresses.
    pub fn new() -> Self {
        Self::binding("address")
    }

    /// `key` is what comes before each side's floating address in the configuration.
    pub fn binding(key: &str) -> Self {
        isolate();
        for (side, network) in NETWORKS.iter().enumerate() {
            ip(&format!(
                "link add bridge{side} up type bridge mcast_snooping 0"
            ));
            ip(&format!(
                "link set bridge{side} address 02:00:00:00:00:0{side}"
            ));
            ip(&format!("address add {network}.1/24 dev bridge{side}"));
        }
        let redis = Redis::with(LOCAL, "");
        Self {
            nodes: [0, 1].map(|number| Node::new(number, key, &redis)),
            redis,
        }
    }

    /// The first node serves, and the second stands by.
    pub fn with_keepalived() -> Self {
        let mut site = Self::new();
        site.nodes[0].start_keepalived();
        site.serving();
        site.nodes[1].start_keepalived();
        site
    }

    /// Waits until exactly one node holds the addresses, and serves. It may be the only one that runs.
    pub fn serving(&mut self) -> usize {
        eventually("one node to serve", || {
            let holders: Vec<usize> = (0..2)
                .filter(|&node| self.nodes[node].holds_the_addresses())
                .collect();
            let serving: Vec<usize> = (0..2).filter(|&node| self.nodes[node].serves()).collect();
            (holders.len() == 1 && holders == serving).then(|| holders[0])
        })
    }
}

impl Node {
    fn new(number: usize, key: &str, redis: &Redis) -> Self {
        let namespace = Namespace::new();
        let name = &namespace.0;
        for (side, network) in NETWORKS.iter().enumerate() {
            ip(&format!(
                "link add node{number}-{side} up master bridge{side} type veth peer eth{side} netns {name}"
            ));
            ip(&format!(
                "-n {name} address add {network}.{}/24 dev eth{side}",
                2 + number
            ));
            ip(&format!("-n {name} link set eth{side} up"));
        }
        let configuration = format!(
            "[log]\nformat = 'json'\n\
             [http]\nlisten = '192.0.2.{}:9380'\nstatus_listen = '127.0.0.1:9381'\nallow_unauthenticated = true\n\
             [local]\n{key} = '192.0.2.10'\n[partner]\n{key} = '198.51.100.10'\n{}",
            2 + number,
            redis.table(PAIR)
        );
        Self {
            relay: Relay::launch(&["ip", "netns", "exec", name], &configuration),
            keepalived: None,
            number,
            namespace,
        }
    }

    /// Returns once it has found the relay fit.
    pub fn start_keepalived(&mut self) {
        let (file, log) = (
            self.relay.path("keepalived.conf"),
            self.relay.path("keepalived.log"),
        );
        fs::write(
            &file,
            include_str!("../../deploy/keepalived/keepalived.conf"),
        )
        .unwrap();
        let mut command = Command::new("ip");
        command.args([
            "netns",
            "exec",
            &self.namespace.0,
            "keepalived",
            "--vrrp",
            "--dont-fork",
            "--log-console",
        ]);
        command.args(["--no-syslog", "--use-file"]).arg(file);
        command
            .arg("--pid")
            .arg(self.relay.path("main.pid"))
            .arg("--vrrp_pid")
            .arg(self.relay.path("vrrp.pid"));
        let keepalived = self
            .keepalived
            .insert(command.stderr(File::create(&log).unwrap()).spawn().unwrap());
        eventually("keepalived to be a backup", || {
            let log = fs::read_to_string(&log).unwrap();
            assert_eq!(keepalived.try_wait().unwrap(), None, "{log}");
            assert!(
                !log.contains("keepalived.conf: Line"),
                "it ignores part of the file: {log}"
            );
            log.split_once("(relay) succeeded")?
                .1
                .contains("Entering BACKUP")
                .then_some(())
        });
    }

    /// It gives the addresses up, and tells the other node so.
    pub fn stop_keepalived(&mut self) {
        if let Some(mut keepalived) = self.keepalived.take() {
            let _ = kill(Pid::from_raw(keepalived.id() as i32), Signal::SIGTERM);
            keepalived.wait().unwrap();
        }
    }

    /// Does by hand what keepalived does.
    pub fn set_addresses(&self, held: bool) {
        for (side, network) in NETWORKS.iter().enumerate() {
            let verb = if held { "add" } else { "del" };
            ip(&format!(
                "-n {} address {verb} {network}.10/24 dev eth{side}",
                self.namespace.0
            ));
        }
        ip("neighbour flush all");
    }

    /// Its interfaces keep their carrier when they are cut off, so the node cannot tell.
    pub fn set_connected(&self, connected: bool) {
        for side in 0..NETWORKS.len() {
            let master = if connected {
                format!("master bridge{side}")
            } else {
                "nomaster".into()
            };
            ip(&format!("link set node{}-{side} {master}", self.number));
        }
    }

    pub fn holds_the_addresses(&self) -> bool {
        ip(&format!("-n {} address show dev eth0", self.namespace.0)).contains("192.0.2.10/")
    }

    /// By its log, since it may be cut off.
    pub fn serves(&mut self) -> bool {
        let log = self.relay.log_text();
        self.relay.process.try_wait().unwrap().is_none()
            && log.rfind("\"serving\"") > log.rfind("\"standing by\"")
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop_keepalived();
        if std::thread::panicking() {
            let keepalived =
                fs::read_to_string(self.relay.path("keepalived.log")).unwrap_or_default();
            eprintln!(
                "node {}:\n{}{keepalived}",
                self.number,
                self.relay.log_text()
            );
        }
    }
}
