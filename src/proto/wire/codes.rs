//! The numbers inside messages, by the standard's names (TS 24.380 8.2.3).

#![expect(
    missing_docs,
    reason = "each constant has the name that the standard gives it"
)]

/// Field IDs.
pub mod id {
    pub const FLOOR_PRIORITY: u8 = 0;
    pub const DURATION: u8 = 1;
    pub const REJECT_CAUSE: u8 = 2;
    pub const QUEUE_INFO: u8 = 3;
    pub const GRANTED_PARTYS_IDENTITY: u8 = 4;
    pub const PERMISSION_TO_REQUEST: u8 = 5;
    pub const USER_ID: u8 = 6;
    pub const QUEUE_SIZE: u8 = 7;
    pub const SEQUENCE_NUMBER: u8 = 8;
    pub const QUEUED_USER_ID: u8 = 9;
    pub const SOURCE: u8 = 10;
    pub const TRACK_INFO: u8 = 11;
    pub const MESSAGE_TYPE: u8 = 12;
    pub const FLOOR_INDICATOR: u8 = 13;
    pub const SSRC: u8 = 14;
    pub const GRANTED_USERS: u8 = 15;
    pub const SSRCS: u8 = 16;
    pub const FUNCTIONAL_ALIAS: u8 = 17;
    pub const FUNCTIONAL_ALIASES: u8 = 18;
    pub const LOCATION: u8 = 19;
    pub const LOCATIONS: u8 = 20;
    pub const QUEUED_REQUESTS_PURPOSE: u8 = 21;
    pub const QUEUED_USERS: u8 = 22;
    pub const QUEUED_REQUESTS_RESULT: u8 = 23;
    pub const MEDIA_FLOW: u8 = 24;
    pub const REVOKE_USER_ID: u8 = 25;

    /// IDs from here on have a two-octet length.
    pub const FIRST_LONG: u8 = 192;

    /// What the first Rel-13 versions called fields 0 to 13.
    const EARLY: [u8; 14] = [
        102, 103, 104, 105, 106, 108, 109, 110, 111, 112, 113, 114, 115, 116,
    ];

    /// Today's ID for an early one. Any other ID is returned as it is.
    pub fn current(id: u8) -> u8 {
        EARLY
            .iter()
            .position(|&early| early == id)
            .map_or(id, |index| index as u8)
    }

    /// The early ID of a field that had one. Any other ID is returned as it is.
    pub fn early(id: u8) -> u8 {
        EARLY.get(usize::from(id)).copied().unwrap_or(id)
    }
}

/// Bits of the Floor Indicator.
pub mod indicator {
    pub const NORMAL: u16 = 0x8000;
    pub const BROADCAST: u16 = 0x4000;
    pub const SYSTEM: u16 = 0x2000;
    pub const EMERGENCY: u16 = 0x1000;
    pub const IMMINENT_PERIL: u16 = 0x0800;
    pub const QUEUEING: u16 = 0x0400;
    pub const DUAL_FLOOR: u16 = 0x0200;
    pub const TEMPORARY_GROUP: u16 = 0x0100;
    pub const MULTI_TALKER: u16 = 0x0080;

    /// The bits that say what sort of call this is, as against how its floor is shared.
    pub const CALL_TYPE: u16 =
        NORMAL | BROADCAST | SYSTEM | EMERGENCY | IMMINENT_PERIL | TEMPORARY_GROUP;

    /// A call of any other type is not normal too, and an emergency is more than an imminent peril.
    pub fn coherent(bits: u16) -> u16 {
        let not_normal = if bits & (BROADCAST | SYSTEM | EMERGENCY | IMMINENT_PERIL) != 0 {
            NORMAL
        } else {
            0
        };
        let no_peril = if bits & EMERGENCY != 0 {
            IMMINENT_PERIL
        } else {
            0
        };
        bits & !(not_normal | no_peril)
    }
}

/// The cause in a Floor Deny or a Floor Revoke when no other fits.
pub const OTHER_REASON: u16 = 255;

/// Causes in a Floor Deny.
pub mod deny {
    pub const ANOTHER_HAS_PERMISSION: u16 = 1;
    pub const INTERNAL_ERROR: u16 = 2;
    pub const ONLY_ONE_PARTICIPANT: u16 = 3;
    pub const RETRY_AFTER: u16 = 4;
    pub const RECEIVE_ONLY: u16 = 5;
    pub const NO_RESOURCES: u16 = 6;
    pub const QUEUE_FULL: u16 = 7;

    pub const NAMES: &[(u16, &str)] = &[
        (ANOTHER_HAS_PERMISSION, "another_has_permission"),
        (INTERNAL_ERROR, "internal_error"),
        (ONLY_ONE_PARTICIPANT, "only_one_participant"),
        (RETRY_AFTER, "retry_after"),
        (RECEIVE_ONLY, "receive_only"),
        (NO_RESOURCES, "no_resources"),
        (QUEUE_FULL, "queue_full"),
    ];
}

/// Causes in a Floor Revoke.
pub mod revoke {
    pub const ONLY_ONE_CLIENT: u16 = 1;
    pub const BURST_TOO_LONG: u16 = 2;
    pub const NO_PERMISSION: u16 = 3;
    pub const PRE_EMPTED: u16 = 4;
    pub const NO_RESOURCES: u16 = 6;
    pub const BY_ANOTHER_CLIENT: u16 = 7;

    pub const NAMES: &[(u16, &str)] = &[
        (ONLY_ONE_CLIENT, "only_one_client"),
        (BURST_TOO_LONG, "burst_too_long"),
        (NO_PERMISSION, "no_permission"),
        (PRE_EMPTED, "pre_empted"),
        (NO_RESOURCES, "no_resources"),
        (BY_ANOTHER_CLIENT, "by_another_client"),
    ];
}

/// The name of a cause in [`deny::NAMES`] or [`revoke::NAMES`], else `other`.
pub fn cause_name(names: &[(u16, &'static str)], cause: u16) -> &'static str {
    names
        .iter()
        .find(|(known, _)| *known == cause)
        .map_or("other", |(_, name)| name)
}

/// Values of the Source field.
pub mod source {
    pub const CONTROLLING: u16 = 2;
    pub const NON_CONTROLLING: u16 = 3;
}

/// Queue positions that are no place in the queue.
pub mod position {
    pub const NOT_QUEUED: u8 = 254;
    pub const WITHHELD: u8 = 255;
}

/// Purposes and results in a Queued Floor Requests message.
pub mod cancel {
    pub const REQUEST: u16 = 0;
    pub const RESULT: u16 = 1;
    pub const NOTIFICATION: u16 = 2;

    pub const REMOVED: u16 = 0;
    pub const NOT_AUTHORISED: u16 = 1;
    pub const QUEUE_EMPTY: u16 = 2;
    pub const NONE_WAS_QUEUED: u16 = 3;
    pub const SOME_WERE_NOT_QUEUED: u16 = 5;
}
