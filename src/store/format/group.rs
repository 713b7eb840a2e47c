//! A group's record in format version 1.

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::GroupRecord;
use super::form::Stored;
use crate::session::GroupBody;

/// A group is stored as the API takes it. That form is released too, so it always reads back.
#[skip_serializing_none]
#[derive(Serialize, Deserialize)]
pub struct GroupRecordV1 {
    group: GroupBody,
    table: Option<GroupBody>,
}

impl Stored for GroupRecord {
    type Form = GroupRecordV1;

    fn to_form(&self) -> GroupRecordV1 {
        GroupRecordV1 {
            group: self.group.clone(),
            table: self.table.clone(),
        }
    }

    fn from_form(GroupRecordV1 { group, table }: GroupRecordV1) -> Self {
        Self { group, table }
    }
}
