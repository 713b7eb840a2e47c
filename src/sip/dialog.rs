//! Making a dialog, and the requests in it (RFC 3261 section 12).

use sipx_sip::{Address, HeaderName, Headers, Host, Method, Request, Response, Uri};

use super::message::Refusal;
use super::message::headers::{HeaderText, bracketed, escaped};
use super::tag::Tag;
use crate::session::Dialog;

/// The most text that a peer may make us keep for one dialog, in octets.
const MAX_SIZE: usize = 8192;

/// A dialog that a request of ours may begin.
pub fn outgoing(tag: Tag, from: &str, to: &str, target: &str) -> Dialog {
    Dialog {
        call_id: tag.to_string(),
        local_uri: from.into(),
        local_tag: tag.to_string(),
        remote_uri: to.into(),
        target: target.into(),
        ..Dialog::default()
    }
}

/// The dialog that our 200 to this request will begin (12.1.1).
pub fn incoming(request: &Request, tag: Tag) -> Result<Dialog, Refusal> {
    let headers = &request.headers;
    let mut dialog = Dialog {
        call_id: headers.text(HeaderName::CallId).unwrap_or_default(),
        local_uri: headers.uri(HeaderName::To).unwrap_or_default(),
        local_tag: tag.to_string(),
        remote_uri: headers.uri(HeaderName::From).unwrap_or_default(),
        remote_tag: headers
            .tag(HeaderName::From)
            .ok_or(Refusal::bad_request("From has no tag"))?,
        routes: record_route(headers),
        remote_sequence: headers.cseq().map(|cseq| cseq.sequence),
        ..Dialog::default()
    };
    refresh_target(&mut dialog, headers);
    if dialog.target.is_empty() {
        return Err(Refusal::bad_request("it has no Contact with a SIP URI"));
    }
    if is_too_large(&dialog) {
        return Err(Refusal::bad_request(
            "its Call-ID, From, To, Contact and Record-Route have more than 8 KiB",
        ));
    }
    Ok(dialog)
}

/// Takes the peer's half of a dialog from its response to our request (12.1.2).
pub fn confirm(dialog: &mut Dialog, response: &Response) {
    dialog.remote_tag = response.headers.tag(HeaderName::To).unwrap_or_default();
    dialog.routes = record_route(&response.headers);
    dialog.routes.reverse();
    refresh_target(dialog, &response.headers);
}

pub fn is_too_large(dialog: &Dialog) -> bool {
    let texts = [
        &dialog.call_id,
        &dialog.local_uri,
        &dialog.remote_uri,
        &dialog.remote_tag,
        &dialog.target,
    ];
    texts
        .into_iter()
        .chain(&dialog.routes)
        .map(String::len)
        .sum::<usize>()
        > MAX_SIZE
}

pub fn refresh_target(dialog: &mut Dialog, headers: &Headers) {
    if let Some(contact) = headers.address(HeaderName::Contact)
        && contact.uri.scheme().is_sip()
    {
        dialog.target = contact.uri.to_string();
    }
    if headers.get(&HeaderName::Allow).is_some() {
        dialog.allows_update = headers.lists(HeaderName::Allow, "UPDATE");
    }
}

fn record_route(headers: &Headers) -> Vec<String> {
    let hops: Vec<Address> = headers.addresses(HeaderName::RecordRoute);
    hops.iter().map(|hop| hop.uri.to_string()).collect()
}

/// Whether a request from the peer belongs to the dialog. Our own tag has led us here.
pub fn has(dialog: &Dialog, request: &Request) -> bool {
    request.headers.text(HeaderName::CallId).as_ref() == Some(&dialog.call_id)
        && request.headers.tag(HeaderName::From).as_ref() == Some(&dialog.remote_tag)
}

/// The dialog's next request.
pub fn next_request(dialog: &mut Dialog, method: Method) -> Request {
    dialog.local_sequence += 1;
    request(dialog, method, dialog.local_sequence)
}

/// A request with no Via and no body (12.2.1.1).
pub fn request(dialog: &Dialog, method: Method, sequence: u32) -> Request {
    let mut routes: Vec<&str> = dialog.routes.iter().map(String::as_str).collect();
    let mut target = dialog.target.as_str();
    // A strict router, from before RFC 3261, wants to be the Request-URI.
    if routes
        .first()
        .is_some_and(|first| !first.to_ascii_lowercase().contains(";lr"))
    {
        routes.push(target);
        target = routes.remove(0);
    }
    // A peer's URI has been parsed before, and ours has been checked. The fallback leads nowhere.
    let nowhere = |_| Uri::sip(Host::Ip([0, 0, 0, 0].into()));
    let uri = Uri::parse(escaped(target.split('?').next().unwrap_or_default()).into())
        .unwrap_or_else(nowhere);
    let mut headers = Headers::new();
    headers.add(HeaderName::MaxForwards, "70");
    for route in routes {
        headers.add(HeaderName::Route, bracketed(route));
    }
    headers.add(
        HeaderName::From,
        party(&dialog.local_uri, &dialog.local_tag),
    );
    headers.add(
        HeaderName::To,
        party(&dialog.remote_uri, &dialog.remote_tag),
    );
    headers.add(HeaderName::CallId, &dialog.call_id);
    headers.add(HeaderName::CSeq, format!("{sequence} {method}"));
    let mut request = Request::new(method, uri);
    request.headers = headers;
    request
}

fn party(uri: &str, tag: &str) -> String {
    if tag.is_empty() {
        bracketed(uri)
    } else {
        format!("{};tag={tag}", bracketed(uri))
    }
}

/// The ACK and the BYE for a 200 that nobody waits for: a second fork, or one that crossed our CANCEL (13.2.2.4).
pub fn dismissal(response: &Response) -> [Request; 2] {
    let headers = &response.headers;
    let remote_uri = headers.uri(HeaderName::To).unwrap_or_default();
    let mut dialog = Dialog {
        call_id: headers.text(HeaderName::CallId).unwrap_or_default(),
        local_uri: headers.uri(HeaderName::From).unwrap_or_default(),
        local_tag: headers.tag(HeaderName::From).unwrap_or_default(),
        target: remote_uri.clone(),
        remote_uri,
        ..Dialog::default()
    };
    confirm(&mut dialog, response);
    let sequence = headers.cseq().map_or(0, |cseq| cseq.sequence);
    // We may have sent PRACKs in the early dialog, and no longer know how many.
    [
        request(&dialog, Method::Ack, sequence),
        request(&dialog, Method::Bye, sequence.saturating_add(100)),
    ]
}

/// Whether our request has begun the dialog. Its Call-ID is then our tag.
pub fn is_ours(dialog: &Dialog) -> bool {
    dialog.call_id == dialog.local_tag
}
