//! A SIP message in a line, for traces and ladders.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use sipx_sip::{CSeq, HeaderName, Limits, Message, parse_datagram};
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
        let method = match message.as_request() {
            Some(request) => Some(&request.method),
            None => cseq.as_ref().map(|cseq| &cseq.method),
        };
        Self {
            method: method
                .map(|method| text(method.as_bytes()))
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

    /// The messages in a datagram or a segment of TCP that begins with one. The last may lack some of its body.
    pub fn read(mut payload: &[u8]) -> Vec<Self> {
        let mut summaries = Vec::new();
        while let Some((message, size)) = read_head(payload) {
            summaries.push(Self::of(&message));
            payload = payload.get(size..).unwrap_or_default();
        }
        summaries
    }
}

/// The first message with no body, and the size that it has with its body.
fn read_head(payload: &[u8]) -> Option<(Message, usize)> {
    // Speech is most of any capture, and this turns it away at its first octet.
    if !payload.first()?.is_ascii_alphabetic() {
        return None;
    }
    let first_line = payload.split(|&octet| octet == b'\r').next()?;
    if !first_line.starts_with(b"SIP/2.0 ") && !first_line.ends_with(b" SIP/2.0") {
        return None;
    }
    let head_size = payload.windows(4).position(|four| four == b"\r\n\r\n")? + 4;
    // The parser refuses a body that is shorter than announced, so it is not told the length.
    let (mut head, mut body_size) = (Vec::new(), None);
    for line in payload[..head_size].split_inclusive(|&octet| octet == b'\n') {
        match content_length(line) {
            Some(size) => body_size = Some(size),
            None => head.extend(line),
        }
    }
    let message = parse_datagram(head.into(), &Limits::stream()).ok()?;
    // With no length, the body is all the rest (RFC 3261 18.3).
    let size = head_size.saturating_add(body_size.unwrap_or(usize::MAX));
    Some((message, size))
}

fn content_length(line: &[u8]) -> Option<usize> {
    let (name, value) = str::from_utf8(line).ok()?.split_once(':')?;
    let name = name.trim_end();
    if name.eq_ignore_ascii_case("content-length") || name.eq_ignore_ascii_case("l") {
        value.trim().parse().ok()
    } else {
        None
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
