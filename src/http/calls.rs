//! The routes for calls.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::conditional::Tagged;
use super::extract::{JsonBody, LargeJsonBody, Path, Query};
use super::problem::Problem;
use crate::control::{Error, Node, Page, Precondition};
use crate::session::{CallBody, Invalid, LegBody, Patch, by_name};
use crate::wire::floor_request;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// Only the call with this name.
    call: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    /// Default 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct CallPath {
    /// The call's name.
    #[param(min_length = 1, max_length = 255, example = "fire-north")]
    pub call: String,
}

/// `{}` means the call's last controller.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Merge {
    #[serde(default, deserialize_with = "by_name")]
    controller: Option<LegBody>,
}

/// Runs a change to its end, even if the client goes away meanwhile.
pub(super) async fn finish<T: Send + 'static>(
    change: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<T, Problem> {
    let stopped = |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the relay is stopping");
    Ok(tokio::spawn(change).await.map_err(stopped)??)
}

/// List calls
#[utoipa::path(get, path = "/v1/calls", params(Paging), responses(
    (status = 200, description = "One page", body = Page),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn list_calls(
    State(node): State<Arc<Node>>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page>, Problem> {
    Invalid::unless_within("limit", paging.limit, 1..=MAX_PAGE)
        .map_err(|fault| Problem::invalid(StatusCode::BAD_REQUEST, fault))?;
    Ok(Json(
        node.calls
            .list(
                paging.call.as_deref(),
                paging.after.as_deref(),
                paging.limit.unwrap_or(DEFAULT_PAGE),
            )
            .await,
    ))
}

/// Create or update a call
///
/// Legs that stay keep their ports, references and floor state. The role never changes.
#[utoipa::path(put, path = "/v1/calls/{call}", params(CallPath), request_body = CallBody, responses(
    (status = 200, description = "Updated", body = CallBody),
    (status = 201, description = "Created", body = CallBody),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn put_call(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    condition: Precondition,
    LargeJsonBody(spec): LargeJsonBody<CallBody>,
) -> Result<Response, Problem> {
    let put = finish(async move { node.call(&call).put(spec, &condition).await }).await?;
    Ok(CallBody::answer_to_put(put))
}

/// Change some keys of a call
///
/// What is not named stays. `participants` is a list, so naming it replaces them all. With
/// `Prefer: return=minimal`, the call is not shown.
#[utoipa::path(patch, path = "/v1/calls/{call}", params(CallPath),
    request_body(content = Patch, content_type = "application/merge-patch+json"),
    responses(
        (status = 200, description = "Updated", body = CallBody),
        (status = 204, description = "Updated, and not shown"),
        (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn patch_call(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    condition: Precondition,
    headers: HeaderMap,
    JsonBody(patch): JsonBody<Patch>,
) -> Result<Response, Problem> {
    if prefers_no_answer(&headers) {
        finish(async move { node.call(&call).patch_unseen(&patch, &condition).await }).await?;
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let view = finish(async move { node.call(&call).patch(&patch, &condition).await }).await?;
    Ok(view.answer(StatusCode::OK))
}

/// RFC 7240 4.2.
fn prefers_no_answer(headers: &HeaderMap) -> bool {
    let lines = headers
        .get_all("prefer")
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    let mut preferences = lines.flat_map(|line| line.split([',', ';']));
    preferences.any(|preference| preference.trim().eq_ignore_ascii_case("return=minimal"))
}

/// Show a call
#[utoipa::path(get, path = "/v1/calls/{call}", params(CallPath), responses(
    (status = 200, description = "The call, with an `ETag`", body = CallBody),
    (status = 304, description = "`If-None-Match` names its tag"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show_call(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    condition: Precondition,
) -> Result<Response, Problem> {
    let view = finish(async move { node.calls.show(&call).await }).await?;
    view.answer_to_get(&condition)
}

/// Describe a call's talkers for the controller of a temporary group
///
/// The document is that of TS 24.379 F.5. The controller's side takes it as a participant's `floor_request`.
#[utoipa::path(get, path = "/v1/calls/{call}/floor-request", params(CallPath), responses(
    (status = 200, description = "The local talkers", body = String,
        content_type = "application/vnd.3gpp.mcptt-floor-request+xml"),
    (status = 204, description = "No local participant talks"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show_floor_request(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
) -> Result<Response, Problem> {
    let speakers = finish(async move { node.calls.change(&call).await?.talkers().await }).await?;
    Ok(match floor_request::write(&speakers) {
        Some(document) => ([(CONTENT_TYPE, floor_request::MEDIA_TYPE)], document).into_response(),
        None => StatusCode::NO_CONTENT.into_response(),
    })
}

/// End a call
#[utoipa::path(delete, path = "/v1/calls/{call}", params(CallPath), responses(
    (status = 204, description = "Ended"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn end_call(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    condition: Precondition,
) -> Result<StatusCode, Problem> {
    finish(async move { node.call(&call).delete(&condition).await })
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

/// Turn a call controlling
#[utoipa::path(post, path = "/v1/calls/{call}/split", params(CallPath), responses(
    (status = 200, description = "The call", body = CallBody),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn split(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    condition: Precondition,
) -> Result<Response, Problem> {
    let view = finish(async move { node.call(&call).split(&condition).await }).await?;
    Ok(view.answer(StatusCode::OK))
}

/// Turn a call non-controlling
#[utoipa::path(post, path = "/v1/calls/{call}/merge", params(CallPath), request_body = Merge, responses(
    (status = 200, description = "The call", body = CallBody),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn merge(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    condition: Precondition,
    JsonBody(body): JsonBody<Merge>,
) -> Result<Response, Problem> {
    let view =
        finish(async move { node.call(&call).merge(body.controller, &condition).await }).await?;
    Ok(view.answer(StatusCode::OK))
}
