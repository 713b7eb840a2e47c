//! The requests that peers send.

use std::collections::HashMap;
use std::time::Duration;

use sipx_sip::headers::first_hop_end;
use sipx_sip::transaction::ServerState;
use sipx_sip::{
    Header, HeaderName, Host, Message, Method, Output, Request, Response, ServerTransaction,
    TransactionKey, Via,
};
use strum::EnumCount;

use super::timers::{Alarm, Timers};
use super::{Packet, reliability, set_length};
use crate::config::{Side, Transport};
use crate::sip::Time;
use crate::sip::directory::Flow;
use crate::sip::message::headers::{self, HeaderText};
use crate::sip::tag::GroupKey;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// No procedure takes this long to answer. One that has been lost to a fault is answered with 500.
const UNANSWERED: Duration = Duration::from_secs(200);
/// What a transaction takes beside its request: the parsed headers, and the response.
const OVERHEAD: usize = 6 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransactionId(u64);

pub struct Servers {
    open: HashMap<u64, Box<Open>>,
    by_key: HashMap<TransactionKey, u64>,
    /// Our 200s that wait for an ACK, by our tag and their CSeq.
    unacknowledged: HashMap<(String, u32), u64>,
    timers: Timers,
    next_id: u64,
    /// The memory that each side's transactions take, and the most that they may.
    octets: [usize; Side::COUNT],
    max_octets: usize,
    pub packets: Vec<Packet>,
    /// Our tags in the dialogs whose 200 has had no ACK.
    pub never_acknowledged: Vec<String>,
}

struct Open {
    key: TransactionKey,
    machine: ServerTransaction,
    flow: Flow,
    group: GroupKey,
    began: Time,
    octets: usize,
    /// Our 200, and the time until its next repeat.
    answer: Option<(Box<Response>, Duration)>,
}

/// What is known of a transaction that waits for its response.
pub struct Waiting<'a> {
    pub id: TransactionId,
    pub request: &'a Request,
    pub flow: Flow,
    pub group: GroupKey,
    pub began: Time,
}

impl Servers {
    pub fn new(max_octets: usize) -> Self {
        Self {
            open: HashMap::new(),
            by_key: HashMap::new(),
            unacknowledged: HashMap::new(),
            timers: Timers::default(),
            next_id: 0,
            octets: [0; Side::COUNT],
            max_octets,
            packets: Vec::new(),
            never_acknowledged: Vec::new(),
        }
    }

    /// Deals with a repeated request, or with the ACK of a refusal. Says whether it was one.
    pub fn absorb(&mut self, key: &TransactionKey, request: &Request, now: Time) -> bool {
        let Some((id, open)) = self
            .by_key
            .get(key)
            .and_then(|id| Some((*id, self.open.get_mut(id)?)))
        else {
            return false;
        };
        // Some peers give the ACK of a 200 the branch of its INVITE.
        if request.method == Method::Ack && open.machine.state() == ServerState::Accepted {
            return false;
        }
        let outputs = open.machine.on_request(request);
        self.carry_out(id, outputs, now);
        true
    }

    /// `None` if the side's transactions have used up their memory. A request in a dialog may go a
    /// quarter beyond that, so that a flood of new calls cannot keep an emergency or a BYE out.
    pub fn begin(
        &mut self,
        key: TransactionKey,
        request: Request,
        flow: Flow,
        group: GroupKey,
        now: Time,
    ) -> Option<TransactionId> {
        let text: usize = request
            .headers
            .iter()
            .map(|header| header.raw_value().len() + size_of::<Header>())
            .sum();
        let octets = text + request.body().len() + OVERHEAD;
        let reserve = if request.headers.tag(HeaderName::To).is_some() {
            self.max_octets / 4
        } else {
            0
        };
        let used = &mut self.octets[flow.side as usize];
        if *used + octets > self.max_octets + reserve {
            return None;
        }
        *used += octets;
        let id = self.next_id;
        self.next_id += 1;
        let (machine, outputs) =
            ServerTransaction::new(request, reliability(flow), Default::default());
        self.by_key.insert(key.clone(), id);
        self.open.insert(
            id,
            Box::new(Open {
                key,
                machine,
                flow,
                group,
                began: now,
                octets,
                answer: None,
            }),
        );
        self.timers.set(now + UNANSWERED, id, Alarm::GiveUp);
        self.carry_out(id, outputs, now);
        Some(TransactionId(id))
    }

    pub fn knows(&self, key: &TransactionKey) -> Option<TransactionId> {
        self.by_key.get(key).copied().map(TransactionId)
    }

