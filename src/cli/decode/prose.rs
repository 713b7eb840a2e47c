//! A floor control message for people to read, in the standard's words.

use std::io::{self, Write};
use std::time::Duration;

use crate::session::text::printable;
use crate::tools::capture::Datagram;
use crate::tools::ladder::title;
use crate::wire::codes::{cancel, cause_name, deny, indicator, position, revoke};
use crate::wire::control::ControlMessage;
use crate::wire::sip;
use crate::wire::{Field, Kind, Location, Malformed, Message};

const INDICATORS: &[(u16, &str)] = &[
    (indicator::NORMAL, "normal"),
    (indicator::BROADCAST, "broadcast"),
    (indicator::SYSTEM, "system"),
    (indicator::EMERGENCY, "emergency"),
    (indicator::IMMINENT_PERIL, "imminent peril"),
    (indicator::QUEUEING, "queueing"),
    (indicator::DUAL_FLOOR, "dual floor"),
    (indicator::TEMPORARY_GROUP, "temporary group"),
    (indicator::MULTI_TALKER, "multi-talker"),
];
const SOURCES: &[(u16, &str)] = &[
    (0, "participant"),
    (1, "participating function"),
    (2, "controlling function"),
    (3, "non-controlling function"),
];
const PURPOSES: &[(u16, &str)] = &[
    (cancel::REQUEST, "cancel request"),
    (cancel::RESULT, "cancel result"),
    (cancel::NOTIFICATION, "cancel notification"),
];
const RESULTS: &[(u16, &str)] = &[
    (cancel::REMOVED, "removed"),
    (cancel::NOT_AUTHORISED, "not authorised"),
    (cancel::QUEUE_EMPTY, "queue empty"),
    (cancel::NONE_WAS_QUEUED, "none was queued"),
    (cancel::SOME_WERE_NOT_QUEUED, "some were not queued"),
];

/// A heading, and then one line for each field.
pub fn write(
    out: &mut impl Write,
    datagram: Option<&Datagram>,
    message: &Result<Message, Malformed>,
    payload: &[u8],
) -> io::Result<()> {
    write_origin(out, datagram)?;
    let message = match message {
        Ok(message) => message,
        Err(reason) => return writeln!(out, "Malformed: {reason}\n    {}", hex::encode(payload)),
    };
    write_heading(
        out,
        message.kind().name(),
        Some(message.ssrc()),
        message.asks_for_ack(),
    )?;
    message.fields().try_for_each(|field| {
        let (name, value) = describe(&field, message.kind());
        writeln!(out, "    {name}: {}", printable(&value))
    })
}

pub fn write_control(
    out: &mut impl Write,
    datagram: Option<&Datagram>,
    message: &ControlMessage,
) -> io::Result<()> {
    write_origin(out, datagram)?;
    write_heading(out, message.name, message.ssrc, message.asks_for_ack)?;
    message.fields.iter().try_for_each(|field| {
        writeln!(
            out,
            "    {}: {}",
            title(field.name),
            printable(&field.value)
        )
    })
}

pub fn write_sip(
    out: &mut impl Write,
    datagram: Option<&Datagram>,
    message: &sip::Summary,
) -> io::Result<()> {
    write_origin(out, datagram)?;
    let line = format!(
        "{message}, CSeq {}, Call-ID {}",
        message.cseq, message.call_id
    );
    writeln!(out, "{}", printable(&line))
}

fn write_origin(out: &mut impl Write, datagram: Option<&Datagram>) -> io::Result<()> {
    let Some(Datagram {
        number,
        time,
        from,
        to,
        ..
    }) = datagram
    else {
        return Ok(());
    };
    write!(out, "#{number} {} {from} > {to}  ", time_of_day(*time))
}

fn write_heading(
    out: &mut impl Write,
    name: &str,
    ssrc: Option<u32>,
    asks_for_ack: bool,
) -> io::Result<()> {
    let ssrc = ssrc
        .map(|ssrc| format!(", SSRC {}", word(&ssrc)))
        .unwrap_or_default();
    writeln!(
        out,
        "{}{ssrc}{}",
        title(name),
        if asks_for_ack {
            ", acknowledgement required"
        } else {
            ""
        }
    )
}

fn time_of_day(time: Duration) -> String {
    let seconds = time.as_secs();
    format!(
        "{:02}:{:02}:{:02}.{:06}Z",
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60,
        time.subsec_micros()
    )
}

