//! Errors as problem documents (RFC 9457).

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use crate::control::Error;
use crate::session::Invalid;

/// Why a request was refused. It changed nothing.
#[skip_serializing_none]
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    pub status: u16,
    pub title: String,
    /// The cause, for people.
    pub detail: String,
    /// The field at fault, such as `participants[1].floor`.
    pub field: Option<String>,
    /// The node to redirect to.
    #[serde(skip)]
    location: Option<String>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        let title = status.canonical_reason().unwrap_or_default().into();
        Self {
            status: status.as_u16(),
            title,
            detail: detail.into(),
            field: None,
            location: None,
        }
    }

    pub fn invalid(status: StatusCode, invalid: Invalid) -> Self {
        let problem = Self::new(status, invalid.to_string());
        Self {
            field: Some(invalid.field).filter(|field| !field.is_empty()),
            ..problem
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(invalid) => Self::invalid(StatusCode::UNPROCESSABLE_ENTITY, invalid),
            Error::NotFound(detail) => Self::new(StatusCode::NOT_FOUND, detail),
            Error::Elsewhere { ref api_url, .. } => Self {
                location: Some(api_url.clone()),
                ..Self::new(StatusCode::TEMPORARY_REDIRECT, error.to_string())
            },
            Error::PreconditionFailed(detail) => Self::new(StatusCode::PRECONDITION_FAILED, detail),
            Error::Conflict(detail) => Self::new(StatusCode::CONFLICT, detail),
            Error::WrongAddress(detail) | Error::Unavailable(detail) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
            }
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let location = self.location.clone().map(|url| [(header::LOCATION, url)]);
        (
            status,
            location,
            [(header::CONTENT_TYPE, "application/problem+json")],
            Json(self),
        )
            .into_response()
    }
}
