//! Our INVITEs that begin a dialog: to members, and to the partner whose group ours is a part of.

use std::time::Duration;

use sipx_sip::{HeaderName, Method, Request, Response};
use tracing::{debug, warn};

use super::context::{Context, call_type};
use super::party::{Calling, ESTABLISHED, Party, Phase};
use super::{GroupCall, Invite};
use crate::control::LegName;
use crate::floor::{CallType, Role};
use crate::session::group::{Above, Member};
use crate::session::text::printable;
use crate::session::{Dialog, GroupKind};
use crate::sip::message::Warning;
use crate::sip::message::content::{Content, MIKEY, Part, SDP};
use crate::sip::message::headers::{FEATURES, HeaderText, ICSI, bracketed, named};
use crate::sip::message::info::Info;
use crate::sip::settings::PARTICIPATING;
use crate::sip::tag::{GroupKey, Tag};
use crate::sip::transactions::Answer;
use crate::sip::{Time, dialog, session_timer};

/// A crew waits this long for the partner's answer before it gets its call alone. The INVITE goes on meanwhile.
const CREW_WAITS: Duration = Duration::from_secs(3);
const PARTNER_RINGING: Duration = Duration::from_secs(35);
/// A partner that cannot be reached, or does not answer, is invited again this much later.
const PARTNER_RETRY: Duration = Duration::from_secs(10);
const MAX_FORKS: usize = 8;
/// The headers of the first INVITE that go on to the members (6.3.4.1.2).
const PASSED_ON: [&str; 3] = ["Referred-By", "Answer-Mode", "Priv-Answer-Mode"];

