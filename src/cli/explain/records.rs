//! Requests and bursts as sentences, with what kept each from being heard.

use jiff::{SignedDuration, Timestamp};

use super::events::why_dropped;
use super::line::{Finding, Line, duration, packets};
use crate::cli::causes;
use crate::history::{ANSWER_IS_DUE, End, Event, EventKind, Outcome, Record};

/// The times of a record and of a drop are rounded apart, so they may seem to miss each other by this.
const ROUNDING: SignedDuration = SignedDuration::from_millis(2);

/// `events` are the call's as they were stored. A merged run would cover the bursts in its pauses too.
pub fn line(record: &Record, events: &[&Event]) -> Line {
    let drop = events.iter().find(|drop| concerns(drop, record));
    let is_partner_lost = events.iter().any(|event| {
        event.event == EventKind::PartnerLost
            && event.participant.is_none()
            && is_between(event.time, granted(record), record.ended)
    });
    let (event, (story, finding)) = match record.outcome {
        Outcome::Granted if is_only_announced(record) => ("burst", announcement(record)),
        Outcome::Granted => ("burst", burst(record, drop.copied(), is_partner_lost)),
        _ => ("request", request(record)),
    };
    let reason = match finding {
        Some(Finding::SpeechDropped) => drop.and_then(|drop| drop.reason.clone()),
        Some(Finding::PartnerRefused | Finding::RelayRefused | Finding::Refused) | None => {
            record.cause.clone()
        }
        Some(other) => Some(<&str>::from(other).into()),
    };
    let who = match (record.user.as_ref(), record.participant.as_ref()) {
        (Some(user), Some(_)) => user.clone(),
        (None, Some(participant)) => format!("A user of {participant}"),
        (Some(user), None) if is_only_announced(record) => user.clone(),
        (None, None) if is_only_announced(record) => "Somebody".into(),
        (Some(user), None) => format!("{user}, at the partner,"),
        (None, None) => "Somebody at the partner".into(),
    };
    let emergency = if record.emergency { "Emergency: " } else { "" };
    let times = record
        .count
        .map(|count| format!(" This happened {count} times."));
    let text = format!("{emergency}{who} {story}{}", times.unwrap_or_default());
    Line {
        user: record.user.clone(),
        participant: record.participant.clone(),
        reason,
        finding,
        packets: record.packets,
        packets_up: record.packets_up,
        count: record.count,
        emergency: record.emergency,
        test: record.test,
        ..Line::new(record.time, event, text)
    }
}

/// Whether an event can bear on a burst.
pub fn is_relevant(event: &Event) -> bool {
    event.media || event.event == EventKind::PartnerLost
}

/// Whether `test` had the floor while `record` waited, was denied or was revoked.
pub fn is_in_the_way(test: &Record, record: &Record) -> bool {
    let is_affected = record.queued || record.cause_code.is_some();
    is_affected
        && test.outcome == Outcome::Granted
        && (is_between(record.time, test.time, test.ended)
            || is_between(test.time, record.time, record.ended))
}

fn granted(record: &Record) -> Timestamp {
    let wait = std::time::Duration::from_millis(record.wait_ms.unwrap_or(0));
    record.time.checked_add(wait).unwrap_or(record.time)
}

fn is_between(time: Timestamp, start: Timestamp, end: Option<Timestamp>) -> bool {
    start.duration_since(time) <= ROUNDING
        && end.is_none_or(|end| time.duration_since(end) <= ROUNDING)
}

/// Whether speech of this talker was dropped during its burst, or before a grant after which none came.
/// Of a run, only the times of the first and the last packet are known.
fn concerns(drop: &Event, record: &Record) -> bool {
    let talker = record.participant.as_deref().unwrap_or("(controller)");
    if !drop.media || drop.participant.as_deref() != Some(talker) {
        return false;
    }
    let (start, end) = match drop.reason.as_deref() {
        Some("no_permission") if record.packets == Some(0) => (record.time, Some(granted(record))),
        Some("no_permission" | "send_failed") => return false,
        _ => (granted(record), record.ended),
    };
    let mut times = [Some(drop.time), drop.ended].into_iter().flatten();
    times.any(|time| is_between(time, start, end))
}

/// A stored Floor Taken may be that of a guest, or of one of ours who had just stopped. Only speech shows
/// that its talker is at the partner.
fn is_only_announced(record: &Record) -> bool {
    record.resumed && record.participant.is_none() && record.packets == Some(0)
}

fn announcement(record: &Record) -> (String, Option<Finding>) {
    let length = duration(record.length_ms.unwrap_or(0));
    let story = format!(
        "was still announced as the talker for {length} after the call was taken up, without speech."
    );
    (story, None)
}

