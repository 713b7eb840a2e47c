//! Reading the parts of a request, within limits, and refusing with a problem document.

use std::time::Duration;

use axum::body::Body;
use axum::extract::{self, FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use zeroize::Zeroizing;

use super::problem::Problem;
use crate::session::Invalid;

const MAX_BODY: usize = 4 << 20;
const BODY_TIME: Duration = Duration::from_secs(10);
/// The rest of a body that is too large is read and thrown away for this long, or its sender would get a reset in
/// place of the answer.
const LINGER: Duration = Duration::from_secs(1);

/// A JSON body. Its content type is not looked at, so that `curl -d` works.
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let too_slow = |_| {
            Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                format!("the body took more than {BODY_TIME:?}"),
            )
        };
        let bytes = timeout(BODY_TIME, read(request.into_body()))
            .await
            .map_err(too_slow)??;
        Invalid::read_json(&bytes)
            .map(Self)
            .map_err(|(invalid, is_json)| {
                Problem::invalid(
                    if is_json {
                        StatusCode::UNPROCESSABLE_ENTITY
                    } else {
                        StatusCode::BAD_REQUEST
                    },
                    invalid,
                )
            })
    }
}

async fn read(mut body: Body) -> Result<Zeroizing<Vec<u8>>, Problem> {
    let mut bytes = Zeroizing::new(Vec::new());
    let declared = axum::body::HttpBody::size_hint(&body).lower();
    while declared <= MAX_BODY as u64 && bytes.len() <= MAX_BODY {
        let Some(frame) = body.frame().await else {
            return Ok(bytes);
        };
        let frame = frame.map_err(|cause| {
            Problem::new(
                StatusCode::BAD_REQUEST,
                format!("the body broke off: {cause}"),
            )
        })?;
        bytes.extend(frame.into_data().unwrap_or_default());
    }
    let _ = timeout(LINGER, async {
        while let Some(Ok(_)) = body.frame().await {}
    })
    .await;
    Err(Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("the body is larger than {} MiB", MAX_BODY >> 20),
    ))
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
