//! What happens in calls, as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::State;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use utoipa::IntoParams;

use super::calls::{CallPath, finish};
use super::extract::{Path, Query};
use super::problem::Problem;
use crate::control::Node;
use crate::worker::{CallEvent, TracedPacket};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only this call's events.
    call: Option<String>,
}

/// Follow events
///
/// Each is named by its `type`. A reader that falls behind gets a `lagged` event, with the number that it `missed`.
#[utoipa::path(get, path = "/v1/events", params(Filter), responses(
    (status = 200, description = "An endless stream", body = CallEvent, content_type = "text/event-stream"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn events(
    State(node): State<Arc<Node>>,
    Query(filter): Query<Filter>,
) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    follow(node.facilities.events.subscribe(), move |notice| {
        filter
            .call
            .as_ref()
            .is_none_or(|call| **call == *notice.call)
            .then(|| (&notice.event).into())
    })
}

/// Follow one call's packets
///
/// A `packet` event for each floor control message and each drop, until the call ends.
#[utoipa::path(get, path = "/v1/calls/{call}/trace", params(CallPath), responses(
    (status = 200, description = "A stream", body = TracedPacket, content_type = "text/event-stream"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn trace(
    State(node): State<Arc<Node>>,
    Path(CallPath { call }): Path<CallPath>,
) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>, Problem> {
    Ok(follow(
        finish(async move { node.calls.trace(&call).await }).await?,
        |_| Some("packet"),
    ))
}

/// Streams the items that `name` gives a name. The sender never waits for the reader.
fn follow<T: Clone + Serialize + Send + 'static>(
    items: Receiver<T>,
    name: impl Fn(&T) -> Option<&'static str> + Send + 'static,
) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let events = stream::unfold((items, name), async |(mut items, name)| {
        let event = loop {
            match items.recv().await {
                Ok(item) => match name(&item) {
                    Some(name) => break Event::default().event(name).json_data(item),
                    None => continue,
                },
                Err(RecvError::Lagged(missed)) => {
                    break Event::default()
                        .event("lagged")
                        .json_data(serde_json::json!({"type": "lagged", "missed": missed}));
                }
                Err(RecvError::Closed) => return None,
            }
        };
        Some((event.ok()?, (items, name)))
    });
    // The comment gets the headers through any proxy at once, so the reader knows that it is subscribed.
    Sse::new(
        stream::iter([Event::default().comment("subscribed")])
            .chain(events)
            .map(Ok),
    )
    .keep_alive(KeepAlive::default())
}
