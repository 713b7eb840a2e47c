//! Who may use the API.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::watch;

use super::credentials::Credentials;
use super::problem::Problem;

#[derive(Clone)]
pub struct Guard {
    pub credentials: watch::Receiver<Credentials>,
    /// Names that the API may be reached by, besides `localhost` and addresses.
    pub hosts: Arc<[String]>,
}

pub async fn admit(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    match guard.refusal(request.headers()) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    }
}

impl Guard {
    fn refusal(&self, headers: &HeaderMap) -> Option<Response> {
        let credentials = self.credentials.borrow();
        let offered = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        let token = offered
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"))
            .map_or("", |(_, token)| token.trim());
        let why = match credentials.is_token(token.as_bytes()) {
            Some(true) => return None,
            Some(false) => {
                let problem = Problem::new(
                    StatusCode::UNAUTHORIZED,
                    "the request needs `Authorization: Bearer` and the relay's token",
                );
                return Some(([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response());
            }
            None if is_from_a_web_page(headers) => "requests from web pages are refused",
            // A page can point a name of its own at the relay, unless a certificate has to match that name.
            None if credentials.tls.is_none() && !self.is_our_host(headers) => {
                "the Host header is not an address, localhost or one of http.hosts"
            }
            None => return None,
        };
        Some(Problem::new(StatusCode::FORBIDDEN, why).into_response())
    }

    fn is_our_host(&self, headers: &HeaderMap) -> bool {
        let Some(host) = headers.get(header::HOST) else {
            return true;
        };
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let name = authority.host().trim_matches(['[', ']']);
            let mut known = self.hosts.iter().map(String::as_str).chain(["localhost"]);
            name.parse::<IpAddr>().is_ok() || known.any(|known| known.eq_ignore_ascii_case(name))
        })
    }
}

/// An address that the operator types into the browser has no origin, and the fetch site `none`.
fn is_from_a_web_page(headers: &HeaderMap) -> bool {
    headers.contains_key(header::ORIGIN)
        || headers
            .get("sec-fetch-site")
            .is_some_and(|site| site != "none")
}
