//! One party to a call: a member, the controlling partner or a hosted one, with its dialog.

use std::sync::Arc;

use sipx_sip::{HeaderName, Headers, Method, Request, Response};

use super::context::Outbox;
use super::{Invite, Output};
use crate::control::{Change, LegName};
use crate::floor::CallType;
use crate::metrics::RefusalCause;
use crate::session::{Dialog, Group, uri};
use crate::sip::admission::Caller;
use crate::sip::message::Refusal;
use crate::sip::message::headers::{self, ALLOWED, HeaderText, INFO_PACKAGE, bracketed, named};
use crate::sip::settings::{PeerId, Settings};
use crate::sip::tag::Tag;
use crate::sip::{Time, dialog, session_timer};

pub struct Party {
    pub tag: Tag,
    pub leg: LegName,
    pub peer: PeerId,
    pub dialog: Arc<Dialog>,
    pub phase: Phase,
    /// Whether the call has the dialog as it is here.
    pub is_stored: bool,
}

pub enum Phase {
    /// Our INVITE has had no final response.
    Calling(Box<Calling>),
    /// Its INVITE waits for ours.
    Called(Box<Invite>),
    /// Our 200 waits for its ACK. If that 200 had an offer, the ACK has the answer.
    Answered { is_first: bool, has_offer: bool },
    /// Nothing is under way. After a failure, we begin nothing before this time.
    Established { not_before: Time },
    /// Our re-INVITE or UPDATE has had no final response. It tells the peer this type.
    Asking { sequence: u32, call_type: CallType },
}

pub struct Calling {
    pub deadline: Time,
    pub is_required: bool,
    /// The session interval that we have asked for.
    pub seconds: u32,
    /// For each fork that sends reliable provisional responses: its tag, its last RSeq and its answer.
    pub early: Vec<(String, u32, Option<String>)>,
}

pub const ESTABLISHED: Phase = Phase::Established {
    not_before: Time::ZERO,
};

impl Party {
    pub fn new(tag: Tag, leg: LegName, peer: PeerId, dialog: Dialog, phase: Phase) -> Self {
        Self {
            tag,
            leg,
            peer,
            dialog: Arc::new(dialog),
            phase,
            is_stored: false,
        }
    }

    pub fn dialog_mut(&mut self) -> &mut Dialog {
        self.is_stored = false;
        Arc::make_mut(&mut self.dialog)
    }

    /// Whether its dialog has been established.
    pub fn is_in(&self) -> bool {
        !matches!(self.phase, Phase::Calling(_) | Phase::Called(_))
    }

    pub fn is_a_member(&self) -> bool {
        self.dialog.partner.is_none()
    }

    pub fn is_hosted(&self) -> bool {
        !self.is_a_member() && self.leg != LegName::Controller
    }

    /// Whether it controls a temporary group that ours is a part of.
    pub fn has_regrouped_us(&self) -> bool {
        self.leg == LegName::Controller && !self.dialog.is_client
    }

    /// A participant that waits for our answer has no leg yet, so that it neither hears nor presses too early.
    pub fn has_a_leg(&self) -> bool {
        self.leg == LegName::Controller || !matches!(self.phase, Phase::Called(_))
    }

    /// The MCPTT ID of a member, or the group of a partner.
    pub fn user(&self, change: &Change) -> Option<String> {
        if let Phase::Called(invite) = &self.phase
            && let Caller::Member { user } = &invite.caller
        {
            return Some(user.clone());
        }
        let of_leg = || Some(change.call()?.legs.get(&self.leg)?.setup.user().into());
        self.dialog.their_group.clone().or_else(of_leg)
    }

    pub fn is_allowed_by(&self, group: &Group, change: &Change) -> bool {
        let user = self.user(change).unwrap_or_default();
        match &self.dialog.partner {
            None => group
                .member(&user)
                .is_some_and(|member| LegName::of(&member.leg) == self.leg),
            Some(partner) if self.dialog.is_client => group.join().is_some_and(|(above, _)| {
                above.partner == *partner && uri::are_alike(&above.uri, &user)
            }),
            Some(partner) if dialog::is_ours(&self.dialog) => {
                group.regrouped().is_some_and(|above| {
                    above.partner == *partner && uri::are_alike(&above.uri, &user)
                })
            }
            Some(partner) => group.admits(partner),
        }
    }

    pub fn request(&mut self, method: Method) -> Request {
        dialog::next_request(self.dialog_mut(), method)
    }

    /// The CSeq for a request that is sent again with credentials or a longer session.
    pub fn sequence_for_another_try(&mut self, method: &Method) -> u32 {
        self.dialog_mut().local_sequence += 1;
        if let (Phase::Asking { sequence, .. }, Method::Invite | Method::Update) =
            (&mut self.phase, method)
        {
            *sequence = self.dialog.local_sequence;
        }
        self.dialog.local_sequence
    }

    /// Adds the headers that say who we are, to an INVITE, an UPDATE or a response to one (6.3.4.1.2, 6.3.4.2.2).
    pub fn introduce(&self, headers: &mut Headers, settings: &Settings) {
        let is_focus = self.leg != LegName::Controller
            || (self.has_regrouped_us() && dialog::is_ours(&self.dialog));
        let identity = if self.dialog.is_client {
            &self.dialog.local_uri
        } else {
            &settings.identity
        };
        headers.add(
            HeaderName::Contact,
            settings.contact(&self.tag.group.session_user(), self.peer, is_focus),
        );
        headers.add(HeaderName::PAssertedIdentity, bracketed(identity));
        headers.add(HeaderName::Allow, ALLOWED);
        if self.is_hosted() {
            headers.add(named("Recv-Info"), INFO_PACKAGE);
        }
    }

    /// A 183 or a 200 to its INVITE or UPDATE, with no body.
    pub fn response(&self, request: &Request, status: u16, settings: &Settings) -> Response {
        let mut response = headers::response(request, status, &self.dialog.local_tag);
        self.introduce(&mut response.headers, settings);
        response
            .headers
            .add(HeaderName::Supported, "timer, tdialog");
        if let (200, Some(timer)) = (status, self.dialog.timer) {
            session_timer::confirm(timer, &request.headers, &mut response.headers);
        }
        response
    }

    /// Ends its dialog, in the way that its phase calls for.
    pub fn hang_up(mut self, out: &mut Outbox) {
        match &self.phase {
            Phase::Calling(_) => out.outputs.push(Output::Cancel(self.tag)),
            Phase::Called(invite) => out.refuse(
                &invite.incoming,
                Refusal::new(480, RefusalCause::NobodyAnswered),
            ),
            _ => {
                let bye = self.request(Method::Bye);
                out.send(self.peer, bye);
            }
        }
    }
}
