//! The requests that we send.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use sipx_sip::transaction::ClientState;
use sipx_sip::{
    ClientTransaction, Header, HeaderName, Message, Method, Output, Request, Response,
    TransactionKey, TuEvent,
};

use super::timers::{Alarm, Timers};
use super::{Packet, reliability, set_length};
use crate::config::Transport;
use crate::sip::Time;
use crate::sip::directory::Flow;
use crate::sip::message::headers::{self, HeaderText};
use crate::sip::settings::{PeerId, Settings};

/// A larger request goes by TCP if it can (RFC 3261 18.1.1). This leaves room for our Via.
const MAX_FOR_UDP: usize = 1300 - 120;
/// After a peer has refused TCP, large requests go straight to UDP for this long.
const WITHOUT_TCP: Duration = Duration::from_secs(60);
/// How long an INVITE may ring, and how long we wait for its end after a CANCEL.
const RINGING: Duration = Duration::from_secs(180);
const AFTER_CANCEL: Duration = Duration::from_secs(32);

/// A response to a request of ours. Silence shows as a 408, and a broken connection as a 503 (8.1.3.1).
pub struct Answer {
    pub peer: PeerId,
    pub response: Response,
    /// The request, if the response asks for it again with credentials or a longer session.
    pub request: Option<Box<Request>>,
    /// Where it went, if we have made the response up.
    pub silent: Option<Flow>,
}

pub struct Clients {
    settings: Rc<Settings>,
    open: HashMap<u64, Box<Open>>,
    by_key: HashMap<TransactionKey, u64>,
    /// The INVITEs that can still be cancelled, by our tag.
    invites: HashMap<String, u64>,
    without_tcp: HashMap<Flow, Time>,
    timers: Timers,
    next_id: u64,
    pub packets: Vec<Packet>,
    pub answers: Vec<Answer>,
}

struct Open {
    key: TransactionKey,
    machine: ClientTransaction,
    peer: PeerId,
    flow: Flow,
    /// Where it goes if its connection fails: by UDP after all, or by a new connection.
    second_try: Option<Flow>,
    /// A CANCEL has to wait for a provisional response (9.1).
    wants_cancel: bool,
}

