//! The procedures of TS 24.379 for one group. They have no sockets and no clock.
//!
//! An input changes the state of one party, or of the call. After each batch of inputs,
//! [`GroupCall::settle`] sends whatever that state calls for. So an emergency that the API has declared,
//! a member whom it has removed and a restart need no procedures of their own.
//!
//! | File | Clauses |
//! |---|---|
//! | [`terminating`] | An INVITE from a member or a partner: 10.1.1.4, 10.1.1.5.2, .3, .5, 10.1.2.5 |
//! | [`originating`] | Our INVITEs to members and partners: 10.1.1.5.1, 6.3.4.1 |
//! | [`in_dialog`] | A party's requests in its dialog: BYE, INFO, refreshes, 10.1.1.4.7 and .8 |
//! | [`upkeep`] | Our requests in a dialog: the merge, refreshes, and the call's type |
//! | [`client`] | Joining a partner's group as one ordinary client |
//! | [`conference`] | The conference event package: 10.1.3.5 |

mod client;
mod conference;
mod context;
mod in_dialog;
mod originating;
mod parties;
mod party;
mod terminating;
mod upkeep;

use std::sync::Arc;

use sipx_sip::{HeaderName, Method, Request, Response};

use self::client::Client;
use self::conference::Subscriptions;
pub use self::context::{Context, Outbox};
use self::originating::Invitation;
use self::parties::Parties;
use self::party::Phase;
use super::admission::Caller;
use super::agent::accepts_an_invite;
use super::message::Refusal;
use super::message::content::Content;
use super::message::headers::HeaderText;
use super::message::info::Info;
use super::settings::PeerId;
use super::tag::Tag;
use super::transactions::{Answer, TransactionId};
use super::{Time, dialog, digest};
use crate::control::{Change, LegName};
use crate::session::{CallBody, Group, GroupKind, Reach};
use crate::store::CallOwner;

pub enum Input {
    Invite(Box<Invite>),
    Cancelled(TransactionId),
    Subscribe(Box<(Incoming, Info)>),
    /// From the server whose client we are.
    Message(Box<(Incoming, Info)>),
    /// Each of these has our tag in its dialog.
    InDialog(Tag, Box<Incoming>),
    Ack(Tag, Box<Request>),
    NeverAcknowledged(Tag),
    Answer(Tag, Box<Answer>),
}

/// A request that waits for our response.
pub struct Incoming {
    pub id: TransactionId,
    pub request: Request,
    /// Those that its source may speak for.
    pub peers: Vec<PeerId>,
}

/// An INVITE that begins a dialog, from somebody who may call the group.
pub struct Invite {
    pub incoming: Incoming,
    pub peer: PeerId,
    pub caller: Caller,
    pub content: Content,
    pub info: Info,
}

pub enum Output {
    Request(PeerId, Box<Request>),
    /// Cancels our INVITE that has this tag.
    Cancel(Tag),
    Response(TransactionId, Box<Response>),
    Refusal(TransactionId, Refusal),
}

impl Input {
    /// The transaction that waits for a response to it.
    pub fn transaction(&self) -> Option<TransactionId> {
        match self {
            Self::Invite(invite) => Some(invite.incoming.id),
            Self::Subscribe(request) | Self::Message(request) => Some(request.0.id),
            Self::InDialog(_, incoming) => Some(incoming.id),
            _ => None,
        }
    }
}

/// All that SIP knows of a group's call. What has to outlast the process is in the call's dialogs.
#[derive(Default)]
pub struct GroupCall {
    /// The group as the call was last made to match it.
    matched: Option<Arc<Group>>,
    parties: Parties,
    invitation: Invitation,
    /// When a group that is regrouped next invites its partner, unless that is in the call by then.
    partner_is_due: Option<Time>,
    /// Who has last changed the call's type, and under which Resource-Priority.
    declared_by: Option<String>,
    resource_priority: Option<String>,
    client: Client,
    subscriptions: Subscriptions,
}

impl GroupCall {
    /// `matched` is the group that a stored call was set up by.
    pub fn new(matched: Option<Arc<Group>>) -> Self {
        Self {
            matched,
            partner_is_due: Some(Time::ZERO),
            ..Self::default()
        }
    }

