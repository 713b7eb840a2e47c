//! The user agent's core: it checks each message, and hands it to its transaction and its group.

use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;

use sipx_sip::{
    HeaderName, Message, Method, Request, Response, TransactionKey, validate_request,
    validate_response,
};

use super::admission::{self, Addressed, GroupIndex};
use super::directory::{Directory, Flow};
use super::group::{Incoming, Input, Invite, Output};
use super::message::headers::{self, ALLOWED, HeaderText};
use super::message::{Refusal, Warning};
use super::report::Report;
use super::settings::{PeerId, Settings};
use super::tag::{GroupKey, Tag};
use super::transactions::{Answer, Clients, Packet, Servers, TransactionId, reply_flow};
use super::{Time, dialog};
use crate::metrics::{RefusalCause, SipDrop};

/// With this many requests of ours open, no further call is taken.
const MAX_CLIENT_TRANSACTIONS: usize = 100_000;
/// The extensions that a peer may require. We send no provisional response that 100rel would apply to.
const EXTENSIONS: [&str; 4] = ["timer", "100rel", "tdialog", "resource-priority"];

pub struct Agent {
    settings: Rc<Settings>,
    pub directory: Directory,
    pub groups: Rc<GroupIndex>,
    pub report: Report,
    clients: Clients,
    servers: Servers,
    /// Makes the tags of responses that have no transaction. A repeated request gets the same one.
    tags: RandomState,
    /// What the groups have to deal with.
    pub inputs: Vec<(GroupKey, Input)>,
}

/// What becomes of a request that is not refused.
enum Outcome {
    Answer(Response),
    ForGroup(GroupKey, Box<dyn FnOnce(Incoming) -> Input>),
}

