//! The control API, metrics and health, over HTTP.

mod body;
mod calls;
pub mod client;
mod conditional;
pub mod credentials;
mod drain;
pub mod embedded;
mod events;
mod extract;
mod groups;
mod guard;
mod guests;
mod history;
mod participants;
mod problem;
mod redirect;
pub mod reload;
mod server;
mod status;
mod trials;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::get;
use bytes::Bytes;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::guard::Guard;
use self::problem::Problem;
pub use self::server::Server;
use crate::control::Node;

#[derive(OpenApi)]
#[openapi(info(title = "mcptt-relay"), security((), ("token" = [])))]
struct Document;

/// The routes of the API's listener, and those of the listener for health and metrics.
fn routers(node: Arc<Node>, guard: Guard) -> (Router, Router) {
    let status = OpenApiRouter::new()
        .routes(routes!(status::metrics))
        .routes(routes!(status::healthz))
        .routes(routes!(status::readyz))
        .routes(routes!(status::standbyz));
    let (status, status_document) = status.split_for_parts();
    let (api, document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(calls::list_calls))
        .routes(routes!(
            calls::put_call,
            calls::patch_call,
            calls::show_call,
            calls::end_call
        ))
        .routes(routes!(
            participants::put_participant,
            participants::patch_participant,
            participants::show_participant,
            participants::remove_participant
        ))
        .routes(routes!(calls::show_floor_request))
        .routes(routes!(calls::split))
        .routes(routes!(calls::merge))
        .routes(routes!(trials::press))
        .routes(routes!(trials::commission))
        .routes(routes!(guests::speech_format))
        .routes(routes!(guests::say))
        .routes(routes!(guests::listen))
        .routes(routes!(events::trace))
        .route_layer(middleware::from_fn_with_state(
            node.clone(),
            redirect::to_owner,
        ))
        .routes(routes!(groups::list_groups))
        .routes(routes!(
            groups::put_group,
            groups::patch_group,
            groups::show_group,
            groups::delete_group
        ))
        .routes(routes!(events::events))
        .routes(routes!(history::history))
        .routes(routes!(reload::preview))
        .routes(routes!(history::history_events))
        .routes(routes!(
            drain::start_drain,
            drain::show_drain,
            drain::cancel_drain
        ))
        .split_for_parts();
    let mut document = document.merge_from(status_document);
    let token = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("token", token);
    let document = Bytes::from(document.to_json().unwrap_or_default());
    let api = api
        .route(
            "/openapi.json",
            get(async move || ([(CONTENT_TYPE, "application/json")], document)),
        )
        .route_layer(middleware::from_fn_with_state(guard, guard::admit))
        .route_layer(middleware::from_fn_with_state(node.clone(), count));
    let finish = |router: Router<Arc<Node>>| {
        router
            .fallback(no_route)
            .method_not_allowed_fallback(no_method)
            .with_state(node.clone())
    };
    (finish(api.merge(status.clone())), finish(status))
}

async fn no_route(uri: Uri) -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        format!("there is no route {} on this listener", uri.path()),
    )
}

async fn no_method(method: Method) -> Problem {
    Problem::new(
        StatusCode::METHOD_NOT_ALLOWED,
        format!("this route has no method {method}"),
    )
}

async fn count(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    let response = next.run(request).await;
    node.facilities
        .metrics
        .api_response(response.status().as_str());
    response
}
