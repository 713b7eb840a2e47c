//! SIP messages as plain text, for the tests and the benchmark. It shares no code with the relay's SIP side.
#![allow(dead_code, reason = "each user has its own part of this")]

use std::net::SocketAddr;

#[derive(Clone, Debug, PartialEq)]
pub struct Sip {
    pub first_line: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

fn unique() -> String {
    format!("{:016x}", rand::random::<u64>())
}

fn via(here: SocketAddr) -> String {
    format!("SIP/2.0/UDP {here};branch=z9hG4bK{};rport", unique())
}

/// An mcptt-info document with these elements, each as bare text.
pub fn info(elements: &[(&str, &str)]) -> String {
    let mut xml = String::from("<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>");
    for (name, value) in elements {
        xml += &format!("<{name}>{value}</{name}>");
    }
    xml + "</mcptt-Params></mcpttinfo>"
}

impl Sip {
    pub fn parse(text: &str) -> Self {
        let (head, body) = text.split_once("\r\n\r\n").expect("an empty line");
        let mut lines = head.lines();
        let first_line = lines.next().expect("a first line").into();
        let mut headers = Vec::new();
        for line in lines {
            let (name, value) = line.split_once(':').expect("a header");
            headers.push((name.trim().into(), value.trim().into()));
        }
        Self {
            first_line,
            headers,
            body: body.into(),
        }
    }

    /// A request outside any dialog, from a peer at `here` that asserts `from`.
    pub fn request(method: &str, here: SocketAddr, from: &str, to: &str) -> Self {
        let request = Self {
            first_line: format!("{method} {to} SIP/2.0"),
            headers: Vec::new(),
            body: String::new(),
        };
        request
            .with("Via", &via(here))
            .with("Max-Forwards", "70")
            .with("From", &format!("<{from}>;tag={}", unique()))
            .with("To", &format!("<{to}>"))
            .with("Call-ID", &unique())
            .with("CSeq", &format!("1 {method}"))
            .with("Contact", &format!("<sip:peer@{here}>"))
            .with("P-Asserted-Identity", &format!("<{from}>"))
    }

    /// A response to this request, from a peer at `here`. Repeats of a request get the same tag.
    #[must_use]
    pub fn response(&self, status: u16, here: SocketAddr) -> Self {
        let copied = ["Via", "Record-Route", "From", "To", "Call-ID", "CSeq"];
        let mut headers = self.headers.clone();
        headers.retain(|(name, _)| copied.contains(&name.as_str()));
        let mut to = self.header("To").to_owned();
        if !to.contains(";tag=") {
            to += ";tag=callee";
        }
        let response = Self {
            first_line: format!("SIP/2.0 {status} Whatever"),
            headers,
            body: String::new(),
        };
        response
            .with("To", &to)
            .with("Contact", &format!("<sip:peer@{here}>"))
    }

    /// The CANCEL of this INVITE.
    #[must_use]
    pub fn cancel(&self) -> Self {
        let mut cancel = self
            .clone()
            .with("CSeq", &format!("{} CANCEL", self.sequence()))
            .without("Content-Type");
        cancel.first_line = self.first_line.replacen("INVITE", "CANCEL", 1);
        cancel.body.clear();
        cancel
    }

    #[must_use]
    pub fn with(mut self, name: &str, value: &str) -> Self {
        match self.headers.iter_mut().find(|(known, _)| known == name) {
            Some((_, old)) => *old = value.into(),
            None => self.headers.push((name.into(), value.into())),
        }
        self
    }