/// What members are told when they are invited, and how that has gone.
#[derive(Default)]
pub struct Invitation {
    /// The members are to be invited, as soon as the partner has answered or `waits_until` has come.
    pub is_due: bool,
    waits_until: Time,
    calling_user: Option<String>,
    headers: Vec<(&'static str, String)>,
    /// It is passed on unread, and never stored.
    mikey: Option<Part>,
    pub best_refusal: Option<u16>,
    pub lacks_a_required_member: bool,
}

impl Invitation {
    pub fn by(invite: &Invite, calling_user: Option<String>, now: Time) -> Self {
        let headers = &invite.incoming.request.headers;
        Self {
            is_due: true,
            waits_until: now + CREW_WAITS,
            calling_user,
            headers: PASSED_ON
                .iter()
                .filter_map(|&name| Some((name, headers.text(named(name))?)))
                .collect(),
            mikey: invite.content.part(MIKEY).cloned(),
            ..Self::default()
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.is_due.then_some(self.waits_until)
    }

    /// A 6xx is the best, and else one of the lowest class (RFC 3261 16.7). Those that would make the
    /// caller try again in another way are not about its own request, so they become a plain one.
    fn note_refusal(&mut self, status: u16) {
        let status = match status {
            300..=399 | 401 | 407 | 408 | 420..=423 | 481 | 487 | 491 => 480,
            503 => 500,
            other => other,
        };
        let rank = |status: u16| if status >= 600 { 0 } else { status / 100 };
        if self
            .best_refusal
            .is_none_or(|best| rank(status) < rank(best))
        {
            self.best_refusal = Some(status);
        }
    }
}

pub fn invite_members_if_due(call: &mut GroupCall, cx: &mut Context) {
    // 10.1.1.5.5: the partner comes first, since its terms bear on those of the members.
    let awaits_partner = call
        .parties
        .any(|party| party.has_regrouped_us() && matches!(party.phase, Phase::Calling(_)));
    if call.invitation.is_due && (!awaits_partner || call.invitation.waits_until <= cx.out.now) {
        call.invitation.is_due = false;
        for member in cx.group.members() {
            invite_member(call, member, cx);
        }
    }
}

/// Invites the partner that the group is regrouped into, if that is due and the call has a member.
pub fn invite_partner_if_due(call: &mut GroupCall, cx: &mut Context) {
    if call
        .partner_is_due
        .take_if(|due| *due <= cx.out.now)
        .is_some()
        && call.parties.has_a_member()
        && let Some(above) = cx.group.regrouped()
    {
        invite_controller(call, above, cx);
    }
}

/// 6.3.4.1.2.
pub fn invite_member(call: &mut GroupCall, member: &Member, cx: &mut Context) {
    let (leg, user, settings) = (LegName::of(&member.leg), member.leg.user(), cx.out.settings);
    let Ok(mut draft) = cx.change.draft() else {
        return;
    };
    if call.parties.of(&leg).is_some() || draft.leg(&leg).is_ok() {
        return;
    }
    let offer = match draft.offer(&member.leg) {
        Ok(offer) => offer,
        Err(cause) => {
            debug!(call = &*cx.group.id, %leg, %cause, "cannot invite a member");
            return call.invitation.note_refusal(503);
        }
    };
    let tag = GroupKey::of(&cx.group.id).new_tag();
    let timeout = member
        .leg
        .options()
        .participant()
        .and_then(|options| options.answer_timeout)
        .unwrap_or_default();
    let calling = Calling {
        deadline: cx.out.now + timeout,
        is_required: member.is_required,
        seconds: settings.session_seconds,
        early: Vec::new(),
    };
    let dialog = dialog::outgoing(
        tag,
        &settings.identity,
        user,
        &settings.peer(PARTICIPATING).identity,
    );
    let mut party = Party::new(
        tag,
        leg,
        PARTICIPATING,
        dialog,
        Phase::Calling(Box::new(calling)),
    );
    let mut invite = new_invite(call, &mut party, cx);
    for (name, value) in &call.invitation.headers {
        invite.headers.add(named(name), value);
    }
    let above = call
        .parties
        .of(&LegName::Controller)
        .filter(|party| party.has_regrouped_us() && !matches!(party.phase, Phase::Calling(_)));
    if above.is_some() {
        invite.headers.add(
            HeaderName::Warning,
            Warning::IS_REGROUPED.header(&settings.host(settings.peer(PARTICIPATING).side)),
        );
    }
    let is_broadcast = cx
        .change
        .call()
        .is_some_and(|call| call.record.policy.body().broadcast == Some(true));
    let info = Info {
        session_type: Some("prearranged".into()),
        request_uri: Some(user.into()),
        calling_user: Some(
            call.invitation
                .calling_user
                .clone()
                .unwrap_or_else(|| cx.group.uri.clone()),
        ),
        calling_group: Some(
            above
                .and_then(|party| party.dialog.their_group.clone())
                .unwrap_or_else(|| cx.group.uri.clone()),
        ),
        broadcast: is_broadcast.then_some(true),
        ..Info::default()
    };
    send(call, party, invite, offer, info, cx);
}

/// 6.3.4.1.4 for a group that is regrouped, and 10.1.2.2.1.1 for one that joins as a client.
pub fn invite_controller(call: &mut GroupCall, above: &Above, cx: &mut Context) {
    let settings = cx.out.settings;
    if cx
        .change
        .call()
        .is_some_and(|call| call.legs.controller().is_some())
    {
        return;
    }
    let Some((peer, (name, partner))) = settings
        .find(Some(&above.partner))
        .and_then(|id| Some((id, settings.peer(id).partner.as_ref()?)))
    else {
        return;
    };
    let is_client = above.user.is_some();
    let setup = partner
        .controller_leg(name, cx.profiles, is_client)
        .map_err(Into::into);
    let offer = match setup.and_then(|setup| cx.call_or_new(Role::Controlling)?.offer(&setup)) {
        Ok(offer) => offer,
        Err(cause) => {
            return warn!(call = &*cx.group.id, partner = &**name, %cause, "cannot invite the partner");
        }
    };
    let tag = GroupKey::of(&cx.group.id).new_tag();
    let dialog = Dialog {
        partner: Some(name.clone()),
        their_group: Some(above.uri.clone()),
        is_client,
        awaits_merge: true,
        ..dialog::outgoing(
            tag,
            above.user.as_ref().unwrap_or(&settings.identity),
            &above.uri,
            &partner.identity,
        )
    };
    // The shortest session shows soonest that the partner has forgotten us.
    let calling = Calling {
        deadline: cx.out.now + PARTNER_RINGING,
        is_required: false,
        seconds: session_timer::SHORTEST_SECONDS,
        early: Vec::new(),
    };
    let mut party = Party::new(
        tag,
        LegName::Controller,
        peer,
        dialog,
        Phase::Calling(Box::new(calling)),
    );
    let mut invite = new_invite(call, &mut party, cx);
    let mut info = Info {
        request_uri: Some(above.uri.clone()),
        ..Info::default()
    };
    if let Some(user) = &above.user {
        invite
            .headers
            .add(HeaderName::PPreferredIdentity, bracketed(user));
        invite.headers.add(named("P-Preferred-Service"), ICSI);
        info.session_type = Some(<&str>::from(cx.group.kind).into());
        info.calling_user = Some(user.clone());
        info.client_id = Some(super::client::client_id(user));
    } else {
        info.session_type = Some("prearranged".into());
        info.calling_user = Some(cx.group.uri.clone());
        info.required = cx
            .group
            .members()
            .any(|member| member.is_required)
            .then_some(true);
    }
    send(call, party, invite, offer, info, cx);
}

fn new_invite(call: &GroupCall, party: &mut Party, cx: &Context) -> Request {
    party.dialog_mut().call_type = call_type(cx.change);
    let mut invite = party.request(Method::Invite);
    party.introduce(&mut invite.headers, cx.out.settings);
    for feature in FEATURES {
        invite.headers.add(
            HeaderName::AcceptContact,
            format!("*;{feature};require;explicit"),
        );
    }
    invite.headers.add(named("P-Asserted-Service"), ICSI);
    invite.headers.add(HeaderName::Supported, "timer, 100rel");
    if let Phase::Calling(calling) = &party.phase {
        invite
            .headers
            .add(HeaderName::SessionExpires, calling.seconds.to_string());
    }
    if let Some(priority) = &call.resource_priority {
        invite.headers.add(named("Resource-Priority"), priority);
    }
    invite
}

fn send(
    call: &mut GroupCall,
    party: Party,
    invite: Request,
    offer: String,
    info: Info,
    cx: &mut Context,
) {
    let info = info
        .telling(CallType::Normal, party.dialog.call_type)
        .part(cx.out.settings.peer(party.peer).booleans);
    let mikey = call
        .invitation
        .mikey
        .clone()
        .filter(|_| party.is_a_member());
    cx.out.send_with(
        party.peer,
        invite,
        &Content::new([Part::new(SDP, offer), info].into_iter().chain(mikey)),
    );
    call.parties.add(party);
}

/// A response to one of these INVITEs (10.1.1.5.1).
pub fn on_answer(call: &mut GroupCall, tag: Tag, answer: &Answer, cx: &mut Context) {
    let (Some(party), response) = (call.parties.get_mut(tag), &answer.response) else {
        return;
    };
    let status = response.status.code();
    if status < 200 {
        on_progress(party, response, cx);
    } else if status < 300 {
        on_acceptance(call, tag, response, cx);
    } else if !ask_for_a_longer_session(party, answer, cx) {
        if !party.is_a_member() {
            let warning = response
                .headers
                .text(HeaderName::Warning)
                .map(|text| printable(&text.chars().take(200).collect::<String>()));
            warn!(
                call = &*cx.group.id,
                partner = party.dialog.partner.as_deref(),
                status,
                warning,
                "the partner has not accepted our INVITE"
            );
        }
        note_failure(call, tag, status, cx.out.now);
        call.parties.remove(tag, cx.change);
    }
}

/// Nobody has answered in time.
pub fn give_up(call: &mut GroupCall, tag: Tag, cx: &mut Context) {
    if let Some(party) = call.parties.get(tag).filter(|party| !party.is_a_member()) {
        warn!(
            call = &*cx.group.id,
            partner = party.dialog.partner.as_deref(),
            "the partner has not answered our INVITE"
        );
    }
    note_failure(call, tag, 408, cx.out.now);
    call.parties.hang_up(tag, cx.change, &mut cx.out);
}

fn note_failure(call: &mut GroupCall, tag: Tag, status: u16, now: Time) {
    let Some(party) = call.parties.get(tag) else {
        return;
    };
    if party.is_a_member() {
        debug!(leg = %party.leg, status, "a member has not accepted our INVITE");
        call.invitation.note_refusal(status);
        call.invitation.lacks_a_required_member |=
            matches!(&party.phase, Phase::Calling(calling) if calling.is_required);
    } else if party.has_regrouped_us() && matches!(status, 408 | 500..=599) {
        // A partner that has refused is left in peace, or its members' radios would ring again and again.
        call.partner_is_due = Some(now + PARTNER_RETRY);
    }
}

/// Acknowledges a reliable provisional response (RFC 3262).
fn on_progress(party: &mut Party, response: &Response, cx: &mut Context) {
    let Phase::Calling(calling) = &mut party.phase else {
        return;
    };
    let headers = &response.headers;
    let (Some(fork), Some(number), Some(cseq)) = (
        headers.tag(HeaderName::To),
        headers.number(HeaderName::RSeq),
        headers.cseq(),
    ) else {
        return;
    };
    let sdp = Content::read(headers, response.body()).sdp();
    let has_room = calling.early.len() < MAX_FORKS;
    match calling.early.iter_mut().find(|(known, ..)| *known == fork) {
        Some((_, last, answer)) if Some(number) == last.checked_add(1) => {
            (*last, *answer) = (number, answer.take().or(sdp))
        }
        None if has_room => calling.early.push((fork, number, sdp)),
        _ => return,
    }
    party.dialog_mut().local_sequence += 1;
    let mut early = (*party.dialog).clone();
    dialog::confirm(&mut early, response);
    let mut prack = dialog::request(&early, Method::Prack, early.local_sequence);
    prack.headers.add(
        HeaderName::RAck,
        format!("{number} {} INVITE", cseq.sequence),
    );
    cx.out.send(party.peer, prack);
}

fn on_acceptance(call: &mut GroupCall, tag: Tag, response: &Response, cx: &mut Context) {
    let Some(party) = call.parties.get_mut(tag) else {
        return;
    };
    let Phase::Calling(calling) = std::mem::replace(&mut party.phase, ESTABLISHED) else {
        return;
    };
    let dialog = party.dialog_mut();
    dialog::confirm(dialog, response);
    dialog.timer = Some(session_timer::adopt(
        &response.headers,
        calling.seconds,
        cx.out.now,
    ));
    let ack = dialog::request(
        dialog,
        Method::Ack,
        response.headers.cseq().map_or(0, |cseq| cseq.sequence),
    );
    let early = calling
        .early
        .into_iter()
        .find(|(fork, ..)| *fork == dialog.remote_tag)
        .and_then(|(.., answer)| answer);
    let answer = early
        .or_else(|| Content::read(&response.headers, response.body()).sdp())
        .unwrap_or_default();
    cx.out.send(party.peer, ack);

    let accepted = cx
        .change
        .draft()
        .and_then(|mut draft| draft.accept(&party.leg, &answer));
    if let Err(cause) = &accepted {
        warn!(call = &*cx.group.id, leg = %party.leg, %cause, "an answer to our offer cannot be used");
    }
    if accepted.is_err() || dialog::is_too_large(&party.dialog) {
        if party.is_a_member() {
            call.invitation.note_refusal(488);
            call.invitation.lacks_a_required_member |= calling.is_required;
        }
        return call.parties.hang_up(tag, cx.change, &mut cx.out);
    }
    // The members of a prearranged group hear nothing of the partner's group unless they are invited.
    if party.dialog.is_client
        && cx.group.kind == GroupKind::Prearranged
        && !call.parties.has_a_member()
    {
        call.invitation = Invitation {
            is_due: true,
            ..Invitation::default()
        };
    }
}

/// Says whether the response was a 422 that we have met (RFC 4028 7.3).
fn ask_for_a_longer_session(party: &mut Party, answer: &Answer, cx: &mut Context) -> bool {
    let (Phase::Calling(calling), Some(request), 422) = (
        &mut party.phase,
        &answer.request,
        answer.response.status.code(),
    ) else {
        return false;
    };
    let Some(seconds) = session_timer::demanded(&answer.response.headers, calling.seconds) else {
        return false;
    };
    calling.seconds = seconds;
    let mut again = Request::clone(request);
    // The credentials go too, so that a new challenge is not taken for their refusal.
    for name in [
        HeaderName::CSeq,
        HeaderName::SessionExpires,
        HeaderName::MinSe,
        HeaderName::Authorization,
        HeaderName::ProxyAuthorization,
    ] {
        again.headers.remove_all(&name);
    }
    again.headers.add(
        HeaderName::CSeq,
        format!("{} INVITE", party.sequence_for_another_try(&Method::Invite)),
    );
    again
        .headers
        .add(HeaderName::SessionExpires, seconds.to_string());
    again.headers.add(HeaderName::MinSe, seconds.to_string());
    cx.out.send(party.peer, again);
    true
}