fn request(record: &Record) -> (String, Option<Finding>) {
    let wait_ms = record.wait_ms.unwrap_or(0);
    let wait = duration(wait_ms);
    let is_overdue = u128::from(wait_ms) >= ANSWER_IS_DUE.as_millis();
    if record.asked_partner && is_overdue && !record.queued && !record.refused_by_partner {
        let outcome = match record.end {
            None => format!("has not answered in {wait}"),
            Some(End::Denied) => format!("never answered. The relay denied it after {wait}"),
            Some(_) => format!("did not answer in the {wait} that it waited"),
        };
        let story = format!("asked for the floor. The request went up, and the partner {outcome}.");
        return (story, Some(Finding::PartnerUnanswered));
    }
    // A record of release 0.2 does not say whether the request went up.
    if record.outcome == Outcome::Unanswered {
        let story = format!("asked for the floor, and had no answer in the {wait} that it waited.");
        return (story, Some(Finding::PartnerUnanswered));
    }
    if record.outcome == Outcome::Denied {
        let (denied, finding) = refusal(record, "denied");
        let cause = record.cause_code.unwrap_or_default();
        let cause = match record.end {
            Some(End::Revoked) => causes::of_revoke(cause),
            _ => causes::of_deny(cause),
        };
        let story = format!("asked for the floor, and {denied} after {wait}: {cause}.");
        return (story, Some(finding));
    }
    let place = if record.queued { " in the queue" } else { "" };
    let mut story = match record.end {
        None => format!("asked for the floor, and has waited {wait}{place} so far."),
        Some(end) => format!(
            "asked for the floor, and waited {wait}{place}, {}.",
            until(end)
        ),
    };
    if record.outcome != Outcome::Cancelled {
        return (story, None);
    }
    story += if record.asked_partner && !record.queued {
        " The request went up, and had no grant by then."
    } else {
        " It never had the floor."
    };
    (story, Some(Finding::NotGranted))
}

fn burst(
    record: &Record,
    drop: Option<&Event>,
    is_partner_lost: bool,
) -> (String, Option<Finding>) {
    let length = duration(record.length_ms.unwrap_or(0));
    let mut story = match (record.wait_ms, record.queued) {
        _ if record.resumed => format!("kept the floor for {length} more"),
        (Some(wait), true) => format!(
            "waited {} in the queue, and had the floor for {length}",
            duration(wait)
        ),
        (Some(wait), false) => format!(
            "got the floor in {}, and had it for {length}",
            duration(wait)
        ),
        (None, _) => format!("had the floor for {length}"),
    };
    let mut refused = None;
    match (record.end, record.cause_code) {
        (Some(End::Revoked) | None, Some(cause)) => {
            let (revoked, finding) = refusal(record, "revoked");
            story += &format!(", until {revoked}: {}. ", causes::of_revoke(cause));
            refused = Some(finding);
        }
        (Some(End::Released | End::FloorMoved), _) => story += ". ",
        (Some(end), _) => story += &format!(", {}. ", until(end)),
        (None, None) => story += " so far. ",
    }
    let (speech, finding) = speech(record, drop, is_partner_lost);
    story += &speech;
    // A talker that was revoked may have had no time to speak.
    let finding = match finding {
        Some(Finding::NoSpeech) | None => refused.or(finding),
        _ => finding,
    };
    (story.trim_end().into(), finding)
}

fn speech(
    record: &Record,
    drop: Option<&Event>,
    is_partner_lost: bool,
) -> (String, Option<Finding>) {
    if let Some(drop) = drop {
        let reason = drop.reason.as_deref().unwrap_or_default();
        let why = why_dropped(reason);
        // Who sends from an unknown port is always a guess.
        let text = match (record.packets.unwrap_or(0), reason) {
            (0, "unknown_source") => {
                "No speech passed. Speech from another port was dropped, and was probably its own."
                    .into()
            }
            (count, "unknown_source") => format!(
                "{} passed. Others from another port were dropped, and were probably its own.",
                packets(count)
            ),
            (_, "no_permission") => "Its speech came before the grant, and was dropped.".into(),
            (0, _) => format!("Its speech was dropped: {why}."),
            (count, _) => format!("{} passed, and others were dropped: {why}.", packets(count)),
        };
        return (text, Some(Finding::SpeechDropped));
    }
    let count = match record.packets {
        Some(count @ 1..) => count,
        // A record of release 0.2 has no count.
        None if !record.silent => return (String::new(), None),
        _ if record.end.is_none() => return ("No speech has come yet.".into(), None),
        _ => return ("No speech came.".into(), Some(Finding::NoSpeech)),
    };
    let sent = format!("It sent {}", packets(count));
    match record.packets_up {
        None => (format!("{sent}."), None),
        Some(up) if up >= count && is_partner_lost => (
            format!("{sent}, and all went up, but the partner stopped answering meanwhile."),
            Some(Finding::PartnerLost),
        ),
        Some(up) if up >= count => (format!("{sent}, and all went up to the partner."), None),
        Some(0) if record.split => (
            format!("{sent}. The call had split, so only our side heard."),
            Some(Finding::Split),
        ),
        Some(up) if record.split => (
            format!(
                "{sent}, and {up} went up. The call was split for the rest, so only our side heard that."
            ),
            Some(Finding::Split),
        ),
        Some(up) => (
            format!(
                "{sent}, and {up} went up: the partner had not granted it, was on hold, or has no address for speech."
            ),
            Some(Finding::NotSentUp),
        ),
    }
}

/// `verb` is "denied" or "revoked". Release 0.2 stored neither who did it, nor `asked_partner` or `packets`.
fn refusal(record: &Record, verb: &str) -> (String, Finding) {
    if record.refused_by_partner {
        (format!("the partner {verb} it"), Finding::PartnerRefused)
    } else if record.refused_by_relay || record.asked_partner || record.packets.is_some() {
        (format!("the relay {verb} it"), Finding::RelayRefused)
    } else {
        (format!("it was {verb}"), Finding::Refused)
    }
}

fn until(end: End) -> &'static str {
    match end {
        End::Released => "until it let go",
        End::Denied => "until it was denied",
        End::Revoked => "until it was revoked",
        End::Silence => "until its silence freed the floor",
        End::FloorMoved => "until the floor moved on",
        End::Lapsed => "until it gave up",
        End::Cleared => "until a dispatcher cleared it",
        End::Left => "until it left",
        End::CallEnded => "until the call ended",
        End::RelayStopped => "until the relay stopped",
    }
}
