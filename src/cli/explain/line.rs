//! One line of a timeline.

use std::net::SocketAddr;

use jiff::Timestamp;
use serde::{Serialize, Serializer};
use serde_with::skip_serializing_none;

#[skip_serializing_none]
#[derive(Serialize)]
pub struct Line {
    #[serde(serialize_with = "in_milliseconds")]
    pub time: Timestamp,
    pub event: &'static str,
    pub user: Option<String>,
    pub participant: Option<String>,
    pub reason: Option<String>,
    pub finding: Option<Finding>,
    pub address: Option<SocketAddr>,
    pub status: Option<u16>,
    pub packets: Option<u64>,
    pub packets_up: Option<u64>,
    pub count: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub emergency: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub test: bool,
    /// The same as a sentence.
    pub text: String,
}

/// Why somebody was not heard, or not by all.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Finding {
    NotInCall,
    WrongPort,
    WrongKey,
    /// Floor control was dropped for another reason.
    MessageDropped,
    PartnerUnanswered,
    PartnerRefused,
    RelayRefused,
    /// It was denied or revoked, and its record does not say by whom.
    Refused,
    /// It stopped waiting before it had the floor.
    NotGranted,
    /// The partner stopped answering during the burst.
    PartnerLost,
    NoSpeech,
    SpeechDropped,
    /// The speech was heard here, and could not go to the controller.
    NotSentUp,
    Split,
}

impl Line {
    pub fn new(time: Timestamp, event: &'static str, text: String) -> Self {
        Self {
            time,
            event,
            user: None,
            participant: None,
            reason: None,
            finding: None,
            address: None,
            status: None,
            packets: None,
            packets_up: None,
            count: None,
            emergency: false,
            test: false,
            text,
        }
    }
}

fn in_milliseconds<S: Serializer>(time: &Timestamp, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(&format_args!("{time:.3}"))
}

/// A length of time, to the precision that people care about.
pub fn duration(ms: u64) -> String {
    match ms {
        0..1000 => format!("{ms} ms"),
        1000..120_000 => format!("{:.1} s", ms as f64 / 1000.0),
        _ => format!("{} min {} s", ms / 60_000, ms / 1000 % 60),
    }
}

pub fn packets(count: u64) -> String {
    format!("{count} packet{}", if count == 1 { "" } else { "s" })
}
