//! Changes in one large call of phones behind NAT: all its members replaced at once, and one more joining.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use mcptt_relay::wire::{Kind, Message};
use serde_json::{Value, json};

use super::{FLAT, turns};
use crate::Bench;
use crate::cores::Share;
use crate::figures::{Figure, Limit, micros, millis, print_table};
use crate::support::{Relay, eventually};
use crate::usage::{cpu_time, cpu_time_of, octets_written};

const SIZES: [usize; 2] = [500, 5000];
/// Where each phone sends from, on its own address.
const PORT: u16 = 4009;
const JOINS: usize = 10;
/// One in so many members waits for the floor.
const WAITING: usize = 10;
/// Longer than a floor takes to reach the store.
const WRITE_BEHIND: Duration = Duration::from_millis(80);

/// A controlling call. Each member has a loopback address of its own, and is never heard from the port it declares.
struct Group {
    relay: Relay,
    size: usize,
    /// The numbers of the first member, and of the next.
    first: usize,
    named: usize,
    /// The relay's floor control port.
    port: String,
}

/// What one join costs, with its learnt port.
struct JoinCost {
    kilobytes: f64,
    cpu: Duration,
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let start = |size| Group::new(bench, bench.scaled(size));
    let mut groups = [start(SIZES[0])?, start(SIZES[1])?];
    let [
        mut cpu,
        mut written,
        mut written_with_queue,
        mut cpu_with_queue,
    ] = <[[Figure; 2]; 4]>::default();
    for index in turns(bench, groups.len()) {
        let group = &mut groups[index];
        cpu[index].push(millis(group.replace_all()?));
        written[index].push(group.join_some()?.kilobytes);
        group.fill_the_queue()?;
        let join = group.join_some()?;
        written_with_queue[index].push(join.kilobytes);
        cpu_with_queue[index].push(micros(join.cpu));
    }
    let rows = (0..2).map(|index| {
        [
            groups[index].size.to_string(),
            cpu[index].to_string(),
            written[index].to_string(),
            written_with_queue[index].to_string(),
            cpu_with_queue[index].to_string(),
        ]
    });
    let header = [
        "Members",
        "Worker's CPU to replace all, ms",
        "Written for a join, kB",
        "With a tenth in the queue",
        "CPU for that join, µs",
    ];
    print_table("Changes in one large call", header, rows);
    let [small, large] = groups.map(|group| group.size);
    for (what, [before, after], limit) in [
        ("the CPU to replace all", cpu, Limit::AtMost(12.0)),
        ("what a join writes", written, FLAT),
        ("what a join writes, with a queue", written_with_queue, FLAT),
        ("a join's CPU, with a queue", cpu_with_queue, FLAT),
    ] {
        let what = format!("From {small} to {large} members: growth of {what}");
        bench.report.judge(what, &after.relative_to(&before), limit);
    }
    Ok(())
}

fn host(member: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(u32::from(Ipv4Addr::new(127, 1, 0, 0)) + member as u32)
}

fn leg(member: usize) -> Value {
    let (user, floor) = (
        format!("sip:unit-{member}@fire.a.example"),
        format!("{}:9", host(member)),
    );
    json!({"id": member.to_string(), "user": user, "floor": floor, "latch": true, "queueing": true})
}

impl Group {
    fn new(bench: &Bench, size: usize) -> Result<Self> {
        let relay = bench.cores.on(Share::One, || {
            Relay::apart("[limits]\nparticipants = 10000")
        })?;
        let mut group = Self {
            relay,
            size,
            first: 0,
            named: 0,
            port: String::new(),
        };
        group.replace_all()?;
        Ok(group)
    }

    fn fill_the_queue(&self) -> Result<()> {
        let askers = (self.first..self.named)
            .step_by(WAITING)
            .take(self.size / WAITING);
        self.hear_from(askers, Some(Message::new(Kind::FloorRequest, 1)))
    }

    /// Returns the worker's time for it, with some of the old members waiting for the floor. Then all the new ones are
    /// heard from.
    fn replace_all(&mut self) -> Result<Duration> {
        self.fill_the_queue()?;
        let (members, pid) = (self.named..self.named + self.size, self.relay.process.id());
        let timers = json!({"t1_ms": 600_000, "t2_ms": 600_000});
        let body =
            json!({"timers": timers, "participants": members.clone().map(leg).collect::<Value>()});
        let before = cpu_time_of(pid, "worker")?;
        let call = self
            .relay
            .api("PUT", "c", body, if self.named == 0 { 201 } else { 200 });
        std::thread::sleep(WRITE_BEHIND);
        let cpu = cpu_time_of(pid, "worker")? - before;
        self.port = call["participants"][0]["relay"]["floor"]
            .as_str()
            .context("no floor port")?
            .into();
        (self.first, self.named) = (members.start, members.end);
        self.hear_from(members, None)?;
        Ok(cpu)
    }

    fn hear_from(
        &self,
        members: impl Iterator<Item = usize>,
        message: Option<Message>,
    ) -> Result<()> {
        for batch in Vec::from_iter(members).chunks(100) {
            let heard = self.relay.metric("keep_alives_total", &[]) + batch.len() as f64;
            for &member in batch {
                let phone = UdpSocket::bind((host(member), PORT))?;
                message.iter().try_for_each(|message| {
                    phone.send_to(message.as_bytes(), &self.port).map(drop)
                })?;
                phone.send_to(b"\r\n", &self.port)?;
            }
            eventually("the keep-alives", || {
                (self.relay.metric("keep_alives_total", &[]) >= heard).then_some(())
            });
        }
        std::thread::sleep(WRITE_BEHIND);
        Ok(())
    }

    fn join_some(&mut self) -> Result<JoinCost> {
        let pid = self.relay.process.id();
        let (octets, cpu) = (octets_written(pid)?, cpu_time(pid)?);
        for member in self.named..self.named + JOINS {
            self.relay
                .api("PUT", &format!("c/participants/{member}"), leg(member), 201);
            UdpSocket::bind((host(member), PORT))?.send_to(b"\r\n", &self.port)?;
            std::thread::sleep(WRITE_BEHIND);
        }
        self.named += JOINS;
        Ok(JoinCost {
            kilobytes: (octets_written(pid)? - octets) / 1e3 / JOINS as f64,
            cpu: (cpu_time(pid)? - cpu) / JOINS as u32,
        })
    }
}
