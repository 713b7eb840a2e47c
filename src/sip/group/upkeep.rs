//! The requests that we send in an established dialog, and what their responses mean.
//!
//! A dialog ends when its peer says that it has, or when its session timer runs out. A request that
//! is merely lost ends nothing: a crew must not lose its call because a SIP server is down for a while.

use std::time::Duration;

use sipx_sip::{HeaderName, Method, Response};
use tracing::{debug, info, warn};

use super::context::{Context, call_type};
use super::party::{ESTABLISHED, Party, Phase};
use super::{GroupCall, in_dialog, originating};
use crate::control::Change;
use crate::session::CallBody;
use crate::sip::message::content::{Content, Part, SDP};
use crate::sip::message::headers::{HeaderText, INFO_PACKAGE, named};
use crate::sip::message::info::Info;
use crate::sip::tag::Tag;
use crate::sip::{Time, dialog, session_timer};
use crate::wire::floor_request;

/// How long after a lost request we send the next.
const RETRY: Duration = Duration::from_secs(5);

/// When a party next needs something of us.
pub fn deadline(party: &Party, change: &Change) -> Option<Time> {
    let timer = party.dialog.timer;
    match party.phase {
        Phase::Calling(ref calling) => Some(calling.deadline),
        Phase::Called(_) => None,
        Phase::Answered { .. } | Phase::Asking { .. } => timer.map(session_timer::expiry),
        Phase::Established { not_before } => {
            let has_news = party.dialog.awaits_merge || party.dialog.call_type != call_type(change);
            let due = if has_news {
                Some(Time::ZERO)
            } else {
                timer.map(session_timer::refresh_time)
            };
            due.map(|due| due.max(not_before))
        }
    }
}

pub fn keep_up(call: &mut GroupCall, cx: &mut Context) {
    let now = cx.out.now;
    for tag in call
        .parties
        .tags_where(|party| deadline(party, cx.change).is_some_and(|due| due <= now))
    {
        let Some(party) = call.parties.get_mut(tag) else {
            continue;
        };
        match party.phase {
            Phase::Calling(_) => originating::give_up(call, tag, cx),
            Phase::Established { .. } => {
                if party.dialog.awaits_merge {
                    merge(party, cx);
                }
                if deadline(party, cx.change).is_some_and(|due| due <= now) {
                    ask(
                        party,
                        call.declared_by.as_deref(),
                        call.resource_priority.as_deref(),
                        cx,
                    );
                }
            }
            _ => expire(call, tag, cx),
        }
    }
}

fn expire(call: &mut GroupCall, tag: Tag, cx: &mut Context) {
    if let Some(party) = call.parties.get(tag) {
        info!(call = &*cx.group.id, leg = %party.leg, "session expired");
    }
    call.parties.hang_up(tag, cx.change, &mut cx.out);
}

/// 10.1.1.5.2.3 after the ACK, with the INFO of 6.3.4.1.3.
fn merge(party: &mut Party, cx: &mut Context) {
    party.dialog_mut().awaits_merge = false;
    if party.has_regrouped_us()
        && let Some(talkers) = floor_request::write(&cx.talkers)
    {
        let mut request = party.request(Method::Info);
        request.headers.add(named("Info-Package"), INFO_PACKAGE);
        let info = Info {
            request_uri: party.dialog.their_group.clone(),
            calling_group: Some(cx.group.uri.clone()),
            ..Info::default()
        };
        let talkers =
            Part::new(floor_request::MEDIA_TYPE, talkers).with_disposition("Info-Package");
        let content = Content::new([
            info.part(cx.out.settings.peer(party.peer).booleans),
            talkers,
        ]);
        cx.out.send_with(party.peer, request, &content);
    }
    if let Ok(mut draft) = cx.change.draft() {
        draft.merge();
    }
}

/// The call is a temporary group for as long as a partner's group and ours are joined.
pub fn mark_temporary_group(call: &GroupCall, cx: &mut Context) {
    let is_joined = call
        .parties
        .any(|party| (party.has_regrouped_us() && !party.dialog.awaits_merge) || party.is_hosted());
    let wanted = if is_joined {
        Some(true)
    } else {
        cx.group.policy.body().temporary_group
    };
    if cx
        .change
        .call()
        .is_some_and(|call| call.record.policy.body().temporary_group != wanted)
    {
        cx.edit_policy(|keys| CallBody {
            temporary_group: wanted,
            ..keys
        });
    }
}

