//! The requests that a party sends in its dialog.

use sipx_sip::{Method, Request};
use tracing::info;

use super::context::{Context, call_type};
use super::party::{ESTABLISHED, Party, Phase};
use super::{GroupCall, Incoming, terminating};
use crate::control::LegName;
use crate::floor::CallType;
use crate::metrics::RefusalCause;
use crate::session::GroupKind;
use crate::session::text::printable;
use crate::sip::message::Refusal;
use crate::sip::message::content::{Content, Part, SDP};
use crate::sip::message::headers::{HeaderText, INFO_PACKAGE, named};
use crate::sip::message::info::Info;
use crate::sip::tag::Tag;
use crate::sip::{dialog, session_timer};
use crate::wire::floor_request;

pub fn on_request(call: &mut GroupCall, tag: Tag, incoming: &Incoming, cx: &mut Context) {
    if let Err(refusal) = handle(call, tag, incoming, cx) {
        cx.out.refuse(incoming, refusal);
    }
}

fn handle(
    call: &mut GroupCall,
    tag: Tag,
    incoming: &Incoming,
    cx: &mut Context,
) -> Result<(), Refusal> {
    let request = &incoming.request;
    let is_its = |party: &&mut Party| {
        incoming.peers.contains(&party.peer) && dialog::has(&party.dialog, request)
    };
    let party = call
        .parties
        .get_mut(tag)
        .filter(is_its)
        .ok_or_else(Refusal::no_dialog)?;
    // RFC 3261 12.2.2. The same number is a repeat from before a restart, which is harmless to take again.
    let sequence = request.headers.cseq().map(|cseq| cseq.sequence);
    if sequence < party.dialog.remote_sequence {
        return Err(Refusal::new(500, RefusalCause::BadRequest));
    }
    party.dialog_mut().remote_sequence = sequence;
    match request.method {
        Method::Bye if !party.is_in() => terminating::withdraw(call, tag, cx),
        Method::Bye => _ = call.parties.remove(tag, cx.change),
        Method::Invite | Method::Update => return on_change_of_session(call, tag, incoming, cx),
        Method::Info => on_info(party, request, cx)?,
        Method::Options => {}
        _ => return Err(Refusal::no_dialog()),
    }
    cx.out.confirm(incoming);
    Ok(())
}

/// A re-INVITE or an UPDATE. It refreshes the session, and may bring a new offer or a new type (10.1.1.4.7, .8).
fn on_change_of_session(
    call: &mut GroupCall,
    tag: Tag,
    incoming: &Incoming,
    cx: &mut Context,
) -> Result<(), Refusal> {
    let (request, settings) = (&incoming.request, cx.out.settings);
    let party = call.parties.get_mut(tag).ok_or_else(Refusal::no_dialog)?;
    let content = Content::read(&request.headers, request.body());
    let (info, offer) = (content.info().map_err(Refusal::bad_request)?, content.sdp());
    let info = info.said_by_one_who_knows(party.dialog.call_type);
    let is_invite = request.method == Method::Invite;
    let is_first_ack_missing = matches!(party.phase, Phase::Answered { is_first: true, .. });
    let mut draft = cx.change.draft()?;
    if !party.is_in() || ((is_invite || offer.is_some()) && draft.leg(&party.leg)?.has_offered()) {
        // Both ends have made an offer at once (RFC 3261 14.2, RFC 3311 5.2).
        return Err(Refusal::new(491, RefusalCause::TryAgain));
    }
    let timer = session_timer::agree(&request.headers, settings.session_seconds, cx.out.now)?;
    let mut next = (*party.dialog).clone();
    dialog::refresh_target(&mut next, &request.headers);
    if dialog::is_too_large(&next) {
        return Err(Refusal::bad_request("its Contact is too long"));
    }

    let (setup, type_now) = (
        draft.leg(&party.leg)?.setup.clone(),
        draft.call().record.policy.call_type(),
    );
    let sdp = match &offer {
        Some(offer) => {
            // A refresh that repeats the declaration with the same SDP must not press the button again.
            let is_new =
                info.type_after(type_now) != type_now || setup.sdp().as_ref() != Some(offer);
            Some(draft.answer(
                &setup,
                offer,
                info.declares_an_emergency_or_peril() && is_new,
            )?)
        }
        None if is_invite => Some(draft.offer(&setup)?),
        None => None,
    };
    (next.timer, next.call_type) = (Some(timer), info.type_after(next.call_type));
    *party.dialog_mut() = next;
    if is_invite {
        party.phase = Phase::Answered {
            is_first: false,
            has_offer: offer.is_none(),
        };
    } else if is_first_ack_missing {
        party.phase = ESTABLISHED;
    }
    let response = party.response(request, 200, settings);
    cx.out.respond(
        incoming,
        response,
        &Content::new(sdp.map(|sdp| Part::new(SDP, sdp))),
    );
    let name = name_of(party, &info, cx);
    set_type(call, name, request, &info, cx);
    Ok(())
}