    /// Whether the next batch may merge the call, and so has to know who talks.
    pub fn needs_talkers(&self, inputs: &[Input]) -> bool {
        let is_a_controllers = |input: &Input| matches!(input, Input::Invite(invite) if matches!(invite.caller, Caller::Controller { .. }));
        let controller = self.parties.of(&LegName::Controller);
        self.parties.is_empty()
            || controller.is_some_and(|party| party.dialog.awaits_merge)
            || inputs.iter().any(is_a_controllers)
    }

    /// Handles a batch of inputs. Says whether the call is to end.
    pub fn run(&mut self, inputs: Vec<Input>, cx: &mut Context) -> bool {
        self.parties.follow_call(cx.change, &mut cx.out);
        self.follow_group(cx);
        for input in inputs {
            match input {
                Input::Invite(invite) => terminating::on_invite(self, invite, cx),
                Input::Cancelled(id) => terminating::on_cancel(self, id, cx),
                Input::Subscribe(subscribe) => {
                    self.subscriptions
                        .on_subscribe(subscribe.0, &subscribe.1, &self.parties, cx)
                }
                Input::Message(message) => client::on_message(self, &message.0, &message.1, cx),
                Input::InDialog(tag, incoming) if incoming.request.method == Method::Subscribe => {
                    self.subscriptions.on_refresh(tag, &incoming, &mut cx.out);
                }
                Input::InDialog(tag, incoming) => in_dialog::on_request(self, tag, &incoming, cx),
                Input::Ack(tag, ack) => in_dialog::on_ack(self, tag, Some(&ack), cx),
                Input::NeverAcknowledged(tag) => in_dialog::on_ack(self, tag, None, cx),
                Input::Answer(tag, answer) => self.on_answer(tag, &answer, cx),
            }
        }
        self.settle(cx)
    }

    fn on_answer(&mut self, tag: Tag, answer: &Answer, cx: &mut Context) {
        let Some(method) = answer.response.headers.cseq().map(|cseq| cseq.method) else {
            return;
        };
        if self.send_again_with_credentials(tag, answer, &mut cx.out) {
            return;
        }
        let their_tag = answer
            .response
            .headers
            .tag(HeaderName::To)
            .unwrap_or_default();
        match (method, self.parties.get(tag)) {
            (Method::Register | Method::Publish, _) => {
                self.client.on_answer(tag, &answer.response, cx)
            }
            (Method::Notify, _) => self.subscriptions.on_answer(tag, &answer.response),
            (Method::Invite, Some(party)) if matches!(party.phase, Phase::Calling(_)) => {
                originating::on_answer(self, tag, answer, cx)
            }
            (Method::Invite | Method::Update, Some(party))
                if party.dialog.remote_tag == their_tag =>
            {
                upkeep::on_answer(self, tag, &answer.response, cx)
            }
            _ if accepts_an_invite(&answer.response) => {
                for request in dialog::dismissal(&answer.response) {
                    cx.out.send(answer.peer, request);
                }
            }
            _ => {}
        }
    }

    /// Says whether the response was a challenge that we have met.
    fn send_again_with_credentials(&mut self, tag: Tag, answer: &Answer, out: &mut Outbox) -> bool {
        let (Some(request), Some(credentials)) =
            (&answer.request, &out.settings.peer(answer.peer).credentials)
        else {
            return false;
        };
        let sequence = match (self.parties.get_mut(tag), &request.method) {
            (Some(party), _) => party.sequence_for_another_try(&request.method),
            (None, Method::Register | Method::Publish) => self.client.next_sequence(),
            (None, Method::Bye) => request.headers.cseq().map_or(0, |cseq| cseq.sequence) + 1,
            (None, _) => return false,
        };
        let Some(again) = digest::authorised(request, &answer.response, credentials, sequence)
        else {
            return false;
        };
        out.send(answer.peer, again);
        true
    }