    #[must_use]
    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(known, _)| known != name);
        self
    }

    #[must_use]
    pub fn with_body(mut self, media_type: &str, body: &str) -> Self {
        self.body = body.into();
        self.with("Content-Type", media_type)
    }

    #[must_use]
    pub fn with_sdp(self, sdp: &str) -> Self {
        self.with_body("application/sdp", sdp)
    }

    #[must_use]
    pub fn with_sdp_and_info(self, sdp: &str, elements: &[(&str, &str)]) -> Self {
        let body = format!(
            "--part\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n\
             --part\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n{}\r\n--part--\r\n",
            info(elements)
        );
        self.with_body("multipart/mixed;boundary=part", &body)
    }

    /// The first value of a header, which is empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.all(name).first().copied().unwrap_or_default()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self
            .headers
            .iter()
            .filter(|(known, _)| known.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }

    /// The URI in the brackets of a header.
    pub fn uri(&self, name: &str) -> &str {
        self.header(name)
            .split(['<', '>'])
            .nth(1)
            .unwrap_or_default()
    }

    pub fn status(&self) -> Option<u16> {
        self.first_line.strip_prefix("SIP/2.0 ")?[..3].parse().ok()
    }

    pub fn method(&self) -> &str {
        self.header("CSeq").split(' ').nth(1).unwrap_or_default()
    }

    pub fn sequence(&self) -> u32 {
        self.header("CSeq")
            .split(' ')
            .next()
            .and_then(|number| number.parse().ok())
            .expect("a CSeq")
    }

    /// `BYE` for a request, and `200 BYE` for a response.
    pub fn kind(&self) -> String {
        match self.status() {
            Some(status) => format!("{status} {}", self.method()),
            None => self.method().into(),
        }
    }

    pub fn begins_a_dialog(&self) -> bool {
        self.kind() == "INVITE" && !self.header("To").contains(";tag=")
    }

    pub fn sdp(&self) -> &str {
        let from = self.body.find("v=0").map_or("", |at| &self.body[at..]);
        from.split("\r\n--").next().unwrap_or_default()
    }

    /// The text in an element of its mcptt-info, without any element that wraps it.
    pub fn element(&self, name: &str) -> Option<&str> {
        let inner = self
            .body
            .split_once(&format!("<{name}"))?
            .1
            .split_once("</")?
            .0;
        inner.rsplit('>').next()
    }

    /// Where its SDP has `audio` or `application`.
    pub fn media(&self, kind: &str) -> SocketAddr {
        let word = |prefix: &str| {
            let rest = self
                .sdp()
                .lines()
                .find_map(|line| line.strip_prefix(prefix));
            rest.and_then(|rest| rest.split(' ').next())
                .expect("an SDP with that line")
        };
        format!("{}:{}", word("c=IN IP4 "), word(&format!("m={kind} ")))
            .parse()
            .expect("an address")
    }

    pub fn text(&self) -> String {
        let mut text = format!("{}\r\n", self.first_line);
        for (name, value) in &self.headers {
            if name != "Content-Length" {
                text += &format!("{name}: {value}\r\n");
            }
        }
        text + &format!("Content-Length: {}\r\n\r\n{}", self.body.len(), self.body)
    }
}

/// A peer's end of a dialog with the relay.
#[derive(Clone, Debug)]
pub struct Dialog {
    here: SocketAddr,
    pub call_id: String,
    from: String,
    to: String,
    target: String,
    routes: Vec<String>,
    sequence: u32,
}

impl Dialog {
    /// The one that the relay's 200 has begun.
    pub fn of_caller(accepted: &Sip, here: SocketAddr) -> Self {
        Self {
            here,
            call_id: accepted.header("Call-ID").into(),
            from: accepted.header("From").into(),
            to: accepted.header("To").into(),
            target: accepted.uri("Contact").into(),
            routes: accepted
                .all("Record-Route")
                .into_iter()
                .rev()
                .map(Into::into)
                .collect(),
            sequence: accepted.sequence(),
        }
    }

    /// The one that a 200 to the relay's INVITE begins.
    pub fn of_callee(invite: &Sip, here: SocketAddr) -> Self {
        Self {
            here,
            call_id: invite.header("Call-ID").into(),
            from: invite.response(200, here).header("To").into(),
            to: invite.header("From").into(),
            target: invite.uri("Contact").into(),
            routes: invite
                .all("Record-Route")
                .into_iter()
                .map(Into::into)
                .collect(),
            sequence: 0,
        }
    }

    /// Its next request. An ACK is that of its last one.
    pub fn request(&mut self, method: &str) -> Sip {
        self.sequence += u32::from(method != "ACK");
        let mut request = Sip::request(method, self.here, "", &self.target)
            .without("P-Asserted-Identity")
            .with("From", &self.from)
            .with("To", &self.to)
            .with("Call-ID", &self.call_id)
            .with("CSeq", &format!("{} {method}", self.sequence));
        for route in &self.routes {
            request.headers.push(("Route".into(), route.clone()));
        }
        request
    }
}
