//! The routes for monitoring.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;

use crate::node::Node;

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "The text format", body = String)))]
pub async fn metrics(State(node): State<Arc<Node>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], node.metrics.render())
}

/// Whether the relay is alive
///
/// It answers once every worker has.
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "Alive", body = String)))]
pub async fn healthz(State(node): State<Arc<Node>>) -> &'static str {
    node.ping_workers().await;
    "ok\n"
}

/// Whether the relay takes new calls
#[utoipa::path(get, path = "/readyz", responses((status = 200, description = "Ready", body = String)))]
pub async fn readyz() -> &'static str {
    "ready\n"
}
