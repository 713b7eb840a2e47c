//! The routes for one participant.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use utoipa::IntoParams;

use super::calls::finish;
use super::conditional::Tagged;
use super::extract::{JsonBody, Path};
use super::problem::Problem;
use crate::control::{Node, ParticipantRequests, Precondition};
use crate::session::{LegBody, Patch};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct ParticipantPath {
    /// The call's name.
    #[param(min_length = 1, max_length = 255, example = "fire-north")]
    call: String,
    /// The participant's name in that call.
    #[param(min_length = 1, max_length = 255, example = "alice")]
    participant: String,
}

impl ParticipantPath {
    fn on<'a>(&'a self, node: &'a Node) -> ParticipantRequests<'a> {
        ParticipantRequests {
            calls: &node.calls,
            call: &self.call,
            id: &self.participant,
        }
    }
}

/// Show a participant
#[utoipa::path(get, path = "/v1/calls/{call}/participants/{participant}", params(ParticipantPath), responses(
    (status = 200, description = "Its leg, with an `ETag`", body = LegBody),
    (status = 304, description = "`If-None-Match` names its tag"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show_participant(
    State(node): State<Arc<Node>>,
    Path(path): Path<ParticipantPath>,
    condition: Precondition,
) -> Result<Response, Problem> {
    let leg = finish(async move { path.on(&node).show().await }).await?;
    leg.answer_to_get(&condition)
}

/// Add or replace a participant
#[utoipa::path(put, path = "/v1/calls/{call}/participants/{participant}", request_body = LegBody,
    params(ParticipantPath),
    responses(
        (status = 200, description = "Updated", body = LegBody),
        (status = 201, description = "Joined", body = LegBody),
        (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn put_participant(
    State(node): State<Arc<Node>>,
    Path(path): Path<ParticipantPath>,
    condition: Precondition,
    JsonBody(spec): JsonBody<LegBody>,
) -> Result<Response, Problem> {
    let put = finish(async move { path.on(&node).put(spec, &condition).await }).await?;
    Ok(LegBody::answer_to_put(put))
}

/// Change some keys of a participant
#[utoipa::path(patch, path = "/v1/calls/{call}/participants/{participant}", params(ParticipantPath),
    request_body(content = Patch, content_type = "application/merge-patch+json"),
    responses(
        (status = 200, description = "Updated", body = LegBody),
        (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn patch_participant(
    State(node): State<Arc<Node>>,
    Path(path): Path<ParticipantPath>,
    condition: Precondition,
    JsonBody(patch): JsonBody<Patch>,
) -> Result<Response, Problem> {
    let leg = finish(async move { path.on(&node).patch(&patch, &condition).await }).await?;
    Ok(leg.answer(StatusCode::OK))
}

/// Remove a participant
#[utoipa::path(delete, path = "/v1/calls/{call}/participants/{participant}", params(ParticipantPath), responses(
    (status = 204, description = "Left"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn remove_participant(
    State(node): State<Arc<Node>>,
    Path(path): Path<ParticipantPath>,
    condition: Precondition,
) -> Result<StatusCode, Problem> {
    finish(async move { path.on(&node).remove(&condition).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}