fn describe(field: &Field, kind: Kind) -> (&'static str, String) {
    let either = |which: &bool, yes: &str, no: &str| {
        if *which {
            yes.to_owned()
        } else {
            no.to_owned()
        }
    };
    match field {
        Field::FloorPriority(priority) => ("Floor Priority", priority.to_string()),
        Field::Duration(seconds) => ("Duration", format!("{seconds} s")),
        Field::RejectCause { cause, phrase } => {
            let names = if kind == Kind::FloorRevoke {
                revoke::NAMES
            } else {
                deny::NAMES
            };
            let phrase = if phrase.is_empty() {
                String::new()
            } else {
                format!(" \"{phrase}\"")
            };
            ("Reject Cause", named(names, *cause) + &phrase)
        }
        Field::QueueInfo { position, priority } => {
            let place = match *position {
                position::NOT_QUEUED => "not queued".into(),
                position::WITHHELD => "position withheld".into(),
                place => format!("position {place}"),
            };
            ("Queue Info", format!("{place}, priority {priority}"))
        }
        Field::GrantedPartysIdentity(uri) => ("Granted Party's Identity", uri.clone()),
        Field::PermissionToRequestTheFloor(may) => {
            ("Permission to Request the Floor", either(may, "yes", "no"))
        }
        Field::UserId(uri) => ("User ID", uri.clone()),
        Field::QueueSize(size) => ("Queue Size", size.to_string()),
        Field::MessageSequenceNumber(number) => ("Message Sequence Number", number.to_string()),
        Field::QueuedUserId(uri) => ("Queued User ID", uri.clone()),
        Field::Source(source) => ("Source", named(SOURCES, *source)),
        Field::TrackInfo(track) => {
            let (queueing, who) = (
                track.queueing_capability,
                String::from_utf8_lossy(&track.participant_type),
            );
            (
                "Track Info",
                format!(
                    "queueing {queueing}, type \"{who}\", references {}",
                    list(&track.references, word)
                ),
            )
        }
        Field::MessageType(subtype) => (
            "Message Type",
            format!(
                "{subtype} ({})",
                Kind::from_repr(*subtype).map_or("undefined".into(), |kind| title(kind.name()))
            ),
        ),
        Field::FloorIndicator(bits) => {
            let set = INDICATORS.iter().filter(|(bit, _)| bits & bit != 0);
            (
                "Floor Indicator",
                format!("{bits:#06x} ({})", list(set, |(_, name)| (*name).into())),
            )
        }
        Field::Ssrc(ssrc) => ("SSRC", word(ssrc)),
        Field::ListOfGrantedUsers(uris) => ("List of Granted Users", list(uris, String::clone)),
        Field::ListOfSsrcs(ssrcs) => ("List of SSRCs", list(ssrcs, word)),
        Field::FunctionalAlias(uri) => ("Functional Alias", uri.clone()),
        Field::ListOfFunctionalAliases(uris) => {
            ("List of Functional Aliases", list(uris, String::clone))
        }
        Field::Location(location) => ("Location", place(location)),
        Field::ListOfLocations(locations) => ("List of Locations", list(locations, place)),
        Field::QueuedFloorRequestsPurpose(purpose) => {
            ("Queued Floor Requests Purpose", named(PURPOSES, *purpose))
        }
        Field::ListOfQueuedUsers(uris) => ("List of Queued Users", list(uris, String::clone)),
        Field::QueuedFloorRequestsResult(result) => {
            ("Queued Floor Requests Result", named(RESULTS, *result))
        }
        Field::MediaFlowControlIndicator(resume) => (
            "Media Flow Control Indicator",
            either(resume, "resume", "stop"),
        ),
        Field::FloorRevokeRequestUserId(uri) => ("Floor Revoke Request User ID", uri.clone()),
        Field::Uninterpreted { id, value } => (
            "Not interpreted",
            format!("ID {id}, value {}", hex::encode(value)),
        ),
        other => ("Field", format!("{other:?}")),
    }
}

fn named(names: &[(u16, &'static str)], number: u16) -> String {
    format!(
        "{number} ({})",
        cause_name(names, number)
            .replace("pre_", "pre-")
            .replace('_', " ")
    )
}

fn word(word: &u32) -> String {
    format!("{word:#010x}")
}

fn list<T>(items: impl IntoIterator<Item = T>, show: impl Fn(T) -> String) -> String {
    let items: Vec<String> = items.into_iter().map(show).collect();
    if items.is_empty() {
        "none".into()
    } else {
        items.join(", ")
    }
}

fn place(location: &Location) -> String {
    let (name, octets): (_, &[u8]) = match location {
        Location::NotProvided => return "not provided".into(),
        Location::Ecgi(octets) => ("ECGI", octets),
        Location::TrackingArea(octets) => ("tracking area", octets),
        Location::Plmn(octets) => ("PLMN", octets),
        Location::MbmsServiceArea(octets) => ("MBMS service area", octets),
        Location::MbsfnArea(octets) => ("MBSFN area", octets),
        Location::Coordinates(octets) => ("coordinates", octets),
        Location::Altitude(octets) => ("altitude", octets),
        other => return format!("{other:?}"),
    };
    format!("{name} {}", hex::encode(octets))
}
