//! The fuzzer's way in to what the SIP side parses itself: bodies, mcptt-info, tags and the headers of a dialog.

use sipx_sip::{HeaderName, Headers, Limits, Message, Method, parse_datagram};

use super::message::content::Content;
use super::message::headers::{self, HeaderText};
use super::message::info::{Booleans, Info};
use super::message::{Refusal, Warning};
use super::tag::{GroupKey, Tag};
use super::{Time, dialog, session_timer};
use crate::config::{SipAddress, Transport};

pub fn run(bytes: &[u8]) -> bool {
    let Ok(message) = parse_datagram(bytes.to_vec().into(), &Limits::datagram()) else {
        return false;
    };
    let body = match &message {
        Message::Request(request) => request.body(),
        Message::Response(response) => response.body(),
    };
    let content = Content::read(message.headers(), body);
    let mut written = Headers::new();
    let octets = content.write(&mut written);
    assert_eq!(Content::read(&written, &octets).sdp(), content.sdp());

    // Whatever a value holds, it adds no element.
    if let Ok(info) = content.info() {
        let again = Content::new([info.part(Booleans::Wrapped)])
            .info()
            .expect("XML that can be read");
        let flags = |info: &Info| (info.emergency, info.imminent_peril, info.broadcast);
        assert_eq!(flags(&again), flags(&info));
    }
    let to = message.headers().tag(HeaderName::To).unwrap_or_default();
    assert!(Tag::parse(&to).is_none_or(|tag| Tag::parse(&tag.to_string()) == Some(tag)));

    let sent: Vec<Message> = match &message {
        Message::Response(response) => {
            session_timer::expiry(session_timer::adopt(&response.headers, 90, Time::ZERO));
            dialog::dismissal(response).map(Message::Request).into()
        }
        Message::Request(request) => {
            let quoting =
                Refusal::no_dialog().saying(Warning(content.sdp().unwrap_or_default().into()));
            let mut sent = vec![Message::Response(quoting.response(
                request,
                "1",
                "a.example",
            ))];
            if let Ok(timer) = session_timer::agree(&request.headers, 1800, Time::ZERO) {
                assert!(session_timer::refresh_time(timer) < session_timer::expiry(timer));
            }
            if let Ok(mut dialog) = dialog::incoming(request, GroupKey::of("g").new_tag()) {
                SipAddress::of_uri(&dialog.target, Transport::Udp);
                sent.push(Message::Request(dialog::next_request(
                    &mut dialog,
                    Method::Bye,
                )));
                sent.push(Message::Response(headers::response(
                    request,
                    200,
                    &dialog.local_tag,
                )));
            }
            sent
        }
    };
    // Whatever a header holds, it does not end the head of a message that we write.
    for message in sent {
        let mut octets = Vec::new();
        message.write_to(&mut octets);
        let end = octets.windows(4).position(|four| four == b"\r\n\r\n");
        assert_eq!(end, Some(octets.len() - 4));
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let body = "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n\r\n\
        --b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n\
        <m:mcpttinfo xmlns:m='x'><m:mcptt-Params><m:emergency-ind>true</m:emergency-ind><m:mcptt-request-uri>\
        <m:mcpttURI>sip:a&amp;b&#64;<![CDATA[c]]></m:mcpttURI></m:mcptt-request-uri></m:mcptt-Params></m:mcpttinfo>\r\n--b--\r\n";
    let rest = format!(
        "Via: SIP/2.0/UDP a.example;branch=z9hG4bK1;rport\r\nFrom: \"A\" <sip:a@a.example>;tag=1\r\n\
         To: <sip:g@b.example>;tag={}\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\nContact: <sip:a@[::1]:5;transport=tcp>;isfocus\r\n\
         Record-Route: <sip:p.example>, <sip:q.example;lr>\r\nSupported: timer\r\nSession-Expires: 95;refresher=uas\r\n\
         Content-Type: multipart/mixed;boundary=\"b\"\r\nContent-Length: {}\r\n\r\n{body}",
        GroupKey::of("g").new_tag(),
        body.len()
    );
    ["INVITE sip:g@b.example SIP/2.0", "SIP/2.0 200 OK"]
        .map(|first| format!("{first}\r\n{rest}").into())
        .into()
}
