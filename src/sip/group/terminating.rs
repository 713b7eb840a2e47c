//! An INVITE that begins a dialog: from a member, from a partner's server, or from a partner's relay.

use sipx_sip::HeaderName;
use tracing::debug;

use super::context::{Context, call_type};
use super::originating::{self, Invitation};
use super::party::{ESTABLISHED, Party, Phase};
use super::{GroupCall, Incoming, Invite, in_dialog};
use crate::control::{Error, LegName};
use crate::floor::{CallType, Role};
use crate::metrics::RefusalCause;
use crate::session::{CallBody, Dialog, GroupKind, LegSetup, uri};
use crate::sip::admission::Caller;
use crate::sip::message::content::{Content, Part, SDP};
use crate::sip::message::headers::{self, HeaderText};
use crate::sip::message::info::Info;
use crate::sip::message::{Refusal, Warning};
use crate::sip::tag::{GroupKey, Tag};
use crate::sip::transactions::TransactionId;
use crate::sip::{dialog, session_timer};

pub fn on_invite(call: &mut GroupCall, invite: Box<Invite>, cx: &mut Context) {
    let party = match admit(call, &invite, cx) {
        Ok(party) => party,
        Err(refusal) => return cx.out.refuse(&invite.incoming, refusal),
    };
    let (tag, leg) = (party.tag, party.leg.clone());
    debug!(call = &*cx.group.id, %leg, call_id = party.dialog.call_id, "INVITE taken");
    let starts_the_call = cx.group.kind == GroupKind::Prearranged && !call.parties.has_a_member();
    let was_waiting = call
        .parties
        .of(&leg)
        .is_some_and(|earlier| matches!(earlier.phase, Phase::Called(_)));
    if party.is_a_member() {
        call.partner_is_due = Some(cx.out.now);
    }
    if invite.info.declares_an_emergency_or_peril() {
        in_dialog::declare(call, &party, &invite.incoming.request, &invite.info, cx);
    }
    if starts_the_call {
        call.invitation = Invitation::by(
            &invite,
            in_dialog::name_of(&party, &invite.info, cx),
            cx.out.now,
        );
        if invite.info.broadcast == Some(true) {
            cx.edit_policy(|keys| CallBody {
                broadcast: Some(true),
                ..keys
            });
        }
    }
    // 10.1.1.5.3.1: the new dialog takes the place of the old one.
    if let Some(earlier) = call.parties.add(Party {
        phase: Phase::Called(invite),
        ..party
    }) {
        earlier.hang_up(&mut cx.out);
    }
    originating::invite_partner_if_due(call, cx);
    if !starts_the_call && !was_waiting {
        return accept(call, tag, cx);
    }
    // The offers take their codec from the caller's leg. That then goes again, until the caller is answered.
    originating::invite_members_if_due(call, cx);
    if leg != LegName::Controller
        && let Ok(mut draft) = cx.change.draft()
    {
        draft.leave(&leg);
    }
    announce_required_members(call, tag, cx);
}

/// Checks the INVITE, and gives the call its leg. After a refusal, the call is as it was.
fn admit(call: &GroupCall, invite: &Invite, cx: &mut Context) -> Result<Party, Refusal> {
    let request = &invite.incoming.request;
    let tag = GroupKey::of(&cx.group.id).new_tag();
    let mut dialog = Dialog {
        timer: Some(session_timer::agree(
            &request.headers,
            cx.out.settings.session_seconds,
            cx.out.now,
        )?),
        call_type: invite.info.type_after(CallType::Normal),
        partner: cx.out.settings.peer(invite.peer).name().cloned(),
        ..dialog::incoming(request, tag)?
    };
    let setup = leg_of(invite, cx)?;
    let leg = LegName::of(&setup);
    let earlier = call.parties.of(&leg);
    let is_a_fork = |earlier: &Party| {
        matches!(earlier.phase, Phase::Called(_) | Phase::Answered { .. })
            && dialog::has(&earlier.dialog, request)
            && earlier.dialog.remote_sequence == dialog.remote_sequence
    };
    if earlier.is_some_and(is_a_fork) {
        return Err(Refusal::new(482, RefusalCause::BadRequest));
    }
    let (is_new, mut role) = (cx.change.call().is_none(), Role::Controlling);
    match &invite.caller {
        Caller::Member { .. } => {}
        Caller::Controller {
            their_group,
            to_us_as_client,
        } => {
            // A partner that has restarted may come again. Nobody else can take its place.
            let has_controller = cx
                .change
                .call()
                .is_some_and(|call| call.legs.controller().is_some());
            if has_controller
                && !earlier.is_some_and(|earlier| is_of(earlier, &dialog, their_group))
            {
                return Err(Refusal::partner_not_allowed());
            }
            role = Role::NonControlling;
            (dialog.their_group, dialog.is_client, dialog.awaits_merge) =
                (Some(their_group.clone()), *to_us_as_client, !is_new);
        }
        Caller::Hosted { their_group } => {
            // A relay that joins as a client does not name its group, so any of that partner's may be the one above us.
            let is_a_loop = |above: &Party| {
                is_of(above, &dialog, their_group)
                    || (above.dialog.is_client && above.dialog.partner == dialog.partner)
            };
            if call.parties.of(&LegName::Controller).is_some_and(is_a_loop) {
                let why = Warning::fixed("each of the two groups is regrouped into the other");
                return Err(Refusal::new(482, RefusalCause::PartnerNotAllowed).saying(why));
            }
            dialog.their_group = Some(their_group.clone());
        }
    }
    let offer = invite
        .content
        .sdp()
        .ok_or(Refusal::unusable_sdp("it has no SDP offer"))?;
    let is_upgrade = invite.info.declares_an_emergency_or_peril();
    let joined = cx.call_or_new(role)?.all_or_none(|draft| {
        draft.leave(&leg);
        draft.answer(&setup, &offer, is_upgrade)?;
        if leg == LegName::Controller && earlier.is_some() {
            draft.split();
            draft.forget_controller();
        }
        Ok::<_, Error>(())
    });
    if joined.is_err() && is_new {
        cx.change.undo();
    }
    joined?;
    Ok(Party::new(tag, leg, invite.peer, dialog, ESTABLISHED))
}

