//! Text, read as the configuration and as each of the API's bodies that describes a call or a leg.

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::assert_printable;
use crate::config::Config;
use crate::session::{CallBody, Invalid, LegBody, LegKind, LegSetup, text};

pub fn run(bytes: &[u8]) -> bool {
    let config = Config::default();
    let call = read_body(bytes, |call: &CallBody| {
        config.check_call(call)?;
        call.legs()
            .try_for_each(|(_, kind, leg)| check_keeping(leg, kind))
    });
    let leg = read_body(bytes, |leg: &LegBody| {
        let kind = if leg.id.is_some() {
            LegKind::Participant
        } else {
            LegKind::Controller
        };
        config.check_leg(leg, kind)?;
        check_keeping(leg, kind)
    });
    read_configuration(bytes) || call || leg
}

fn read_configuration(bytes: &[u8]) -> bool {
    let Ok(source) = text::decode(bytes).inspect_err(|why| assert_printable(why)) else {
        return false;
    };
    let outcome = Config::parse(&source, None);
    if let Err((line, invalid)) = &outcome {
        assert!(
            line.is_none_or(|line| (1..=source.split(['\r', '\n']).count()).contains(&line)),
            "line {line:?}"
        );
        assert_printable(&invalid.to_string());
    }
    outcome.is_ok()
}

/// A body that is accepted reads alike when the API gives it back.
fn read_body<T: DeserializeOwned + Serialize + PartialEq + Debug>(
    bytes: &[u8],
    check: impl Fn(&T) -> Result<(), Invalid>,
) -> bool {
    let outcome = Invalid::read_json(bytes)
        .map_err(|(invalid, _)| invalid)
        .and_then(|body: T| {
            check(&body)?;
            assert_eq!(
                Invalid::read_json(&serde_json::to_vec(&body).expect("JSON")),
                Ok(body)
            );
            Ok(())
        });
    outcome
        .inspect_err(|invalid| assert_printable(&invalid.to_string()))
        .is_ok()
}

/// A leg's set-up gives a body that sets the same leg up.
fn check_keeping(leg: &LegBody, kind: LegKind) -> Result<(), Invalid> {
    let setup = LegSetup::parse(leg, kind, None)?;
    let again = LegSetup::from_stored(&setup.body(), kind);
    assert_eq!(again.as_ref(), Ok(&setup));
    assert_eq!(setup.addresses(), leg.addresses().in_full());
    Ok(())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let participant = json!({
        "id": "a", "user": "sip:a", "floor": "127.0.0.1:6000", "media": "127.0.0.1:6002", "rtcp": "127.0.0.1:6003",
        "relay": {"floor": "127.0.0.1:2002", "media": "127.0.0.1:2000"}, "latch": true, "max_priority": 7,
        "type": "medic", "hears": "both", "field_ids": "early", "track_info_length": "short", "omit_fields": [13],
        "srtcp": {"master_key": "01".repeat(16), "master_salt": "02".repeat(12), "mki": "03030303"},
    });
    let call = json!({
        "id": "c", "group": "sip:g", "max_talkers": 2, "timers": {"t1_ms": 100}, "on_partner_loss": "split",
        "controller": {
            "floor": "127.0.0.1:5000", "partner": "b",
            "srtcp": {"key": "04".repeat(16), "key_id": "05050505", "rand": "06", "cs_id": 6},
        },
        "participants": [participant], "bearer": {"media": "127.0.0.1:7000"},
    });
    let standing = toml::to_string(&json!({"call": [call]})).expect("TOML");
    let node = "[http]\nlisten = '127.0.0.1:1'\nhosts = ['a']\n[local]\naddress = '::1'\nports = '2-9'\n\
        allow = ['::1/128']\ndscp = 1\n[partner]\nadvertise = '127.0.0.2'\n[log]\nlevel = 'info'\n[limits]\ncalls = 1\n";
    let wide = "\u{FEFF}{\"sdp\": \"k=x\"}"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    vec![
        call.to_string().into(),
        participant.to_string().into(),
        standing.into(),
        node.into(),
        wide,
    ]
}