    /// Applies an edit of the group to its call (10.1.1.5.3.2).
    fn follow_group(&mut self, cx: &mut Context) {
        let group = cx.group;
        let Some(before) = self
            .matched
            .replace(group.clone())
            .filter(|before| !Arc::ptr_eq(before, group))
        else {
            return;
        };
        if before.above != group.above {
            self.client = Client::default();
            self.partner_is_due = Some(cx.out.now);
        }
        for tag in self
            .parties
            .tags_where(|party| !party.is_allowed_by(group, cx.change))
        {
            self.parties.hang_up(tag, cx.change, &mut cx.out);
        }
        if before.policy != group.policy && cx.owns_the_call() {
            cx.edit_policy(|now| CallBody {
                call_type: now.call_type,
                broadcast: now.broadcast,
                ..group.policy.body().clone()
            });
        }
        let invites_newcomers = group.kind == GroupKind::Prearranged && self.parties.has_a_member();
        for member in group.members() {
            match before.member(member.leg.user()) {
                Some(earlier) if earlier.leg == member.leg => {}
                Some(earlier) if earlier.leg.id() == member.leg.id() => {
                    let Ok(mut draft) = cx.change.draft() else {
                        continue;
                    };
                    if let Ok(Reach::BySdp(step)) = draft
                        .leg(&LegName::of(&member.leg))
                        .map(|leg| leg.setup.reach().clone())
                    {
                        // The leg keeps its earlier keys if the new ones do not go with its SDP.
                        let _ = draft.join(member.leg.at(step));
                    }
                }
                _ if invites_newcomers => originating::invite_member(self, member, cx),
                _ => {}
            }
        }
    }

    /// Sends whatever the state calls for. Says whether the call is to end.
    fn settle(&mut self, cx: &mut Context) -> bool {
        upkeep::keep_up(self, cx);
        client::keep_joined(self, cx);
        originating::invite_partner_if_due(self, cx);
        originating::invite_members_if_due(self, cx);
        terminating::answer_those_who_wait(self, cx);

        let is_in_use = match cx.group.kind {
            GroupKind::Prearranged => self.parties.has_a_member() || self.invitation.is_due,
            // A partner that we have called is no reason to go on, or two relays would keep each other's empty call.
            GroupKind::Chat => self
                .parties
                .any(|party| party.is_a_member() || !dialog::is_ours(&party.dialog)),
        };
        let ends = cx.owns_the_call() && !is_in_use && cx.group.join().is_none();
        if ends {
            self.parties.hang_up_all(cx.change, &mut cx.out);
        } else if cx.owns_the_call() {
            upkeep::mark_temporary_group(self, cx);
        }
        // The call of a group that joins never ends, but an emergency that nobody is left to hold does.
        let is_deserted = !self
            .parties
            .any(|party| party.is_a_member() || party.is_in());
        if cx.group.join().is_some() && is_deserted && self.declared_by.take().is_some() {
            let call_type = cx.group.policy.body().call_type;
            cx.edit_policy(|keys| CallBody { call_type, ..keys });
        }
        if ends || cx.change.call().is_none() {
            (self.invitation, self.declared_by, self.resource_priority) = Default::default();
            self.subscriptions.end_all(&mut cx.out);
        }
        self.subscriptions.notify(cx);
        self.parties.store_dialogs(cx.change);
        ends
    }

    /// The group has been deleted. Says whether its call is to end.
    pub fn dissolve(&mut self, change: &mut Change, out: &mut Outbox) -> bool {
        self.parties.follow_call(change, out);
        self.parties.hang_up_all(change, out);
        self.subscriptions.end_all(out);
        *self = Self::default();
        change
            .call()
            .is_some_and(|call| call.record.owner == CallOwner::Sip)
    }

    /// When it has something to do without any input.
    pub fn deadline(&self, call: &Change) -> Option<Time> {
        let parties = self
            .parties
            .iter()
            .filter_map(|(_, party)| upkeep::deadline(party, call));
        parties
            .chain(self.invitation.deadline())
            .chain(self.partner_is_due)
            .chain(self.client.deadline())
            .chain(self.subscriptions.deadline())
            .min()
    }

    /// Whether forgetting it would lose nothing.
    pub fn is_at_rest(&self) -> bool {
        self.parties.is_empty() && self.subscriptions.is_empty() && !self.is_a_client()
    }

    fn is_a_client(&self) -> bool {
        self.matched
            .as_ref()
            .is_some_and(|group| group.join().is_some())
    }

    pub fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        for (_, party) in self.parties.iter().filter(|(_, party)| party.is_in()) {
            if party.is_a_member() {
                counts.member_dialogs += 1;
            } else {
                counts.partner_dialogs += 1;
            }
        }
        let is_joined = self
            .parties
            .of(&LegName::Controller)
            .is_some_and(party::Party::is_in);
        counts.unjoined = i64::from(self.is_a_client() && !is_joined);
        counts
    }
}

/// One group's share of the gauges.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub member_dialogs: i64,
    pub partner_dialogs: i64,
    pub unjoined: i64,
}
