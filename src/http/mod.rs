//! The control API, metrics and health, over HTTP.

mod calls;
pub mod client;
mod drain;
pub mod embedded;
mod events;
mod extract;
mod problem;
mod server;
mod status;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::problem::Problem;
pub use self::server::Server;
use crate::node::Node;

#[derive(OpenApi)]
#[openapi(info(title = "mcptt-relay"))]
struct Document;

fn router(node: Arc<Node>) -> Router {
    let (router, document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(calls::list_calls))
        .routes(routes!(calls::put_call, calls::show_call, calls::end_call))
        .routes(routes!(calls::put_participant, calls::remove_participant))
        .routes(routes!(calls::split))
        .routes(routes!(calls::merge))
        .routes(routes!(events::events))
        .routes(routes!(events::trace))
        .routes(routes!(drain::start_drain, drain::show_drain, drain::cancel_drain))
        .route_layer(middleware::from_fn_with_state(node.clone(), count))
        .routes(routes!(status::metrics))
        .routes(routes!(status::healthz))
        .routes(routes!(status::readyz))
        .split_for_parts();
    let document = Arc::new(document);
    router
        .route("/openapi.json", get(async move || Json(document)))
        .fallback(async |uri: Uri| {
            Problem::new(StatusCode::NOT_FOUND, format!("there is no route {}; /openapi.json lists them", uri.path()))
        })
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route has no method {method}"))
        })
        .with_state(node)
}

async fn count(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    node.metrics.api_response(response.status().as_str());
    response
}
