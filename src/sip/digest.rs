//! Answering a partner's digest challenge (RFC 3261 22.2, RFC 8760).

use sipx_sip::auth::{self, Challenge, Credentials};
use sipx_sip::{HeaderName, Request, Response};

use super::message::headers::HeaderText;

/// The request again, with credentials and this CSeq. `None` if they cannot be given, or have been refused.
///
/// We answer each challenge at once and never reuse its nonce, so a second one is a refusal even if it says `stale`.
pub fn authorised(
    request: &Request,
    response: &Response,
    credentials: &Credentials,
    sequence: u32,
) -> Option<Request> {
    let from_proxy = response.status.code() == 407;
    let name = if from_proxy {
        HeaderName::ProxyAuthenticate
    } else {
        HeaderName::WwwAuthenticate
    };
    let challenges = response
        .headers
        .get_all(&name)
        .filter_map(|line| Challenge::parse(&line.value(), from_proxy));
    let challenge = auth::topmost_supported(challenges.collect())?;
    if request.headers.get(&challenge.response_header()).is_some() {
        return None;
    }
    let (method, uri) = (request.method.to_string(), request.uri.to_string());
    let client_nonce = format!("{:016x}", rand::random::<u64>());
    let mut again = request.clone();
    again.headers.remove_all(&HeaderName::Via);
    again.headers.remove_all(&HeaderName::CSeq);
    again
        .headers
        .add(HeaderName::CSeq, format!("{sequence} {method}"));
    again.headers.add(
        challenge.response_header(),
        auth::respond(&challenge, credentials, &method, &uri, 1, &client_nonce),
    );
    Some(again)
}
