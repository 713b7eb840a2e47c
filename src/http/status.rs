//! The routes for monitoring.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;

use super::problem::Problem;
use crate::control::Node;

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "The text format", body = String)))]
pub async fn metrics(State(node): State<Arc<Node>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)],
        node.facilities.metrics.render(),
    )
}

/// Whether the relay is alive
///
/// It answers once every worker has.
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "Alive", body = String)))]
pub async fn healthz(State(node): State<Arc<Node>>) -> &'static str {
    node.facilities.ping_workers().await;
    "ok\n"
}

/// Whether the relay takes new calls
#[utoipa::path(get, path = "/readyz", responses(
    (status = 200, description = "Ready", body = String),
    (status = 503, description = "Draining, a standby, or without its address", body = Problem, content_type = "application/problem+json"),
))]
pub async fn readyz(State(node): State<Arc<Node>>) -> Result<&'static str, Problem> {
    node.readiness.unreadiness().map_or(Ok("ready\n"), |why| {
        Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why))
    })
}

/// Whether the node serves, or would if it had the floating address
///
/// This is the check for keepalived.
#[utoipa::path(get, path = "/standbyz", responses(
    (status = 200, description = "Fit to serve", body = String),
    (status = 503, description = "It does not know its calls", body = Problem, content_type = "application/problem+json"),
))]
pub async fn standbyz(State(node): State<Arc<Node>>) -> Result<&'static str, Problem> {
    node.facilities.ping_workers().await;
    node.readiness.unfitness().map_or(Ok("ok\n"), |why| {
        Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why))
    })
}
