//! The routes for the talk history.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use jiff::Timestamp;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::Query;
use super::problem::Problem;
use crate::control::Node;
use crate::history::{EventPage, Filter, History, MAX_PAGE, Page, Position};
use crate::session::Invalid;

const DEFAULT_PAGE: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Search {
    /// Only this call's records. It need not exist any more.
    call: Option<String>,
    /// Only those of this MCPTT ID, or of the participant with this name, in any letter case. Events that name
    /// no user match too.
    user: Option<String>,
    /// Only those that had not ended before this time.
    #[param(format = DateTime)]
    since: Option<String>,
    /// Only those that began before this time.
    #[param(format = DateTime)]
    until: Option<String>,
    /// Include test traffic. Default false.
    tests: Option<bool>,
    /// Of events, only those of these kinds, with commas between them.
    event: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    /// Default 1000.
    #[param(minimum = 1, maximum = 10000)]
    limit: Option<usize>,
}

impl Search {
    fn check(self) -> Result<(Filter, Option<Position>, usize), Invalid> {
        let time = |field, text: Option<String>| {
            let why = "must be a time such as 2026-12-24T09:30:00Z, with any + written as %2B";
            text.map(|text| {
                text.parse::<Timestamp>()
                    .map_err(|_| Invalid::new(field, why))
            })
            .transpose()
        };
        let (since, until) = (time("since", self.since)?, time("until", self.until)?);
        let is_in_order = since.zip(until).is_none_or(|(since, until)| since <= until);
        Invalid::unless(is_in_order, "until", "must not be before `since`")?;
        Invalid::unless_within("limit", self.limit, 1..=MAX_PAGE)?;
        let after = self.after.map(|after| after.parse()).transpose();
        let after = after.map_err(|()| Invalid::new("after", "must be the `next` of a page"))?;
        let mut events = Vec::new();
        for name in self.event.iter().flat_map(|names| names.split(',')) {
            let kind = name.parse();
            events.push(kind.map_err(|_| Invalid::new("event", "must name kinds of event"))?);
        }
        Ok((
            Filter {
                tests: self.tests.unwrap_or_default(),
                events,
                call: self.call,
                user: self.user,
                since,
                until,
            },
            after,
            self.limit.unwrap_or(DEFAULT_PAGE),
        ))
    }
}

/// Search the talk history
///
/// One record for each request or burst that this node has served. 404 if it keeps no history.
#[utoipa::path(get, path = "/v1/history", params(Search), responses(
    (status = 200, description = "One page", body = Page),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn history(
    State(node): State<Arc<Node>>,
    Query(search): Query<Search>,
) -> Result<Json<Page>, Problem> {
    let (filter, after, limit) = search.check().map_err(unusable)?;
    let page = kept(&node)?.records(filter, after, limit).await;
    page.map(Json).map_err(unreadable)
}

/// Search the talk history's events
///
/// Joins, leaves, splits, merges, losses, key changes, restarts, SIP refusals and drops. 404 if this node keeps no history.
#[utoipa::path(get, path = "/v1/history/events", params(Search), responses(
    (status = 200, description = "One page", body = EventPage),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn history_events(
    State(node): State<Arc<Node>>,
    Query(search): Query<Search>,
) -> Result<Json<EventPage>, Problem> {
    let (filter, after, limit) = search.check().map_err(unusable)?;
    let history = kept(&node)?;
    node.facilities.report_drops().await;
    let page = history.events(filter, after, limit).await;
    Ok(Json(EventPage {
        standing_by: node.facilities.is_a_standby(),
        ..page.map_err(unreadable)?
    }))
}

fn kept(node: &Node) -> Result<&History, Problem> {
    let detail =
        "this relay keeps no talk history; set `path` under [history] in its configuration";
    let history = node.facilities.history.as_ref();
    history.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, detail))
}

fn unusable(invalid: Invalid) -> Problem {
    Problem::invalid(StatusCode::UNPROCESSABLE_ENTITY, invalid)
}

fn unreadable(cause: std::io::Error) -> Problem {
    let detail = format!("cannot read the talk history: {cause}");
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)
}
