//! Events as sentences.

use super::line::{Finding, Line, duration, packets};
use crate::history::{Event, EventKind};

pub fn line(event: &Event) -> Line {
    let (text, finding) = match event.event {
        EventKind::Dropped => dropped(event),
        EventKind::SipRefused => (sip_refusal(event), Some(Finding::NotInCall)),
        _ => (change(event), None),
    };
    Line {
        user: event.user.clone(),
        participant: event.participant.clone(),
        reason: event.reason.clone(),
        finding,
        address: event.address,
        status: event.status,
        count: event.count,
        test: event.test,
        ..Line::new(event.time, event.event.into(), text)
    }
}

fn who(event: &Event) -> Option<&str> {
    match (event.user.as_deref(), event.participant.as_deref()) {
        (None, Some("(controller)")) => Some("The partner's server"),
        (None, Some("(bearer)")) => Some("The bearer"),
        (user, participant) => user.or(participant),
    }
}

fn change(event: &Event) -> String {
    let who = who(event).unwrap_or("A leg");
    let at = event.address.map(|address| format!(", at {address}"));
    let at = at.unwrap_or_default();
    match (event.event, event.reason.as_deref()) {
        (EventKind::CallCreated, _) => "The call began.".into(),
        (EventKind::CallEnded, Some("idle")) => "The call ended, since it was idle.".into(),
        (EventKind::CallEnded, Some("deleted") | None) => "The call was ended.".into(),
        (EventKind::CallEnded, Some(reason)) => format!("The call ended: {}.", plain(reason)),
        (EventKind::Joined, Some("say")) => format!("{who} joined to speak."),
        (EventKind::Joined, Some("listen")) => format!("{who} joined to listen."),
        (EventKind::Joined, _) => format!("{who} joined{at}."),
        (EventKind::Left, _) => format!("{who} left."),
        (EventKind::Moved, _) => format!("{who} was given other addresses{at}."),
        (EventKind::KeyChanged, Some("removed")) => format!("{who} no longer has a key."),
        (EventKind::KeyChanged, Some("next")) => format!("{who} was given its next key."),
        (EventKind::KeyChanged, Some("used")) => format!("{who} began to use its next key."),
        (EventKind::KeyChanged, _) => format!("{who} was given a new key."),
        (EventKind::Split, Some("partner_lost")) => {
            "The call split, since the partner was lost. Only our side hears from now on.".into()
        }
        (EventKind::Split, _) => "The call was split. Only our side hears from now on.".into(),
        (EventKind::Merged, _) => "The call merged. The partner decides the floor.".into(),
        (EventKind::PartnerLost, _) if event.participant.is_some() => {
            format!("The hosted partner {who} stopped answering.")
        }
        (EventKind::PartnerRestored, _) if event.participant.is_some() => {
            format!("The hosted partner {who} answers again.")
        }
        (EventKind::PartnerLost, _) => "The partner stopped answering.".into(),
        (EventKind::PartnerRestored, _) => "The partner answers again.".into(),
        (EventKind::Stopped, Some("pair")) => {
            "This node stopped serving the call. If the other node took over, it has the rest."
                .into()
        }
        (EventKind::Stopped, _) => "The relay stopped.".into(),
        (EventKind::Resumed, Some("pair")) => {
            "This node took the call up. If the other node served it before, that one has the rest."
                .into()
        }
        (EventKind::Resumed, _) => "The relay started again, and took the call up.".into(),
        (EventKind::Dropped | EventKind::SipRefused, _) => String::new(),
    }
}

fn sip_refusal(event: &Event) -> String {
    let who = who(event).unwrap_or("a request");
    let reason = plain(event.reason.as_deref().unwrap_or_default());
    let status = event.status.unwrap_or_default();
    let times = match event.count {
        Some(count) => format!(", {count} times{}", within(event)),
        None => String::new(),
    };
    format!("SIP refused {who} with {status}{times}: {reason}.")
}

fn dropped(event: &Event) -> (String, Option<Finding>) {
    let reason = event.reason.as_deref().unwrap_or_default();
    let what = if event.media {
        "speech"
    } else {
        "floor control"
    };
    let amount = format!("{} of {what}", packets(event.count.unwrap_or(1)));
    let who = who(event).map(|who| who.replacen("The ", "the ", 1));
    let peer = match (&who, event.address) {
        (Some(who), _) if reason != "unknown_source" => who.clone(),
        (_, Some(address)) => address.to_string(),
        _ => "further addresses".into(),
    };
    let way = if reason == "send_failed" {
        "to"
    } else {
        "from"
    };
    let why = match (reason, who, event.expected) {
        ("unknown_source", Some(who), Some(expected)) => {
            format!("it is probably {who}, whose leg has {expected}")
        }
        ("unknown_source", ..) if event.wrong_port => {
            "the call has that IP address, but not that port".into()
        }
        ("unknown_source", Some(who), None) if event.participant.is_some() => {
            format!("{who} had that address until it left the call")
        }
        ("unknown_source", Some(who), None) => {
            format!("it calls itself {who}, and that address is not in the call")
        }
        _ => why_dropped(reason),
    };
    let finding = match reason {
        "unknown_source" if event.wrong_port => Finding::WrongPort,
        "unknown_source" => Finding::NotInCall,
        "unauthenticated" => Finding::WrongKey,
        _ if event.media => Finding::SpeechDropped,
        _ => Finding::MessageDropped,
    };
    let text = format!("Dropped {amount} {way} {peer}{}: {why}.", within(event));
    (text, Some(finding))
}

pub fn why_dropped(reason: &str) -> String {
    let why = match reason {
        "unknown_source" => "that address is not in the call",
        "unauthenticated" => "it failed the key check",
        "replayed" => "it had come before, or its sender restarted under the same key",
        "no_permission" => "its sender did not have the floor",
        "rate_limited" => "it came faster than the limit",
        "malformed" => "it could not be read",
        "send_failed" => "it could not be sent",
        "unknown_reference" => "it was for somebody who is not in the call",
        "no_addressee" => "nothing said whom it was for",
        "not_authorised" => "its sender may not ask for that",
        other => return plain(other),
    };
    why.into()
}

fn within(event: &Event) -> String {
    match event.ended {
        Some(ended) => {
            let ms = ended.duration_since(event.time).as_millis();
            format!(" in {}", duration(ms.try_into().unwrap_or(0)))
        }
        None => String::new(),
    }
}

fn plain(name: &str) -> String {
    name.replace('_', " ")
}