fn is_of(party: &Party, dialog: &Dialog, their_group: &str) -> bool {
    party.dialog.partner == dialog.partner
        && party
            .dialog
            .their_group
            .as_ref()
            .is_some_and(|group| uri::are_alike(group, their_group))
}

/// The keys of the caller's leg. A member who is in the call keeps those that the API has given it.
fn leg_of(invite: &Invite, cx: &Context) -> Result<LegSetup, Refusal> {
    let setup = match (&invite.caller, &cx.out.settings.peer(invite.peer).partner) {
        (Caller::Member { user }, _) => {
            let member = cx
                .group
                .member(user)
                .ok_or(Refusal::not_a_member(Warning::NOT_A_MEMBER))?;
            let present = cx
                .change
                .call()
                .and_then(|call| call.legs.namesake(&member.leg));
            return Ok(present.map_or(&member.leg, |placed| &placed.setup).clone());
        }
        (
            Caller::Controller {
                to_us_as_client, ..
            },
            Some((name, partner)),
        ) => partner.controller_leg(name, cx.profiles, *to_us_as_client),
        (Caller::Hosted { their_group }, Some((name, partner))) => {
            partner.hosted_leg(name, their_group, cx.profiles)
        }
        (_, None) => return Err(Refusal::partner_not_allowed()),
    };
    setup.map_err(|invalid| Refusal::bad_request(invalid.to_string()))
}

/// 10.1.1.5.2.2 step 10. A caller who insists on PRACK gets no 183, which is allowed too.
fn announce_required_members(call: &GroupCall, tag: Tag, cx: &mut Context) {
    if let Some(
        party @ Party {
            phase: Phase::Called(invite),
            ..
        },
    ) = call.parties.get(tag)
        && call.parties.any(is_awaited)
        && !invite
            .incoming
            .request
            .headers
            .lists(HeaderName::Require, "100rel")
    {
        let progress = party.response(&invite.incoming.request, 183, cx.out.settings);
        let info = Info {
            required: Some(true),
            ..Info::default()
        }
        .part(cx.out.settings.peer(party.peer).booleans);
        cx.out
            .respond(&invite.incoming, progress, &Content::new([info]));
    }
}

fn is_awaited(party: &Party) -> bool {
    matches!(&party.phase, Phase::Calling(calling) if calling.is_required)
}

/// Answers whoever has started the call, once there is somebody to talk to, or nobody will come.
pub fn answer_those_who_wait(call: &mut GroupCall, cx: &mut Context) {
    for tag in call
        .parties
        .tags_where(|party| matches!(party.phase, Phase::Called(_)))
    {
        let is_a_member = call.parties.get(tag).is_some_and(Party::is_a_member);
        // 10.1.1.5.5: a member is answered as soon as the partner has accepted.
        let has_a_partner = is_a_member
            && call
                .parties
                .any(|party| party.is_in() && !party.is_a_member());
        let has_a_member = call
            .parties
            .any(|party| party.is_in() && party.is_a_member());
        let is_ringing = call.invitation.is_due
            || call
                .parties
                .any(|party| matches!(party.phase, Phase::Calling(_)));
        let best_refusal = call.invitation.best_refusal;
        if has_a_partner || (has_a_member && !call.parties.any(is_awaited)) {
            accept(call, tag, cx);
        } else if is_ringing {
            continue;
        } else if is_a_member && best_refusal.is_none() {
            // The group has no other member, and a partner may yet come.
            accept(call, tag, cx);
        } else if let Some(Party {
            phase: Phase::Called(invite),
            ..
        }) = call.parties.remove(tag, cx.change)
        {
            cx.out.refuse(
                &invite.incoming,
                Refusal::new(best_refusal.unwrap_or(480), RefusalCause::NobodyAnswered),
            );
        }
    }
    // The warning is only for those who have waited.
    if !call
        .parties
        .any(|party| matches!(party.phase, Phase::Called(_)))
    {
        call.invitation.lacks_a_required_member = false;
    }
}

