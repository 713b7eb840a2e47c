//! Sending a request on to the node that has its call.

use std::sync::Arc;

use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{RawPathParams, Request, State};
use axum::http::header::LOCATION;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::problem::Problem;
use crate::control::Node;

/// A refusal brings the other node's URL as its `Location`, and this adds the request's own path.
pub async fn to_owner(
    State(node): State<Arc<Node>>,
    parameters: Result<RawPathParams, RawPathParamsRejection>,
    request: Request,
    next: Next,
) -> Response {
    let path = request
        .uri()
        .path_and_query()
        .map(ToString::to_string)
        .unwrap_or_default();
    let call = parameters
        .iter()
        .flatten()
        .find_map(|(name, value)| (name == "call").then_some(value));
    let mut response = match node.calls.check_owner(call).await {
        Ok(()) => next.run(request).await,
        Err(refusal) => Problem::from(refusal).into_response(),
    };
    let base = response
        .headers()
        .get(LOCATION)
        .and_then(|base| base.to_str().ok());
    if let Some(url) =
        base.and_then(|base| format!("{}{path}", base.trim_end_matches('/')).parse().ok())
    {
        response.headers_mut().insert(LOCATION, url);
    }
    response
}
