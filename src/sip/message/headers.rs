//! Headers as text. The library parses them, and refuses to write one that holds a line break.

use bytes::Bytes;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use sipx_sip::{Address, CSeq, Header, HeaderName, Headers, Method, Request, Response, StatusCode};

pub const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// The media feature tags of MCPTT (TS 24.379 6.3.4.1.2).
pub const FEATURES: [&str; 2] = [
    "+g.3gpp.mcptt",
    "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"",
];
pub const ALLOWED: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, INFO, OPTIONS, SUBSCRIBE, PRACK";
pub const INFO_PACKAGE: &str = "g.3gpp.mcptt-floor-request";

/// What may not stand in a URI in a header. Letters beyond ASCII are escaped too.
const NOT_IN_A_URI: &AsciiSet = &CONTROLS.add(b' ').add(b'<').add(b'>').add(b'"');

/// The name of a header that the library has no constant for.
pub fn named(name: &'static str) -> HeaderName {
    HeaderName::parse(&Bytes::from_static(name.as_bytes()))
}

pub fn escaped(uri: &str) -> String {
    utf8_percent_encode(uri, NOT_IN_A_URI).to_string()
}

/// A URI as the value of a header such as From.
pub fn bracketed(uri: &str) -> String {
    format!("<{}>", escaped(uri))
}

pub trait HeaderText {
    fn text(&self, name: HeaderName) -> Option<String>;

    /// The values of a header that lists words, from all its lines.
    fn words(&self, name: HeaderName) -> Vec<String>;

    fn addresses(&self, name: HeaderName) -> Vec<Address>;

    fn add(&mut self, name: HeaderName, value: impl Into<String>);

    fn cseq(&self) -> Option<CSeq>;

    fn lists(&self, name: HeaderName, word: &str) -> bool {
        self.words(name)
            .iter()
            .any(|listed| listed.eq_ignore_ascii_case(word))
    }

    /// The number that a header begins with.
    fn number(&self, name: HeaderName) -> Option<u32> {
        self.text(name)?.split(';').next()?.trim().parse().ok()
    }

    fn address(&self, name: HeaderName) -> Option<Address> {
        self.addresses(name).into_iter().next()
    }

    fn uri(&self, name: HeaderName) -> Option<String> {
        Some(self.address(name)?.uri.to_string())
    }

    fn tag(&self, name: HeaderName) -> Option<String> {
        Some(String::from_utf8_lossy(self.address(name)?.tag()?).into())
    }
}

impl HeaderText for Headers {
    fn text(&self, name: HeaderName) -> Option<String> {
        Some(String::from_utf8_lossy(&self.value(&name)?).trim().into())
    }

    fn words(&self, name: HeaderName) -> Vec<String> {
        let mut words = Vec::new();
        for line in self.get_all(&name) {
            let line = line.value();
            words.extend(
                String::from_utf8_lossy(&line)
                    .split(',')
                    .map(|word| word.trim().to_owned()),
            );
        }
        words.retain(|word| !word.is_empty());
        words
    }

    fn addresses(&self, name: HeaderName) -> Vec<Address> {
        let lines = self.get_all(&name);
        lines
            .flat_map(|line| Address::parse_list(&line.value(), "address").unwrap_or_default())
            .collect()
    }

    fn add(&mut self, name: HeaderName, value: impl Into<String>) {
        if let Ok(header) = Header::build(name, value.into()) {
            self.push(header);
        }
    }

    fn cseq(&self) -> Option<CSeq> {
        self.typed::<CSeq>()?.ok()
    }
}

/// A response with no body. `tag` is ours, for a request that has none yet (RFC 3261 8.2.6).
pub fn response(request: &Request, status: u16, tag: &str) -> Response {
    let code = StatusCode::new(status)
        .or(StatusCode::new(500))
        .expect("500 is a status");
    let mut response = Response::new(code, reason(status));
    let lacks_tag = request.headers.tag(HeaderName::To).is_none();
    let makes_a_dialog =
        status < 300 && matches!(request.method, Method::Invite | Method::Subscribe);
    for header in request.headers.iter() {
        match header.name() {
            HeaderName::To if lacks_tag => {
                let to = format!("{};tag={tag}", String::from_utf8_lossy(&header.value()));
                response.headers.add(HeaderName::To, to);
            }
            HeaderName::RecordRoute if makes_a_dialog => response.headers.push(header.clone()),
            HeaderName::Via
            | HeaderName::From
            | HeaderName::To
            | HeaderName::CallId
            | HeaderName::CSeq => {
                response.headers.push(header.clone());
            }
            _ => {}
        }
    }
    response
}

fn reason(status: u16) -> &'static str {
    match status {
        183 => "Session Progress",
        200 => "OK",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        469 => "Bad Info Package",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        503 => "Service Unavailable",
        505 => "Version Not Supported",
        603 => "Decline",
        _ => "Refused",
    }
}