/// 6.3.4.2.2.2.
fn accept(call: &mut GroupCall, tag: Tag, cx: &mut Context) {
    let is_regrouped = call
        .parties
        .any(|party| party.has_regrouped_us() && party.is_in());
    let Some(party) = call.parties.get_mut(tag) else {
        return;
    };
    let Phase::Called(invite) = std::mem::replace(
        &mut party.phase,
        Phase::Answered {
            is_first: true,
            has_offer: false,
        },
    ) else {
        return;
    };
    let sdp = match our_answer(&party.leg, &invite, cx) {
        Ok(sdp) => sdp,
        Err(refusal) => {
            call.parties.remove(tag, cx.change);
            return cx.out.refuse(&invite.incoming, refusal);
        }
    };
    if let Some(timer) = &mut party.dialog_mut().timer {
        timer.refreshed = cx.out.now.as_secs();
    }
    let peer = cx.out.settings.peer(party.peer);
    let mut response = party.response(&invite.incoming.request, 200, cx.out.settings);
    let mut info = Info {
        called_party: Some(cx.group.uri.clone()),
        ..Info::default()
    };
    if party.leg == LegName::Controller {
        info.floor_state = Some(
            if cx.talkers.is_empty() {
                "floor-idle"
            } else {
                "floor-taken"
            }
            .into(),
        );
    }
    let warnings = [
        (is_regrouped && party.is_a_member(), Warning::IS_REGROUPED),
        (
            call.invitation.lacks_a_required_member,
            Warning::WITHOUT_REQUIRED_MEMBERS,
        ),
    ];
    for (applies, warning) in warnings {
        if applies {
            response.headers.add(
                HeaderName::Warning,
                warning.header(&cx.out.settings.host(peer.side)),
            );
        }
    }
    debug!(call = &*cx.group.id, leg = %party.leg, call_type = ?call_type(cx.change), "INVITE accepted");
    cx.out.respond(
        &invite.incoming,
        response,
        &Content::new([Part::new(SDP, sdp), info.part(peer.booleans)]),
    );
}

/// A caller who has waited joins only now, and so its implicit floor request is made only now.
fn our_answer(leg: &LegName, invite: &Invite, cx: &mut Context) -> Result<String, Refusal> {
    if let Some(sdp) = cx
        .change
        .call()
        .and_then(|call| call.legs.get(leg)?.our_sdp())
    {
        return Ok(sdp);
    }
    let (setup, offer) = (
        leg_of(invite, cx)?,
        invite.content.sdp().unwrap_or_default(),
    );
    Ok(cx
        .change
        .draft()?
        .answer(&setup, &offer, invite.info.declares_an_emergency_or_peril())?)
}

pub fn on_cancel(call: &mut GroupCall, id: TransactionId, cx: &mut Context) {
    let is_cancelled =
        |party: &Party| matches!(&party.phase, Phase::Called(invite) if invite.incoming.id == id);
    for tag in call.parties.tags_where(is_cancelled) {
        withdraw(call, tag, cx);
    }
}

/// The caller has given up before our answer, so all whom we have invited on its behalf are let go.
/// But two who have answered may be talking to each other already, and keep their call.
pub fn withdraw(call: &mut GroupCall, tag: Tag, cx: &mut Context) {
    if let Some(Party {
        phase: Phase::Called(invite),
        dialog,
        ..
    }) = call.parties.remove(tag, cx.change)
    {
        let Incoming { request, .. } = &invite.incoming;
        cx.out.respond(
            &invite.incoming,
            headers::response(request, 487, &dialog.local_tag),
            &Content::default(),
        );
    }
    if call.parties.tags_where(Party::is_in).len() >= 2 {
        return;
    }
    call.invitation.is_due = false;
    for invited in call
        .parties
        .tags_where(|party| dialog::is_ours(&party.dialog) && !party.dialog.is_client)
    {
        call.parties.hang_up(invited, cx.change, &mut cx.out);
    }
}
