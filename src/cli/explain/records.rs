//! Requests and bursts as sentences, with what kept each from being heard.

use jiff::{SignedDuration, Timestamp};

use super::events::why_dropped;
use super::line::{Finding, Line, duration, packets};
use crate::cli::causes;
use crate::history::{ANSWER_IS_DUE, End, Event, Outcome, Record};

/// The times of a record and of a drop are rounded apart, so they may seem to miss each other by this.
const ROUNDING: SignedDuration = SignedDuration::from_millis(2);

/// `dropped_speech` is all of the call's.
pub fn line(record: &Record, dropped_speech: &[&Event]) -> Line {
    let drop = dropped_speech.iter().find(|drop| concerns(drop, record));
    let (event, (story, finding)) = match record.outcome {
        Outcome::Granted => ("burst", burst(record, drop.copied())),
        _ => ("request", request(record)),
    };
    let reason = match finding {
        Some(Finding::SpeechDropped) => drop.and_then(|drop| drop.reason.clone()),
        Some(Finding::PartnerRefused | Finding::RelayRefused) | None => record.cause.clone(),
        Some(other) => Some(<&str>::from(other).into()),
    };
    let who = match (record.user.as_ref(), record.participant.as_ref()) {
        (Some(user), Some(_)) => user.clone(),
        (None, Some(participant)) => format!("A user of {participant}"),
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

/// Whether speech of this talker was dropped during its burst. What it sent without the floor is no part of that.
fn concerns(drop: &Event, record: &Record) -> bool {
    let talker = record.participant.as_deref().unwrap_or("(controller)");
    let is_its = drop.participant.as_deref() == Some(talker);
    let is_of_a_burst = !matches!(
        drop.reason.as_deref(),
        Some("no_permission" | "send_failed")
    );
    let last = drop.ended.unwrap_or(drop.time);
    is_its
        && is_of_a_burst
        && record.time.duration_since(last) <= ROUNDING
        && drop
            .time
            .duration_since(record.ended.unwrap_or(Timestamp::MAX))
            <= ROUNDING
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
    if record.outcome == Outcome::Denied {
        let (decider, finding) = refuser(record);
        let cause = record.cause_code.unwrap_or_default();
        let cause = match record.end {
            Some(End::Revoked) => causes::of_revoke(cause),
            _ => causes::of_deny(cause),
        };
        let story = format!("asked for the floor, and {decider} denied it after {wait}: {cause}.");
        return (story, Some(finding));
    }
    let place = if record.queued { " in the queue" } else { "" };
    let story = match record.end {
        None => format!("asked for the floor, and has waited {wait}{place} so far."),
        Some(end) => format!(
            "asked for the floor, and waited {wait}{place}, {}.",
            until(end)
        ),
    };
    (story, None)
}

fn burst(record: &Record, drop: Option<&Event>) -> (String, Option<Finding>) {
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
    let mut refusal = None;
    match (record.end, record.cause_code) {
        (Some(End::Revoked) | None, Some(cause)) => {
            let (decider, finding) = refuser(record);
            story += &format!(
                ", until {decider} revoked it: {}. ",
                causes::of_revoke(cause)
            );
            refusal = Some(finding);
        }
        (Some(End::Released | End::FloorMoved), _) => story += ". ",
        (Some(end), _) => story += &format!(", {}. ", until(end)),
        (None, None) => story += " so far. ",
    }
    let (speech, finding) = speech(record, drop);
    story += &speech;
    (story.trim_end().into(), finding.or(refusal))
}

fn speech(record: &Record, drop: Option<&Event>) -> (String, Option<Finding>) {
    if let Some(drop) = drop {
        let why = match drop.reason.as_deref().unwrap_or_default() {
            "unknown_source" => "it came from another port".into(),
            reason => why_dropped(reason),
        };
        let text = match record.packets.unwrap_or(0) {
            0 => format!("Its speech was dropped: {why}."),
            count => format!("{} passed, and others were dropped: {why}.", packets(count)),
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

fn refuser(record: &Record) -> (&'static str, Finding) {
    if record.refused_by_partner {
        ("the partner", Finding::PartnerRefused)
    } else {
        ("the relay", Finding::RelayRefused)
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
