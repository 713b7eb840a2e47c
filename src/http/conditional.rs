//! The headers of conditional requests (RFC 9110 13).

use std::convert::Infallible;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::header::{ETAG, HeaderName, IF_MATCH, IF_NONE_MATCH};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::problem::Problem;
use crate::control::{Precondition, Tag};
use crate::session::{CallBody, LegBody};

impl<S: Sync> FromRequestParts<S> for Precondition {
    type Rejection = Infallible;

    /// A value that is no list of tags names none, so it cannot let a change through by mistake.
    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let list = |name: HeaderName| {
            let lines = parts.headers.get_all(name).into_iter();
            let lines = Vec::from_iter(lines.map(|line| String::from_utf8_lossy(line.as_bytes())));
            (!lines.is_empty()).then(|| lines.join(","))
        };
        Ok(Self {
            if_match: list(IF_MATCH),
            if_none_match: list(IF_NONE_MATCH),
        })
    }
}

/// What is answered with an `ETag`.
pub trait Tagged: Serialize + Sized {
    fn tag(&self) -> Tag;

    fn answer(self, status: StatusCode) -> Response {
        (status, [(ETAG, self.tag().to_string())], Json(self)).into_response()
    }

    fn answer_to_put((is_new, view): (bool, Self)) -> Response {
        view.answer(if is_new {
            StatusCode::CREATED
        } else {
            StatusCode::OK
        })
    }

    fn answer_to_get(self, condition: &Precondition) -> Result<Response, Problem> {
        let tag = self.tag();
        condition.check_if_match(Some(&tag))?;
        let headers = [(ETAG, tag.to_string())];
        Ok(if condition.excludes(&tag) {
            (StatusCode::NOT_MODIFIED, headers).into_response()
        } else {
            (headers, Json(self)).into_response()
        })
    }
}

impl Tagged for CallBody {
    fn tag(&self) -> Tag {
        Tag::of_call(self)
    }
}

impl Tagged for LegBody {
    fn tag(&self) -> Tag {
        Tag::of_leg(self)
    }
}
