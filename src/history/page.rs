//! What the API answers to a search.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::event::Event;
use super::record::{Record, is_false};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = HistoryPage)]
pub struct Page {
    /// On the first page, those that have not ended: the latest 10,000 at most.
    pub ongoing: Vec<Record>,
    /// The latest to end first.
    pub records: Vec<Record>,
    /// How many torn or damaged lines were passed over.
    pub unreadable: u64,
    /// The `after` of the next page, if there is more to search. A page can be empty and still have one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = HistoryEventPage)]
pub struct EventPage {
    /// The latest to be written first.
    pub events: Vec<Event>,
    /// How many torn or damaged lines were passed over.
    pub unreadable: u64,
    /// The `after` of the next page, if there is more to search.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
    /// This node is the standby of a pair, so the other has what happens now.
    #[serde(default, skip_serializing_if = "is_false")]
    pub standing_by: bool,
}
