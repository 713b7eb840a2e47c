//! Reading the parts of a request, within limits, and refusing with a problem document.

use std::sync::Arc;

use axum::extract::{self, FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use super::body;
use super::problem::Problem;
use crate::control::Node;
use crate::session::Invalid;

const MAX_BODY: usize = 4 << 20;
/// The room for each of `limits.participants` in a body that holds whole calls. That is enough for a phone's SDP and ours.
const OCTETS_PER_LEG: usize = 4 << 10;

/// A JSON body. Its content type is not looked at, so that `curl -d` works.
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let body = body::read(request.into_body(), async |_| MAX_BODY).await?;
        parse(&body.bytes).map(Self)
    }
}

/// The same for a body that holds whole calls. What the relay shows of the call in the path always fits.
pub struct LargeJsonBody<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<Node>> for LargeJsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, node: &Arc<Node>) -> Result<Self, Problem> {
        let (mut parts, body) = request.into_parts();
        let call = Path::<String>::from_request_parts(&mut parts, node)
            .await
            .ok();
        let node = node.clone();
        let limit = async move |declared: Option<usize>| {
            let participants = node.facilities.config.limits.participants as usize;
            let usual = MAX_BODY.max(participants * OCTETS_PER_LEG);
            if declared.is_none_or(|length| length > usual)
                && let Some(Path(call)) = call
                && let Ok(shown) = node.calls.show(&call).await
            {
                // A client may indent what it sends back, and add to it.
                return usual.max(2 * serde_json::to_vec(&shown).unwrap_or_default().len());
            }
            usual
        };
        parse(&body::read(body, limit).await?.bytes).map(Self)
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    Invalid::read_json(bytes).map_err(|(invalid, is_json)| {
        let status = if is_json {
            StatusCode::UNPROCESSABLE_ENTITY
        } else {
            StatusCode::BAD_REQUEST
        };
        Problem::invalid(status, invalid)
    })
}

/// The variable parts of the path.
pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0))
            .map_err(|fault| Problem::new(StatusCode::BAD_REQUEST, fault.body_text()))
    }
}

/// The query string.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = extract::Query::try_from_uri(&parts.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|fault| Problem::new(StatusCode::BAD_REQUEST, fault.body_text()))
    }
}