    /// `None` once it has had its final response.
    pub fn waiting(&self, id: TransactionId) -> Option<Waiting<'_>> {
        let open = self.open.get(&id.0)?;
        let is_waiting = matches!(
            open.machine.state(),
            ServerState::Trying | ServerState::Proceeding
        );
        is_waiting.then(|| Waiting {
            id,
            request: open.machine.request(),
            flow: open.flow,
            group: open.group,
            began: open.began,
        })
    }

    pub fn respond(&mut self, TransactionId(id): TransactionId, mut response: Response, now: Time) {
        let Some(open) = self.open.get_mut(&id) else {
            return;
        };
        let length = response.body().len();
        set_length(&mut response.headers, length);
        if open.machine.request().method == Method::Invite
            && response.status.is_success()
            && let Some(name) = name_of(&response.headers)
        {
            open.answer = Some((Box::new(response.clone()), T1));
            self.unacknowledged.insert(name, id);
            self.timers.set(now + T1, id, Alarm::RepeatAnswer);
        }
        let outputs = open.machine.on_tu_response(response);
        self.carry_out(id, outputs, now);
    }

    /// Answers without a transaction (RFC 3261 8.2.7), so that a flood of requests that lead nowhere takes no memory.
    pub fn respond_once(&mut self, flow: Flow, mut response: Response) {
        let length = response.body().len();
        set_length(&mut response.headers, length);
        self.packets.push(Packet {
            flow,
            peer: None,
            message: Message::Response(response),
        });
    }

    /// Stops the repeats of the 200 that this acknowledges.
    pub fn on_ack(&mut self, ack: &Request) {
        let id = name_of(&ack.headers).and_then(|name| self.unacknowledged.remove(&name));
        if let Some(open) = id.and_then(|id| self.open.get_mut(&id)) {
            open.answer = None;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.deadline()
    }

    pub fn on_timeout(&mut self, now: Time) {
        while let Some((id, alarm)) = self.timers.take_due(now) {
            let Some(open) = self.open.get_mut(&id) else {
                continue;
            };
            match alarm {
                Alarm::Library(timer) => {
                    let outputs = open.machine.on_timer(timer);
                    self.carry_out(id, outputs, now);
                }
                Alarm::RepeatAnswer => {
                    if let Some((answer, interval)) = &mut open.answer {
                        *interval = T2.min(*interval * 2);
                        self.timers.set(now + *interval, id, Alarm::RepeatAnswer);
                        self.packets.push(Packet {
                            flow: open.flow,
                            peer: None,
                            message: Message::Response((**answer).clone()),
                        });
                    }
                }
                Alarm::GiveUp => {
                    if let Some(waiting) = self.waiting(TransactionId(id)) {
                        let response = headers::response(waiting.request, 500, "0");
                        self.respond(TransactionId(id), response, now);
                    }
                }
            }
        }
    }

    fn carry_out(&mut self, id: u64, outputs: Vec<Output>, now: Time) {
        for output in outputs {
            let Some(open) = self.open.get(&id) else {
                return;
            };
            match output {
                Output::Send(message) => self.packets.push(Packet {
                    flow: open.flow,
                    peer: None,
                    message: *message,
                }),
                Output::SetTimer { timer, after } => {
                    self.timers.set(now + after, id, Alarm::Library(timer))
                }
                Output::Terminated(_) => self.close(id),
                _ => {}
            }
        }
    }

    fn close(&mut self, id: u64) {
        let Some(open) = self.open.remove(&id) else {
            return;
        };
        self.by_key.remove(&open.key);
        self.octets[open.flow.side as usize] -= open.octets;
        if let Some(name) = open.answer.and_then(|(answer, _)| name_of(&answer.headers)) {
            self.unacknowledged.remove(&name);
            self.never_acknowledged.push(name.0);
        }
    }
}

fn name_of(headers: &sipx_sip::Headers) -> Option<(String, u32)> {
    Some((headers.tag(HeaderName::To)?, headers.cseq()?.sequence))
}

/// Notes in a request's Via where it came from, and returns where its responses go (RFC 3261 18.2, RFC 3581).
/// They never go to another host than the one that has asked.
pub fn reply_flow(request: &mut Request, mut flow: Flow) -> Option<Flow> {
    let via = request.headers.typed::<Via>()?.ok()?;
    let position = request
        .headers
        .iter()
        .position(|header| *header.name() == HeaderName::Via)?;
    let line = request
        .headers
        .remove_first(&HeaderName::Via)?
        .value()
        .into_owned();
    let (first, others) = line.split_at_checked(first_hop_end(&line))?;
    let first = String::from_utf8_lossy(first);
    let is_stale = |parameter: &&str| {
        let name = parameter.split('=').next().unwrap_or_default().trim();
        name.eq_ignore_ascii_case("rport") || name.eq_ignore_ascii_case("received")
    };
    let mut stamped =
        Vec::from_iter(first.trim_end().split(';').filter(|part| !is_stale(part))).join(";");
    let wants_rport = via.rport().is_some();
    if wants_rport || !matches!(via.host, Host::Ip(ip) if ip == flow.remote.ip()) {
        stamped += &format!(";received={}", flow.remote.ip());
    }
    if wants_rport {
        stamped += &format!(";rport={}", flow.remote.port());
    } else if flow.transport == Transport::Udp {
        flow.remote.set_port(via.port.unwrap_or(5060));
    }
    stamped += &String::from_utf8_lossy(others);
    request
        .headers
        .insert(position, Header::build(HeaderName::Via, stamped).ok()?);
    Some(flow)
}
