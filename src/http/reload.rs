//! The route that says what a reload would change.

use std::fmt;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use super::calls::finish;
use super::extract::LargeJsonBody;
use super::problem::Problem;
use crate::control::{Node, PlannedChange};
use crate::session::{ByName, CallBody, MAX_PARTICIPANTS};

/// The most calls and legs together. An empty one needs a hundred times more memory than text.
const MAX_TABLES: usize = 2 * MAX_PARTICIPANTS;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct StandingCalls {
    /// All the `[[call]]` tables of a configuration, with their profiles and key files filled in.
    #[serde(default, deserialize_with = "calls")]
    #[schema(nullable)]
    pub calls: Vec<CallBody>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Preview {
    /// The calls that would not stay as they are.
    pub calls: Vec<PlannedChange>,
}

/// Show what a reload would change
///
/// It changes nothing. `mcptt-relay check --target` uses it.
#[utoipa::path(post, path = "/v1/reload-preview", request_body = StandingCalls, responses(
    (status = 200, description = "What would change", body = Preview),
    (status = "default", description = "Refused", body = Problem, content_type = "application/problem+json"),
))]
pub async fn preview(
    State(node): State<Arc<Node>>,
    LargeJsonBody(wanted): LargeJsonBody<StandingCalls>,
) -> Result<Json<Preview>, Problem> {
    let calls = finish(async move { node.service.preview(&wanted.calls).await }).await?;
    Ok(Json(Preview { calls }))
}

fn calls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<CallBody>, D::Error> {
    struct Calls;

    impl<'de> Visitor<'de> for Calls {
        type Value = Vec<CallBody>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list of calls")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
            let (mut calls, mut tables) = (Vec::new(), 0);
            while let Some(ByName::<CallBody>(call)) = list.next_element()? {
                tables += 1 + call.participants.len();
                if tables > MAX_TABLES {
                    return Err(de::Error::custom(format_args!(
                        "there are more than {MAX_TABLES} calls and legs"
                    )));
                }
                calls.push(call);
            }
            Ok(calls)
        }
    }

    deserializer.deserialize_seq(Calls)
}
