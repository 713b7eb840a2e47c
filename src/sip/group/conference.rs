//! The conference event package, which tells subscribers who is in the call (10.1.3.5, RFC 4575, RFC 6665).

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

use sipx_sip::{HeaderName, Method, Response};

use super::Incoming;
use super::context::{Context, Outbox};
use super::parties::Parties;
use super::party::Party;
use crate::metrics::RefusalCause;
use crate::session::{Dialog, uri};
use crate::sip::admission::calling_user;
use crate::sip::message::content::Content;
use crate::sip::message::documents::conference_info;
use crate::sip::message::headers::{self, HeaderText, ICSI, bracketed, named};
use crate::sip::message::info::Info;
use crate::sip::message::{Refusal, Warning};
use crate::sip::settings::PeerId;
use crate::sip::tag::{GroupKey, Tag};
use crate::sip::{Time, dialog};

const MAX_SUBSCRIBERS: usize = 256;
const LONGEST_SECONDS: u32 = 3600;
/// While a call fills, a subscriber gets the joins of this long in one NOTIFY.
const PAUSE: Duration = Duration::from_millis(250);

/// They are not stored. After a restart, a refresh gets 481 and the subscriber begins anew.
#[derive(Default)]
pub struct Subscriptions(HashMap<Tag, Subscription>);

struct Subscription {
    dialog: Dialog,
    peer: PeerId,
    user: String,
    /// The Event header, with the `id` that a NOTIFY has to repeat.
    event: String,
    expires: Time,
    version: u32,
    /// Who it knows to be in the call. With `None`, it gets the full state next.
    told: Option<Rc<BTreeSet<String>>>,
    is_awaiting_answer: bool,
    not_before: Option<Time>,
}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// 10.1.3.5.1.
    pub fn on_subscribe(
        &mut self,
        incoming: Incoming,
        info: &Info,
        parties: &Parties,
        cx: &mut Context,
    ) {
        let tag = GroupKey::of(&cx.group.id).new_tag();
        let mut subscription = match admit(tag, &incoming, info, parties, cx) {
            Ok(subscription) => subscription,
            Err(refusal) => return cx.out.refuse(&incoming, refusal),
        };
        for (earlier, mut replaced) in self.0.extract_if(|_, other| {
            other.peer == subscription.peer && uri::are_alike(&other.user, &subscription.user)
        }) {
            replaced.send(
                earlier,
                "terminated;reason=rejected",
                &Content::default(),
                &mut cx.out,
            );
        }
        if self.0.len() >= MAX_SUBSCRIBERS {
            return cx.out.refuse(
                &incoming,
                Refusal::unavailable("the call has its 256 subscribers"),
            );
        }
        subscription.accept(tag, &incoming, &mut cx.out);
        self.0.insert(tag, subscription);
    }

    pub fn on_refresh(&mut self, tag: Tag, incoming: &Incoming, out: &mut Outbox) {
        match self.0.get_mut(&tag) {
            Some(it)
                if incoming.peers.contains(&it.peer)
                    && dialog::has(&it.dialog, &incoming.request) =>
            {
                it.accept(tag, incoming, out)
            }
            _ => out.refuse(incoming, Refusal::no_dialog()),
        }
    }

    pub fn on_answer(&mut self, tag: Tag, response: &Response) {
        if response.status.is_success() {
            self.0
                .entry(tag)
                .and_modify(|subscription| subscription.is_awaiting_answer = false);
        } else if response.status.is_final() {
            self.0.remove(&tag);
        }
    }

    /// 10.1.3.5.2.
    pub fn notify(&mut self, cx: &mut Context) {
        let (now, mut present) = (cx.out.now, None);
        self.0.retain(|&tag, subscription| {
            subscription.not_before.take_if(|at| *at <= now);
            let has_expired = subscription.expires <= now;
            if !has_expired
                && (subscription.is_awaiting_answer || subscription.not_before.is_some())
            {
                return true;
            }
            let present = present.get_or_insert_with(|| Rc::new(who_is_present(cx)));
            // One who has left the group hears no more of it.
            let is_a_member = cx.out.settings.peer(subscription.peer).partner.is_some()
                || cx.group.member(&subscription.user).is_some();
            if !is_a_member {
                subscription.send(
                    tag,
                    "terminated;reason=rejected",
                    &Content::default(),
                    &mut cx.out,
                );
            } else if has_expired || subscription.told.as_ref() != Some(present) {
                subscription.tell(tag, present, cx);
            }
            is_a_member && !has_expired
        });
    }

    pub fn end_all(&mut self, out: &mut Outbox) {
        for (tag, mut subscription) in self.0.drain() {
            subscription.send(
                tag,
                "terminated;reason=noresource",
                &Content::default(),
                out,
            );
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0
            .values()
            .map(|it| it.not_before.unwrap_or(it.expires))
            .min()
    }
}

