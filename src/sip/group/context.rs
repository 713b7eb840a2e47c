//! What the procedures work with during one batch of inputs.

use std::sync::Arc;

use sipx_sip::{Request, Response};

use super::{Incoming, Output};
use crate::control::{Change, Draft, Error};
use crate::floor::{CallType, CurrentSpeaker, Role};
use crate::session::{CallBody, Group, Policy, Profiles};
use crate::sip::Time;
use crate::sip::admission::GroupIndex;
use crate::sip::message::Refusal;
use crate::sip::message::content::Content;
use crate::sip::message::headers;
use crate::sip::settings::{PeerId, Settings};
use crate::store::CallOwner;

pub struct Context<'a, 'c> {
    pub group: &'a Arc<Group>,
    pub groups: &'a GroupIndex,
    pub profiles: &'a Profiles,
    /// The commands for the group's call. They are committed before any output is sent.
    pub change: &'a mut Change<'c>,
    /// Those of our users who had the floor when the batch began. It is read only where a merge needs it.
    pub talkers: Vec<CurrentSpeaker>,
    pub out: Outbox<'a>,
}

pub struct Outbox<'a> {
    pub now: Time,
    pub settings: &'a Settings,
    pub outputs: &'a mut Vec<Output>,
}

impl Context<'_, '_> {
    /// The group's call, which is created in this role if there is none.
    pub fn call_or_new(&mut self, role: Role) -> Result<Draft<'_>, Error> {
        if self.change.call().is_some() {
            self.change.draft()
        } else {
            self.change
                .create(self.group.policy.clone(), CallOwner::Sip, role)
        }
    }

    /// SIP can also bring members into a call that the API has set up under the group's name, but does not end that.
    pub fn owns_the_call(&self) -> bool {
        self.change
            .call()
            .is_some_and(|call| call.record.owner == CallOwner::Sip)
    }

    pub fn edit_policy(&mut self, edit: impl FnOnce(CallBody) -> CallBody) {
        if let Ok(mut draft) = self.change.draft()
            && let Ok(policy) = Policy::parse(&edit(draft.call().record.policy.body().clone()))
        {
            draft.set_policy(policy);
        }
    }
}

/// The call's type as far as SIP can tell it.
pub fn call_type(change: &Change) -> CallType {
    match change.call().map(|call| call.record.policy.call_type()) {
        Some(special @ (CallType::Emergency | CallType::ImminentPeril)) => special,
        _ => CallType::Normal,
    }
}

impl Outbox<'_> {
    pub fn send(&mut self, peer: PeerId, request: Request) {
        self.outputs.push(Output::Request(peer, Box::new(request)));
    }

    pub fn send_with(&mut self, peer: PeerId, mut request: Request, content: &Content) {
        let body = content.write(&mut request.headers);
        request.set_body(body);
        self.send(peer, request);
    }

    pub fn respond(&mut self, to: &Incoming, mut response: Response, content: &Content) {
        let body = content.write(&mut response.headers);
        response.set_body(body);
        self.outputs
            .push(Output::Response(to.id, Box::new(response)));
    }

    /// A 200 with nothing in it, to a request that has our tag.
    pub fn confirm(&mut self, to: &Incoming) {
        self.respond(
            to,
            headers::response(&to.request, 200, ""),
            &Content::default(),
        );
    }

    pub fn refuse(&mut self, to: &Incoming, refusal: Refusal) {
        self.outputs.push(Output::Refusal(to.id, refusal));
    }
}