impl Clients {
    pub fn new(settings: Rc<Settings>) -> Self {
        Self {
            settings,
            open: HashMap::new(),
            by_key: HashMap::new(),
            invites: HashMap::new(),
            without_tcp: HashMap::new(),
            timers: Timers::default(),
            next_id: 0,
            packets: Vec::new(),
            answers: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    /// Whether a BYE has had no response yet.
    pub fn is_hanging_up(&self) -> bool {
        self.open
            .values()
            .any(|open| open.machine.request().method == Method::Bye)
    }

    /// Sends a request that has no Via yet.
    pub fn send(&mut self, peer: PeerId, usual: Flow, mut request: Request, now: Time) {
        let length = request.body().len();
        set_length(&mut request.headers, length);
        let by_tcp = Flow {
            transport: Transport::Tcp,
            ..usual
        };
        self.without_tcp.retain(|_, until| *until > now);
        let is_large = usual.transport == Transport::Udp && size_of(&request) > MAX_FOR_UDP;
        let flow = if is_large && !self.without_tcp.contains_key(&by_tcp) {
            by_tcp
        } else {
            usual
        };
        self.put_via(
            &mut request,
            flow,
            &format!("z9hG4bK{:016x}", rand::random::<u64>()),
        );
        if request.method == Method::Ack {
            self.packets.push(Packet {
                flow,
                peer: Some(peer),
                message: Message::Request(request),
            });
        } else {
            self.begin(
                peer,
                flow,
                (flow.transport != Transport::Udp).then_some(usual),
                request,
                now,
            );
        }
    }

    /// Reports a request that has nowhere to go.
    pub fn fail(&mut self, peer: PeerId, request: &Request) {
        if request.method != Method::Ack {
            let response = headers::response(request, 503, "0");
            self.answers.push(Answer {
                peer,
                response,
                request: None,
                silent: None,
            });
        }
    }

    fn put_via(&self, request: &mut Request, flow: Flow, branch: &str) {
        let ours = self.settings.our_address(flow.side, flow.transport);
        let via = format!("SIP/2.0/{} {ours};branch={branch};rport", flow.transport);
        request.headers.remove_all(&HeaderName::Via);
        if let Ok(via) = Header::build(HeaderName::Via, via) {
            request.headers.push_front(via);
        }
    }

    fn begin(
        &mut self,
        peer: PeerId,
        flow: Flow,
        second_try: Option<Flow>,
        request: Request,
        now: Time,
    ) -> Option<u64> {
        let key = TransactionKey::from_sent_request(&request)?;
        let id = self.next_id;
        self.next_id += 1;
        if request.method == Method::Invite {
            self.invites
                .extend(request.headers.tag(HeaderName::From).map(|tag| (tag, id)));
        }
        let (machine, outputs) =
            ClientTransaction::new(request, reliability(flow), Default::default());
        self.by_key.insert(key.clone(), id);
        self.open.insert(
            id,
            Box::new(Open {
                key,
                machine,
                peer,
                flow,
                second_try,
                wants_cancel: false,
            }),
        );
        self.carry_out(id, outputs, now);
        Some(id)
    }

    /// Cancels the INVITE that has this tag of ours, as soon as that is allowed.
    pub fn cancel(&mut self, tag: &str, now: Time) {
        if let Some(&id) = self.invites.get(tag)
            && let Some(open) = self.open.get_mut(&id)
        {
            open.wants_cancel = true;
            self.cancel_if_due(id, now);
        }
    }

    fn cancel_if_due(&mut self, id: u64, now: Time) {
        let Some(open) = self.open.get_mut(&id) else {
            return;
        };
        if !open.wants_cancel || open.machine.state() != ClientState::Proceeding {
            return;
        }
        open.wants_cancel = false;
        let (peer, flow, cancel) = (open.peer, open.flow, cancel_of(open.machine.request()));
        self.timers.set(now + AFTER_CANCEL, id, Alarm::GiveUp);
        self.begin(peer, flow, None, cancel, now);
    }

    /// Gives the response back if it belongs to no transaction.
    pub fn receive(&mut self, response: Response, now: Time) -> Option<Response> {
        let id =
            TransactionKey::from_response(&response).and_then(|key| self.by_key.get(&key).copied());
        let Some((id, open)) = id.and_then(|id| Some((id, self.open.get_mut(&id)?))) else {
            return Some(response);
        };
        let (is_invite, was_unanswered) = (
            open.machine.request().method == Method::Invite,
            open.machine.state() == ClientState::Calling,
        );
        let status = response.status;
        let outputs = open.machine.on_response(response);
        self.carry_out(id, outputs, now);
        if status.is_provisional() && is_invite {
            if was_unanswered {
                self.timers.set(now + RINGING, id, Alarm::GiveUp);
            }
            self.cancel_if_due(id, now);
        } else if status.is_success() || (status.is_final() && !is_invite) {
            // Nothing is left to do for repeats: the dialog acknowledges a 200, and others are ignored.
            self.close(id);
        }
        None
    }

    /// A connection could not be made, or has broken.
    pub fn on_broken(&mut self, flow: Flow, was_up: bool, now: Time) {
        if !was_up {
            self.without_tcp.insert(flow, now + WITHOUT_TCP);
        }
        let is_unanswered = |open: &Open| {
            matches!(
                open.machine.state(),
                ClientState::Calling | ClientState::Trying
            )
        };
        let mut hit: Vec<u64> = self
            .open
            .iter()
            .filter(|(_, open)| open.flow == flow && is_unanswered(open))
            .map(|(id, _)| *id)
            .collect();
        hit.sort_unstable();
        for id in hit {
            let Some(second) = self.open.get(&id).and_then(|open| open.second_try) else {
                self.give_up(id, 503);
                continue;
            };
            let Some(open) = self.close(id) else { continue };
            let (mut request, TransactionKey::Rfc3261 { branch, .. }) =
                (open.machine.request().clone(), &open.key)
            else {
                continue;
            };
            // The branch stays, so a peer that has got it after all takes it for a repeat.
            self.put_via(&mut request, second, &String::from_utf8_lossy(branch));
            if let Some(again) = self
                .begin(open.peer, second, None, request, now)
                .and_then(|id| self.open.get_mut(&id))
            {
                again.wants_cancel = open.wants_cancel;
            }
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
                _ if open.machine.state() == ClientState::Proceeding => self.give_up(id, 408),
                _ => {}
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
                    peer: Some(open.peer),
                    message: *message,
                }),
                Output::SetTimer { timer, after } => {
                    self.timers.set(now + after, id, Alarm::Library(timer))
                }
                Output::ToTu(event) => match *event {
                    TuEvent::Response(response) => {
                        let is_wanted_again = matches!(response.status.code(), 401 | 407 | 422);
                        let request =
                            is_wanted_again.then(|| Box::new(open.machine.request().clone()));
                        self.answers.push(Answer {
                            peer: open.peer,
                            response: *response,
                            request,
                            silent: None,
                        });
                    }
                    _ => self.give_up(id, 408),
                },
                Output::Terminated(_) => _ = self.close(id),
                _ => {}
            }
        }
    }

    fn give_up(&mut self, id: u64, status: u16) {
        if let Some(open) = self.close(id) {
            let response = headers::response(open.machine.request(), status, "0");
            self.answers.push(Answer {
                peer: open.peer,
                response,
                request: None,
                silent: Some(open.flow),
            });
        }
    }

    fn close(&mut self, id: u64) -> Option<Box<Open>> {
        let open = self.open.remove(&id)?;
        self.by_key.remove(&open.key);
        let request = open.machine.request();
        if request.method == Method::Invite
            && let Some(tag) = request.headers.tag(HeaderName::From)
            && self.invites.get(&tag) == Some(&id)
        {
            self.invites.remove(&tag);
        }
        Some(open)
    }
}

fn size_of(request: &Request) -> usize {
    let mut octets = Vec::with_capacity(2048);
    request.write_to(&mut octets);
    octets.len()
}

/// RFC 3261 9.1.
fn cancel_of(invite: &Request) -> Request {
    use HeaderName::{CallId, From, MaxForwards, Route, To, Via};
    let mut cancel = Request::new(Method::Cancel, invite.uri.clone());
    for header in invite.headers.iter() {
        if matches!(
            header.name(),
            Via | MaxForwards | Route | From | To | CallId
        ) {
            cancel.headers.push(header.clone());
        }
    }
    let sequence = invite.headers.cseq().map_or(0, |cseq| cseq.sequence);
    cancel
        .headers
        .add(HeaderName::CSeq, format!("{sequence} CANCEL"));
    set_length(&mut cancel.headers, 0);
    cancel
}