/// Applies the emergency or the imminent peril that a first INVITE declares.
pub fn declare(
    call: &mut GroupCall,
    party: &Party,
    request: &Request,
    info: &Info,
    cx: &mut Context,
) {
    // One who only joins has been told nothing yet, and so cannot end what another has declared.
    let declared = info.clone().said_by_one_who_knows(CallType::Normal);
    set_type(call, name_of(party, info, cx), request, &declared, cx);
}

/// Gives the call the type that a request's mcptt-info asks for. The other dialogs are told at the batch's end.
pub fn set_type(
    call: &mut GroupCall,
    by: Option<String>,
    request: &Request,
    info: &Info,
    cx: &mut Context,
) {
    let before = call_type(cx.change);
    let after = info.type_after(before);
    if after != before
        && let Ok(mut draft) = cx.change.draft()
    {
        info!(call = &*cx.group.id, call_type = ?after, by = by.as_deref().map(printable), "call type changed");
        draft.set_type(after);
        call.declared_by = by;
        call.resource_priority = request.headers.text(named("Resource-Priority"));
        if after != CallType::Normal {
            // Whoever could be in the call and is not gets another try.
            call.partner_is_due = Some(cx.out.now);
            call.invitation.is_due |=
                cx.group.kind == GroupKind::Prearranged && !call.parties.has_a_member();
        }
    }
}

/// The user whom others are told of, for a request from this party. A private member stays unnamed.
pub fn name_of(party: &Party, info: &Info, cx: &Context) -> Option<String> {
    if !party.is_a_member() {
        return info
            .calling_user
            .clone()
            .or(party.dialog.their_group.clone());
    }
    let setup = &cx.change.call()?.legs.get(&party.leg)?.setup;
    (!setup.profile().privacy).then(|| setup.user().into())
}

/// The talkers that a hosted group brings (6.3.4.1.3, RFC 6086).
fn on_info(party: &Party, request: &Request, cx: &mut Context) -> Result<(), Refusal> {
    let package = request.headers.text(named("Info-Package"));
    let is_ours = package.as_ref().is_none_or(|name| {
        name.split(';')
            .next()
            .is_some_and(|name| name.trim().eq_ignore_ascii_case(INFO_PACKAGE))
    });
    let document = Content::read(&request.headers, request.body()).text(floor_request::MEDIA_TYPE);
    if !is_ours || (document.is_some() && !party.is_hosted()) {
        let packages = if party.is_hosted() { INFO_PACKAGE } else { "" };
        return Err(Refusal::new(469, RefusalCause::Unsupported).with(named("Recv-Info"), packages));
    }
    if let Some(document) = document {
        let talkers = floor_request::read(&document)
            .map_err(|why| Refusal::bad_request(format!("its floor request: {why}")))?;
        cx.change.draft()?.bring_talkers(&party.leg, talkers)?;
    }
    Ok(())
}

/// The ACK of our 200, or `None` if that has never come.
pub fn on_ack(call: &mut GroupCall, tag: Tag, ack: Option<&Request>, cx: &mut Context) {
    let Some(party) = call.parties.get_mut(tag) else {
        return;
    };
    let Phase::Answered {
        is_first,
        has_offer,
    } = party.phase
    else {
        return;
    };
    if ack.is_some_and(|ack| !dialog::has(&party.dialog, ack)) {
        return;
    }
    party.phase = ESTABLISHED;
    if has_offer {
        let answer = ack.and_then(|ack| Content::read(&ack.headers, ack.body()).sdp());
        settle_offer(&party.leg, answer, cx);
    }
    if is_first && ack.is_none() {
        call.parties.hang_up(tag, cx.change, &mut cx.out);
    }
}

/// Takes the answer to a later offer of ours. Without one that can be used, the leg goes on as it was.
pub fn settle_offer(leg: &LegName, answer: Option<String>, cx: &mut Context) {
    if let Ok(mut draft) = cx.change.draft()
        && draft.leg(leg).is_ok_and(|placed| placed.has_offered())
        && answer.is_none_or(|answer| draft.accept(leg, &answer).is_err())
    {
        let _ = draft.roll_back(leg);
    }
}
