//! A SIP dialog in format version 1. It is part of its leg's record.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::call::CallTypeV1;
use super::form::{Stored, struct_form};
use crate::session::{Dialog, DialogEntry, SessionTimer};

struct_form! {
    #[skip_serializing_none]
    #[derive(Serialize, Deserialize)]
    DialogV1 for Dialog {
        call_id: String,
        local_uri: String,
        local_tag: String,
        remote_uri: String,
        remote_tag: String,
        target: String,
        routes: Vec<String>,
        local_sequence: u32,
        remote_sequence: Option<u32>,
        partner: Option<Arc<str>>,
        their_group: Option<String>,
        is_client: bool,
        awaits_merge: bool,
        call_type: CallTypeV1,
        allows_update: bool,
        timer: Option<SessionTimerV1>,
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    SessionTimerV1 for SessionTimer {
        seconds: u32,
        we_refresh: bool,
        refreshed: u64,
    }
}

struct_form! {
    #[derive(Serialize, Deserialize)]
    DialogEntryV1 for DialogEntry {
        call_id: String,
        local_tag: String,
        remote_tag: String,
        target: String,
    }
}