impl Agent {
    pub fn new(settings: Rc<Settings>, report: Report) -> Self {
        Self {
            directory: Directory::new(settings.clone()),
            groups: Rc::default(),
            report,
            clients: Clients::new(settings.clone()),
            servers: Servers::new(settings.max_octets),
            tags: RandomState::new(),
            inputs: Vec::new(),
            settings,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn forget_transactions(&mut self) {
        self.clients = Clients::new(self.settings.clone());
        self.servers = Servers::new(self.settings.max_octets);
        self.inputs.clear();
    }

    /// `peers` are those that the message's source may speak for. There is at least one.
    pub fn on_message(&mut self, flow: Flow, peers: &[PeerId], message: Message, now: Time) {
        self.report.received(flow.side);
        match message {
            Message::Request(request) => self.on_request(flow, peers, request, now),
            Message::Response(response) if !validate_response(&response).is_empty() => {
                self.report.dropped(flow, SipDrop::Malformed);
            }
            Message::Response(response) => {
                // A repeated 200 has no transaction any more, and neither has any after a restart.
                if let Some(response) = self.clients.receive(response, now)
                    && accepts_an_invite(&response)
                    && let Some(&peer) = peers.first()
                {
                    self.clients.answers.push(Answer {
                        peer,
                        response,
                        request: None,
                        silent: None,
                    });
                }
            }
        }
        self.pass_results_on(now);
    }

    fn on_request(&mut self, source: Flow, peers: &[PeerId], mut request: Request, now: Time) {
        let (Some(key), Some(flow)) = (
            TransactionKey::from_request(&request),
            reply_flow(&mut request, source),
        ) else {
            return self.report.dropped(source, SipDrop::Malformed);
        };
        if self.servers.absorb(&key, &request, now) {
            return;
        }
        if request.method == Method::Ack {
            self.servers.on_ack(&request);
            if let Some(tag) = our_tag(&request) {
                self.inputs
                    .push((tag.group, Input::Ack(tag, Box::new(request))));
            }
            return;
        }
        let tag = format!("{:016x}", self.tags.hash_one(&key));
        let refusal = match self.examine(&request, peers, &tag) {
            Ok(Outcome::Answer(response)) => return self.servers.respond_once(flow, response),
            Ok(Outcome::ForGroup(group, input)) => {
                match self.servers.begin(key, request.clone(), flow, group, now) {
                    Some(id) => {
                        return self.inputs.push((
                            group,
                            input(Incoming {
                                id,
                                request,
                                peers: peers.into(),
                            }),
                        ));
                    }
                    None => {
                        Refusal::unavailable("too many transactions are open (sip.max_megabytes)")
                    }
                }
            }
            Err(refusal) => refusal,
        };
        self.report
            .refused(flow, &request, &refusal, &self.groups, None);
        self.servers.respond_once(
            flow,
            refusal.response(&request, &tag, &self.settings.host(flow.side)),
        );
    }

    /// RFC 3261 8.2.
    fn examine(
        &mut self,
        request: &Request,
        peers: &[PeerId],
        tag: &str,
    ) -> Result<Outcome, Refusal> {
        if let Some(fault) = validate_request(request)
            .into_iter()
            .find(|fault| !fault.is_repairable())
        {
            let refusal = Refusal::new(fault.status(), RefusalCause::BadRequest);
            return Err(refusal.saying(Warning(format!("{fault:?}").into())));
        }
        if request.method == Method::Cancel {
            return self.on_cancel(request, tag);
        }
        // Only a client has a use for MESSAGE, so it is not among the methods that we announce.
        if request.method == Method::Message
            && let Ok(to) = self.groups.find(request)
            && admission::server_of_client(&to, peers, &self.settings).is_some()
        {
            let (group, info) = (GroupKey::of(&to.group.id), to.info);
            let input = move |incoming| Input::Message(Box::new((incoming, info)));
            return Ok(Outcome::ForGroup(group, Box::new(input)));
        }
        if !ALLOWED
            .split(", ")
            .any(|allowed| allowed.as_bytes() == request.method.as_bytes())
        {
            return Err(
                Refusal::new(405, RefusalCause::Unsupported).with(HeaderName::Allow, ALLOWED)
            );
        }
        let mut unknown = request.headers.words(HeaderName::Require);
        unknown.retain(|word| {
            !EXTENSIONS
                .iter()
                .any(|known| known.eq_ignore_ascii_case(word))
        });
        if !unknown.is_empty() {
            return Err(Refusal::new(420, RefusalCause::Unsupported)
                .with(HeaderName::Unsupported, unknown.join(", ")));
        }
        if request.headers.tag(HeaderName::To).is_some() {
            let tag = our_tag(request)
                .filter(|tag| self.groups.get(tag.group).is_some())
                .ok_or_else(Refusal::no_dialog)?;
            return Ok(Outcome::ForGroup(
                tag.group,
                Box::new(move |incoming| Input::InDialog(tag, Box::new(incoming))),
            ));
        }
        match request.method {
            Method::Options => {
                admission::answer_options(request, &self.groups, peers, &self.settings, tag)
                    .map(Outcome::Answer)
            }
            Method::Invite => {
                let addressed = self.groups.find(request)?;
                let (peer, caller) =
                    admission::caller_of(request, &addressed, peers, &self.settings)?;
                if self.clients.len() >= MAX_CLIENT_TRANSACTIONS {
                    return Err(Refusal::unavailable("too many requests of ours are open"));
                }
                let Addressed {
                    group,
                    content,
                    info,
                } = addressed;
                let input = move |incoming| {
                    Input::Invite(Box::new(Invite {
                        incoming,
                        peer,
                        caller,
                        content,
                        info,
                    }))
                };
                Ok(Outcome::ForGroup(GroupKey::of(&group.id), Box::new(input)))
            }
            Method::Subscribe => {
                let Addressed { group, info, .. } = self.groups.find(request)?;
                let input = move |incoming| Input::Subscribe(Box::new((incoming, info)));
                Ok(Outcome::ForGroup(GroupKey::of(&group.id), Box::new(input)))
            }
            _ => Err(Refusal::no_dialog()),
        }
    }

    /// RFC 3261 9.2. The group decides whether the CANCEL or its 200 has come first.
    fn on_cancel(&mut self, cancel: &Request, tag: &str) -> Result<Outcome, Refusal> {
        let invite =
            TransactionKey::for_cancelled_invite(cancel).and_then(|key| self.servers.knows(&key));
        if let Some(waiting) = self.servers.waiting(invite.ok_or_else(Refusal::no_dialog)?) {
            self.inputs
                .push((waiting.group, Input::Cancelled(waiting.id)));
        }
        Ok(Outcome::Answer(headers::response(cancel, 200, tag)))
    }

    /// Does what a group's procedures have asked for.
    pub fn carry_out(&mut self, outputs: Vec<Output>, now: Time) {
        for output in outputs {
            match output {
                Output::Request(peer, request) => self.send(peer, *request, now),
                Output::Cancel(tag) => self.clients.cancel(&tag.to_string(), now),
                Output::Refusal(id, refusal) => self.refuse(id, &refusal, now),
                Output::Response(id, response) => {
                    if let Some(waiting) = self.servers.waiting(id)
                        && accepts_an_invite(&response)
                        && waiting.request.headers.tag(HeaderName::To).is_none()
                    {
                        self.report.set_up(now - waiting.began);
                    }
                    self.servers.respond(id, *response, now);
                }
            }
        }
        self.pass_results_on(now);
    }

    pub fn refuse(&mut self, id: TransactionId, refusal: &Refusal, now: Time) {
        let Some(waiting) = self.servers.waiting(id) else {
            return;
        };
        self.report.refused(
            waiting.flow,
            waiting.request,
            refusal,
            &self.groups,
            Some(waiting.group),
        );
        let response = refusal.response(
            waiting.request,
            &waiting.group.new_tag().to_string(),
            &self.settings.host(waiting.flow.side),
        );
        self.servers.respond(id, response, now);
    }

    fn send(&mut self, peer: PeerId, request: Request, now: Time) {
        match self.directory.next_hop(peer, &request) {
            Some(flow) => self.clients.send(peer, flow, request, now),
            None => {
                self.report.timed_out(self.settings.peer(peer), None);
                self.clients.fail(peer, &request);
            }
        }
    }

    pub fn on_broken(&mut self, flow: Flow, was_up: bool, now: Time) {
        self.clients.on_broken(flow, was_up, now);
        self.pass_results_on(now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.clients
            .deadline()
            .into_iter()
            .chain(self.servers.deadline())
            .min()
    }

    pub fn on_timeout(&mut self, now: Time) {
        self.clients.on_timeout(now);
        self.servers.on_timeout(now);
        self.pass_results_on(now);
    }

    pub fn is_hanging_up(&self) -> bool {
        self.clients.is_hanging_up()
    }

    pub fn take_packets(&mut self) -> Vec<Packet> {
        let mut packets = std::mem::take(&mut self.servers.packets);
        packets.append(&mut self.clients.packets);
        packets
    }

    /// Hands the groups what the transactions have come to.
    fn pass_results_on(&mut self, now: Time) {
        for tag in std::mem::take(&mut self.servers.never_acknowledged) {
            self.inputs
                .extend(Tag::parse(&tag).map(|tag| (tag.group, Input::NeverAcknowledged(tag))));
        }
        for answer in std::mem::take(&mut self.clients.answers) {
            if let Some(flow) = answer.silent {
                self.report
                    .timed_out(self.settings.peer(answer.peer), Some(flow));
                self.directory.pass_over(answer.peer, flow.remote.ip());
            }
            match answer
                .response
                .headers
                .tag(HeaderName::From)
                .and_then(|tag| Tag::parse(&tag))
            {
                Some(tag) if self.groups.get(tag.group).is_some() => self
                    .inputs
                    .push((tag.group, Input::Answer(tag, Box::new(answer)))),
                Some(_) if accepts_an_invite(&answer.response) => {
                    for request in dialog::dismissal(&answer.response) {
                        self.send(answer.peer, request, now);
                    }
                }
                _ => {}
            }
        }
    }
}

fn our_tag(request: &Request) -> Option<Tag> {
    Tag::parse(&request.headers.tag(HeaderName::To)?)
}

pub fn accepts_an_invite(response: &Response) -> bool {
    response.status.is_success()
        && response
            .headers
            .cseq()
            .is_some_and(|cseq| cseq.method == Method::Invite)
}