fn admit(
    tag: Tag,
    incoming: &Incoming,
    info: &Info,
    parties: &Parties,
    cx: &Context,
) -> Result<Subscription, Refusal> {
    let request = &incoming.request;
    let event = request.headers.text(HeaderName::Event).unwrap_or_default();
    if event.len() > 128
        || !event
            .split(';')
            .next()
            .is_some_and(|name| name.trim().eq_ignore_ascii_case("conference"))
    {
        return Err(Refusal::new(489, RefusalCause::Unsupported)
            .with(HeaderName::AllowEvents, "conference"));
    }
    let call = cx
        .change
        .call()
        .ok_or(Refusal::new(404, RefusalCause::NoDialog).saying(Warning::NO_SUCH_CALL))?;
    if call.record.policy.body().broadcast == Some(true) {
        return Err(Refusal::new(480, RefusalCause::Unsupported).saying(Warning::IS_A_BROADCAST));
    }
    let user = calling_user(request, info).unwrap_or_default();
    let is_the_subscriber = |(_, party): &(Tag, &Party)| {
        incoming.peers.contains(&party.peer)
            && party
                .user(cx.change)
                .is_some_and(|its| uri::are_alike(&its, &user))
    };
    let (_, party) = parties
        .iter()
        .find(is_the_subscriber)
        .ok_or(Refusal::not_a_member(Warning::MAY_NOT_SUBSCRIBE))?;
    Ok(Subscription {
        dialog: dialog::incoming(request, tag)?,
        peer: party.peer,
        user,
        event,
        expires: Time::ZERO,
        version: 0,
        told: None,
        is_awaiting_answer: false,
        not_before: None,
    })
}

/// The participants that have answered. Private ones and partners' relays are left out (6.3.4.3).
fn who_is_present(cx: &Context) -> BTreeSet<String> {
    let mut present = BTreeSet::new();
    for placed in cx
        .change
        .call()
        .iter()
        .flat_map(|call| call.legs.participants())
    {
        let has_answered = placed.negotiated().is_none_or(|terms| terms.are_agreed());
        if has_answered
            && !placed.setup.profile().privacy
            && placed.setup.options().partner_link().is_none()
        {
            present.insert(placed.setup.user().into());
        }
    }
    present
}

impl Subscription {
    fn accept(&mut self, tag: Tag, incoming: &Incoming, out: &mut Outbox) {
        let seconds = incoming
            .request
            .headers
            .number(HeaderName::Expires)
            .unwrap_or(LONGEST_SECONDS)
            .min(LONGEST_SECONDS);
        (self.expires, self.told) = (out.now + Duration::from_secs(seconds.into()), None);
        let mut response = headers::response(&incoming.request, 200, &self.dialog.local_tag);
        response.headers.add(
            HeaderName::Contact,
            out.settings
                .contact(&tag.group.session_user(), self.peer, true),
        );
        response
            .headers
            .add(HeaderName::Expires, seconds.to_string());
        out.respond(incoming, response, &Content::default());
    }

    /// 6.3.4.3.
    fn tell(&mut self, tag: Tag, present: &Rc<BTreeSet<String>>, cx: &mut Context) {
        self.version += 1;
        let users = match self.told.replace(present.clone()) {
            None => conference_info(
                &cx.group.uri,
                self.version,
                &Vec::from_iter(present.iter().map(String::as_str)),
                None,
            ),
            Some(told) => {
                let joined = Vec::from_iter(present.difference(&told).map(String::as_str));
                let left = Vec::from_iter(told.difference(present).map(String::as_str));
                conference_info(&cx.group.uri, self.version, &joined, Some(&left))
            }
        };
        let info = Info {
            request_uri: Some(self.user.clone()),
            calling_group: Some(cx.group.uri.clone()),
            ..Info::default()
        };
        let state = match self.expires.saturating_sub(cx.out.now).as_secs_f64().ceil() as u64 {
            0 => "terminated;reason=timeout".into(),
            seconds => format!("active;expires={seconds}"),
        };
        let content = Content::new([info.part(cx.out.settings.peer(self.peer).booleans), users]);
        self.send(tag, &state, &content, &mut cx.out);
    }

    fn send(&mut self, tag: Tag, state: &str, content: &Content, out: &mut Outbox) {
        let mut notify = dialog::next_request(&mut self.dialog, Method::Notify);
        notify.headers.add(
            HeaderName::Contact,
            out.settings
                .contact(&tag.group.session_user(), self.peer, true),
        );
        notify.headers.add(
            HeaderName::PAssertedIdentity,
            bracketed(&out.settings.identity),
        );
        notify.headers.add(named("P-Preferred-Service"), ICSI);
        notify.headers.add(HeaderName::Event, &self.event);
        notify.headers.add(HeaderName::SubscriptionState, state);
        (self.is_awaiting_answer, self.not_before) = (true, Some(out.now + PAUSE));
        out.send_with(self.peer, notify, content);
    }
}
