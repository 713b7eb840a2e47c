//! The SIP of one of the demo's users, as a relay gets it from its participating function.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};

use super::cast::{Actor, Method, Plane};
use super::sip_text::{self, header};
use super::sockets::Sockets;
use super::{EMERGENCY_PRIORITY, agency};
use crate::wire::sip::Summary;

/// It has one dialog. Loopback loses nothing, so it repeats nothing unless the relay does.
pub struct Radio {
    user: Actor,
    address: SocketAddr,
    sdp: String,
    call_id: String,
    /// The To header and the Request-URI of its requests.
    remote: String,
    target: String,
    sequence: u32,
}

impl Radio {
    pub fn new(user: Actor, sockets: &Sockets) -> Self {
        let [floor, media] =
            [Plane::Floor, Plane::Media].map(|plane| sockets.address((user, plane)).port());
        let sdp = format!(
            "v=0\r\no=- {} 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
             m=audio {media} RTP/AVP 96\r\ni=speech\r\na=rtpmap:96 AMR-WB/16000\r\na=rtcp:{media}\r\n\
             m=application {floor} udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority={EMERGENCY_PRIORITY}\r\n",
            user.ssrc()
        );
        Self {
            user,
            address: sockets.address((user, Plane::Sip)),
            sdp,
            call_id: format!("demo-{user}"),
            remote: format!("<{}>", user.peer().uri()),
            target: user.peer().uri(),
            sequence: 0,
        }
    }

    pub fn call_group(&mut self) -> String {
        self.invite("")
    }

    pub fn declare_emergency(&mut self) -> String {
        self.invite(
            r#"<emergency-ind type="Normal"><mcpttBoolean>true</mcpttBoolean></emergency-ind>"#,
        )
    }

    pub fn hang_up(&mut self) -> String {
        self.sequence += 1;
        sip_text::join(&self.request(Method::Bye, self.sequence), "")
    }

    /// Takes a message from the relay, and returns what to send back. It accepts every request.
    pub fn receive(&mut self, message: &str) -> Result<Option<String>> {
        let summary = Summary::read(message.as_bytes())
            .pop()
            .context("unreadable SIP")?;
        match (summary.status, summary.method.as_str()) {
            (Some(300..), _) => bail!("{} was refused: {summary}", self.user),
            (Some(200), "INVITE") => {
                self.enter_dialog(message, "To")?;
                Ok(Some(sip_text::join(
                    &self.request(Method::Ack, summary.cseq),
                    "",
                )))
            }
            (Some(_), _) | (None, "ACK") => Ok(None),
            (None, "INVITE") => {
                self.enter_dialog(message, "From")?;
                let head =
                    self.acceptance(message) + &self.contact() + "Content-Type: application/sdp";
                Ok(Some(sip_text::join(&head, &self.sdp)))
            }
            (None, _) => Ok(Some(sip_text::join(&self.acceptance(message), ""))),
        }
    }

    /// `remote` is the header that names the relay.
    fn enter_dialog(&mut self, message: &str, remote: &str) -> Result<()> {
        self.call_id = header(message, "Call-ID").into();
        self.remote = header(message, remote).into();
        self.target = sip_text::uri(message, "Contact")
            .context("no Contact")?
            .into();
        Ok(())
    }

    /// `more` goes at the end of its mcptt-info (TS 24.379 F.1).
    fn invite(&mut self, more: &str) -> String {
        self.sequence += 1;
        let (user, group) = (self.user.uri(), agency::group_uri(self.user.peer()));
        let head = format!(
            "{}{}P-Asserted-Identity: <{user}>\nContent-Type: multipart/mixed;boundary=next",
            self.request(Method::Invite, self.sequence),
            self.contact()
        );
        let body = format!(
            "--next\r\nContent-Type: application/sdp\r\n\r\n{}\r\n\
             --next\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n\
             <mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params><session-type>prearranged</session-type>\
             <mcptt-request-uri type=\"Normal\"><mcpttURI>{group}</mcpttURI></mcptt-request-uri>\
             {more}</mcptt-Params></mcpttinfo>\r\n--next--\r\n",
            self.sdp
        );
        sip_text::join(&head, &body)
    }

    fn request(&self, method: Method, sequence: u32) -> String {
        let Self {
            user,
            address,
            call_id,
            remote,
            target,
            ..
        } = self;
        format!(
            "{method} {target} SIP/2.0\n\
             Via: SIP/2.0/UDP {address};branch=z9hG4bK-{user}-{sequence}-{method}\n\
             Max-Forwards: 70\nFrom: {}\nTo: {remote}\nCall-ID: {call_id}\nCSeq: {sequence} {method}\n",
            self.local()
        )
    }

    fn acceptance(&self, request: &str) -> String {
        let mut head = format!("SIP/2.0 200 OK\nTo: {}\n", self.local());
        for name in ["Via", "From", "Call-ID", "CSeq"] {
            head += &format!("{name}: {}\n", header(request, name));
        }
        head
    }

    fn local(&self) -> String {
        format!("<{}>;tag={}", self.user.uri(), self.user)
    }

    fn contact(&self) -> String {
        format!("Contact: <sip:{}@{}>\n", self.user, self.address)
    }
}
