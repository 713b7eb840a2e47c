//! The routes by which a client speaks or listens in a call.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};

use super::calls::{CallPath, finish};
use super::extract::{JsonBody, Path};
use super::problem::Problem;
use crate::control::Node;
use crate::control::guests::{self, Listen, Report, Reports, Say, SpeechFormat};

/// Show the format of a call's speech
#[utoipa::path(get, path = "/v1/calls/{call}/speech-format", params(CallPath), responses(
    (status = 200, description = "The format", body = SpeechFormat),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn speech_format(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
) -> Result<Json<SpeechFormat>, Problem> {
    let format = finish(async move { guests::speech_format(&node.calls, &call).await });
    format.await.map(Json)
}

/// Speak in a call
///
/// A guest joins, asks for the floor, sends the payloads, releases and leaves. It stops if the connection closes.
#[utoipa::path(post, path = "/v1/calls/{call}/say", params(CallPath), request_body = Say, responses(
    (status = 200, description = "A stream that ends with the outcome", body = Report, content_type = "text/event-stream"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn say(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    JsonBody(body): JsonBody<Say>,
) -> Result<Sse<impl Stream<Item = Result<Event, axum::Error>>>, Problem> {
    finish(guests::say(node.calls.clone(), call, body))
        .await
        .map(events)
}

/// Listen to a call
///
/// A guest joins, and is sent the speech and who talks. It leaves when the connection closes.
#[utoipa::path(post, path = "/v1/calls/{call}/listen", params(CallPath), request_body = Listen, responses(
    (status = 200, description = "A stream that ends with the call", body = Report, content_type = "text/event-stream"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn listen(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
    JsonBody(body): JsonBody<Listen>,
) -> Result<Sse<impl Stream<Item = Result<Event, axum::Error>>>, Problem> {
    finish(guests::listen(node.calls.clone(), call, body))
        .await
        .map(events)
}

fn events(mut reports: Reports) -> Sse<impl Stream<Item = Result<Event, axum::Error>>> {
    let reports = stream::poll_fn(move |cx| reports.poll_recv(cx));
    let events = reports.map(|report| {
        Event::default()
            .event(<&str>::from(&report))
            .json_data(report)
    });
    // The comment gets the headers through any proxy at once.
    let joined = stream::iter([Ok(Event::default().comment("joined"))]);
    Sse::new(joined.chain(events)).keep_alive(KeepAlive::default())
}
