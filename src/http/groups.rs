//! The routes for the groups whose calls the SIP side sets up.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::calls::finish;
use super::conditional::Tagged;
use super::extract::{JsonBody, Path};
use super::problem::Problem;
use crate::control::{Node, Precondition, Tag};
use crate::session::{GroupBody, Patch};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct GroupPath {
    /// The group's name, which its call has too.
    #[param(min_length = 1, max_length = 255, example = "fire-north")]
    group: String,
}

/// All groups, in the order of their names.
#[derive(Serialize, ToSchema)]
pub struct GroupList {
    groups: Vec<GroupBody>,
}

impl Tagged for GroupBody {
    fn tag(&self) -> Tag {
        Tag::of_group(self)
    }
}

/// List groups
#[utoipa::path(get, path = "/v1/groups", responses(
    (status = 200, description = "The groups", body = GroupList),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn list_groups(State(node): State<Arc<Node>>) -> Result<Json<GroupList>, Problem> {
    Ok(Json(GroupList {
        groups: node.groups.list().await?,
    }))
}

/// Show a group
#[utoipa::path(get, path = "/v1/groups/{group}", params(GroupPath), responses(
    (status = 200, description = "The group, with an `ETag`", body = GroupBody),
    (status = 304, description = "`If-None-Match` names its tag"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show_group(
    State(node): State<Arc<Node>>,
    Path(GroupPath { group }): Path<GroupPath>,
    condition: Precondition,
) -> Result<Response, Problem> {
    node.groups.show(&group).await?.answer_to_get(&condition)
}

/// Create or replace a group
///
/// During its call, a new member is invited, and one who has been removed gets a BYE.
#[utoipa::path(put, path = "/v1/groups/{group}", params(GroupPath), request_body = GroupBody, responses(
    (status = 200, description = "Updated", body = GroupBody),
    (status = 201, description = "Created", body = GroupBody),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn put_group(
    State(node): State<Arc<Node>>,
    Path(GroupPath { group }): Path<GroupPath>,
    condition: Precondition,
    JsonBody(body): JsonBody<GroupBody>,
) -> Result<Response, Problem> {
    let put = finish(async move { node.groups.put(&group, body, &condition).await }).await?;
    Ok(GroupBody::answer_to_put(put))
}

/// Change some keys of a group
///
/// `members` is a list, so naming it replaces them all.
#[utoipa::path(patch, path = "/v1/groups/{group}", params(GroupPath),
    request_body(content = Patch, content_type = "application/merge-patch+json"),
    responses(
        (status = 200, description = "Updated", body = GroupBody),
        (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
    ),
)]
pub async fn patch_group(
    State(node): State<Arc<Node>>,
    Path(GroupPath { group }): Path<GroupPath>,
    condition: Precondition,
    JsonBody(patch): JsonBody<Patch>,
) -> Result<Response, Problem> {
    let shown = finish(async move { node.groups.patch(&group, &patch, &condition).await }).await?;
    Ok(shown.answer(StatusCode::OK))
}

/// Delete a group, and end its call
#[utoipa::path(delete, path = "/v1/groups/{group}", params(GroupPath), responses(
    (status = 204, description = "Deleted"),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn delete_group(
    State(node): State<Arc<Node>>,
    Path(GroupPath { group }): Path<GroupPath>,
    condition: Precondition,
) -> Result<StatusCode, Problem> {
    finish(async move { node.groups.delete(&group, &condition).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}
