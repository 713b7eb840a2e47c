//! The routes that take a relay out of service.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use utoipa::ToSchema;

use super::extract::JsonBody;
use super::problem::Problem;
use crate::control::{DrainStatus, Node};

const DEFAULT_DEADLINE: u32 = 300;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    /// Calls that still run after this long are ended. Default 300.
    deadline_seconds: Option<u32>,
}

/// Start a drain
///
/// New calls are refused, and the relay stops when the last one has ended.
#[utoipa::path(post, path = "/v1/drain", request_body = Drain, responses(
    (status = 200, description = "Draining", body = DrainStatus),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn start_drain(
    State(node): State<Arc<Node>>,
    JsonBody(body): JsonBody<Drain>,
) -> Json<DrainStatus> {
    Json(node.drain().set(Some(Duration::from_secs(
        body.deadline_seconds.unwrap_or(DEFAULT_DEADLINE).into(),
    ))))
}

/// Show the drain
#[utoipa::path(get, path = "/v1/drain", responses(
    (status = 200, description = "Its state", body = DrainStatus),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show_drain(State(node): State<Arc<Node>>) -> Json<DrainStatus> {
    Json(node.drain().status())
}

/// Call the drain off
#[utoipa::path(delete, path = "/v1/drain", responses(
    (status = 200, description = "Not draining", body = DrainStatus),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn cancel_drain(State(node): State<Arc<Node>>) -> Json<DrainStatus> {
    Json(node.drain().set(None))
}
