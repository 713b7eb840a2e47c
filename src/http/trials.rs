//! The routes that try a call out.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use tokio::sync::oneshot;

use super::calls::{CallPath, finish};
use super::extract::{JsonBody, Path};
use super::problem::Problem;
use crate::control::Node;
use crate::control::trials::{self, Commission, Press, Pressed, Report};

/// Something to hold while the client waits, and what is ready once that has been dropped.
fn presence() -> (impl Sized, impl Future<Output = ()>) {
    let (held, dropped) = oneshot::channel::<()>();
    (held, async { _ = dropped.await })
}

/// Ask for the floor as a test participant
///
/// It asks at the lowest priority, releases, and leaves. It does not ask while people talk or wait, and gives way at
/// once to anybody who asks.
#[utoipa::path(post, path = "/v1/calls/{call}/press", params(CallPath), request_body = Press, responses(
    (status = 200, description = "What came of it", body = Pressed),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn press(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    JsonBody(body): JsonBody<Press>,
) -> Result<Json<Pressed>, Problem> {
    let (_waiting, abandoned) = presence();
    finish(async move { trials::press(&node.calls, &call, body, abandoned).await })
        .await
        .map(Json)
}

/// Find out how a call's controller behaves
///
/// Two test participants ask it for the floor, for a minute at most. Nothing is changed in the call.
/// While people talk or wait, it gets 409, unless it has `wait`.
#[utoipa::path(post, path = "/v1/calls/{call}/commission", params(CallPath), request_body = Commission, responses(
    (status = 200, description = "The findings", body = Report),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn commission(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    JsonBody(body): JsonBody<Commission>,
) -> Result<Json<Report>, Problem> {
    let (_waiting, abandoned) = presence();
    finish(async move { trials::commission(&node.calls, &call, body, abandoned).await })
        .await
        .map(Json)
}
