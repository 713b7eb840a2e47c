//! A SIP message in a line, for traces and ladders.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use sipx_sip::{CSeq, HeaderName, Limits, Message, StreamParser, parse_datagram};
use utoipa::ToSchema;

const MAX_TEXT: usize = 255;

/// It has nothing of the body, which may hold keys.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = SipMessage)]
pub struct Summary {
    /// That of the request, in a response too.
    pub method: String,
    /// Absent for a request.
    pub status: Option<u16>,
    pub call_id: String,
    pub cseq: u32,
}

impl Summary {
    pub fn of(message: &Message) -> Self {
        let text = |octets: &[u8]| {
            String::from_utf8_lossy(&octets[..octets.len().min(MAX_TEXT)]).into_owned()
        };
        let cseq = message.headers().typed::<CSeq>().and_then(Result::ok);
        Self {
            method: cseq
                .as_ref()
                .map(|cseq| text(cseq.method.as_bytes()))
                .unwrap_or_default(),
            status: message.as_response().map(|response| response.status.code()),
            call_id: text(
                &message
                    .headers()
                    .value(&HeaderName::CallId)
                    .unwrap_or_default(),
            ),
            cseq: cseq.map_or(0, |cseq| cseq.sequence),
        }
    }

    /// The whole messages in a datagram, or in a segment of TCP.
    pub fn read(payload: &[u8]) -> Vec<Self> {
        let first_line = payload
            .split(|&octet| octet == b'\r')
            .next()
            .unwrap_or_default();
        if !first_line.starts_with(b"SIP/2.0 ") && !first_line.ends_with(b" SIP/2.0") {
            return Vec::new();
        }
        let mut messages = StreamParser::new(Limits::stream())
            .push(payload)
            .unwrap_or_default();
        if messages.is_empty() {
            messages.extend(parse_datagram(
                Bytes::copy_from_slice(payload),
                &Limits::datagram(),
            ));
        }
        messages.iter().map(Self::of).collect()
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.status {
            Some(status) => write!(f, "SIP {status} to {}", self.method),
            None => write!(f, "SIP {}", self.method),
        }
    }
}