/// Refreshes the session (RFC 4028 7.4), and tells the party the call's type if it does not know that (6.3.3.1.6).
fn ask(
    party: &mut Party,
    declared_by: Option<&str>,
    resource_priority: Option<&str>,
    cx: &mut Context,
) {
    let (known, now) = (party.dialog.call_type, call_type(cx.change));
    let method = if known == now && party.dialog.allows_update {
        Method::Update
    } else {
        Method::Invite
    };
    let mut parts = Vec::new();
    if method == Method::Invite {
        let offer = cx.change.draft().and_then(|mut draft| {
            let setup = draft.leg(&party.leg)?.setup.clone();
            draft.offer(&setup)
        });
        let Ok(offer) = offer else {
            party.phase = Phase::Established {
                not_before: cx.out.now + RETRY,
            };
            return;
        };
        parts.push(Part::new(SDP, offer));
    }
    let mut request = party.request(method);
    party.introduce(&mut request.headers, cx.out.settings);
    request.headers.add(HeaderName::Supported, "timer");
    if let Some(timer) = party.dialog.timer {
        let refresher = if timer.we_refresh { "uac" } else { "uas" };
        request.headers.add(
            HeaderName::SessionExpires,
            format!("{};refresher={refresher}", timer.seconds),
        );
    }
    if known != now {
        let ourselves = if party.dialog.is_client {
            Some(party.dialog.local_uri.as_str())
        } else {
            declared_by
        };
        let info = Info {
            session_type: Some(<&str>::from(cx.group.kind).into()),
            request_uri: party.user(cx.change),
            calling_user: Some(ourselves.unwrap_or(&cx.group.uri).into()),
            calling_group: (!party.dialog.is_client).then(|| cx.group.uri.clone()),
            ..Info::default()
        };
        parts.push(
            info.telling(known, now)
                .part(cx.out.settings.peer(party.peer).booleans),
        );
        if let Some(priority) = resource_priority {
            request.headers.add(named("Resource-Priority"), priority);
        }
    }
    party.phase = Phase::Asking {
        sequence: party.dialog.local_sequence,
        call_type: now,
    };
    cx.out.send_with(party.peer, request, &Content::new(parts));
}

/// A response to our re-INVITE or UPDATE, or a repeat of any 200 to an INVITE.
pub fn on_answer(call: &mut GroupCall, tag: Tag, response: &Response, cx: &mut Context) {
    let (Some(party), Some(cseq)) = (call.parties.get_mut(tag), response.headers.cseq()) else {
        return;
    };
    let (status, is_invite, now) = (
        response.status.code(),
        cseq.method == Method::Invite,
        cx.out.now,
    );
    if is_invite && response.status.is_success() {
        cx.out.send(
            party.peer,
            dialog::request(&party.dialog, Method::Ack, cseq.sequence),
        );
    }
    let Phase::Asking {
        sequence,
        call_type: told,
    } = party.phase
    else {
        return;
    };
    if sequence != cseq.sequence || status < 200 {
        return;
    }
    debug!(call = &*cx.group.id, leg = %party.leg, status, "our refresh or re-INVITE is answered");
    party.phase = ESTABLISHED;
    if is_invite {
        let answer = Content::read(&response.headers, response.body()).sdp();
        in_dialog::settle_offer(
            &party.leg,
            answer.filter(|_| response.status.is_success()),
            cx,
        );
    }
    let seconds = party
        .dialog
        .timer
        .map_or(cx.out.settings.session_seconds, |timer| timer.seconds);
    let demanded = session_timer::demanded(&response.headers, seconds);
    match status {
        // RFC 5057 5.1: the peer no longer has the dialog.
        404 | 410 | 481 | 604 => _ = call.parties.remove(tag, cx.change),
        405 | 501 if !is_invite => party.dialog_mut().allows_update = false,
        422 if let (Some(seconds), Some(timer)) = (demanded, &mut party.dialog_mut().timer) => {
            // The longer interval must not put the refresh off that has just failed.
            timer.refreshed = timer
                .refreshed
                .saturating_sub(u64::from(seconds - timer.seconds) / 2);
            timer.seconds = seconds;
        }
        491 => {
            // RFC 3261 14.1: the end that chose the Call-ID waits longer.
            let milliseconds = if dialog::is_ours(&party.dialog) {
                2100..4000
            } else {
                0..2000
            };
            party.phase = Phase::Established {
                not_before: now + Duration::from_millis(rand::random_range(milliseconds)),
            };
        }
        408 | 480 | 500..600
            if party
                .dialog
                .timer
                .is_some_and(|timer| session_timer::expiry(timer) <= now + RETRY) =>
        {
            expire(call, tag, cx)
        }
        408 | 480 | 500..600 => {
            party.phase = Phase::Established {
                not_before: now + RETRY,
            }
        }
        // Any other refusal comes from a peer that is there, and would refuse again.
        _ => {
            let mut next = (*party.dialog).clone();
            if response.status.is_success() {
                dialog::refresh_target(&mut next, &response.headers);
            } else if told != next.call_type && !party.is_a_member() {
                warn!(call = &*cx.group.id, partner = next.partner.as_deref(), status, call_type = ?told, "the partner has refused the call's type");
            }
            let dialog = party.dialog_mut();
            if !dialog::is_too_large(&next) {
                *dialog = next;
            }
            dialog.timer = Some(session_timer::adopt(&response.headers, seconds, now));
            if is_invite {
                dialog.call_type = told;
            }
        }
    }
}
