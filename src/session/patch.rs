//! Changing the keys that a request names, and no others (RFC 7396).

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::Invalid;

/// A JSON merge patch (RFC 7396): the keys to change, with `null` for those to take away.
#[derive(Debug, Deserialize, ToSchema)]
#[schema(value_type = Object)]
pub struct Patch(Map<String, Value>);

impl Patch {
    pub fn names(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    /// The result is read like any body, so a wrong key or value gets the same error.
    pub fn apply<T: Serialize + DeserializeOwned>(&self, target: &T) -> Result<T, Invalid> {
        let mut keys = keys_of(target);
        merge(&mut keys, &self.0);
        from_keys(&keys)
    }
}

fn merge(target: &mut Map<String, Value>, patch: &Map<String, Value>) {
    // These say what one SDP is, so they do not outlast it.
    if patch.contains_key("sdp") || patch.contains_key("sdp_type") {
        target.remove("upgrade");
        target.remove("sdp_type");
    }
    if patch.get("sdp_type").is_some_and(|kind| kind == "rollback") {
        target.remove("sdp");
    }
    for (key, value) in patch {
        match value {
            Value::Null => _ = target.remove(key),
            Value::Object(inner) => {
                let mut merged = match target.remove(key) {
                    Some(Value::Object(earlier)) => earlier,
                    _ => Map::new(),
                };
                merge(&mut merged, inner);
                target.insert(key.clone(), merged.into());
            }
            _ => _ = target.insert(key.clone(), value.clone()),
        }
    }
}

pub(super) fn keys_of(value: &impl Serialize) -> Map<String, Value> {
    match serde_json::to_value(value) {
        Ok(Value::Object(keys)) => keys,
        _ => Map::new(),
    }
}

pub(super) fn from_keys<T: DeserializeOwned>(keys: &Map<String, Value>) -> Result<T, Invalid> {
    let text = Zeroizing::new(serde_json::to_vec(keys).unwrap_or_default());
    Invalid::read_json(&text).map_err(|(invalid, _)| invalid)
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn an_upgrade_belongs_to_one_offer() {
        let target = json!({"controller": {"sdp": "a", "sdp_type": "offer", "upgrade": true}});
        let patch: Patch = from_value(json!({"controller": {"sdp": "b"}})).unwrap();
        assert_eq!(
            patch.apply(&target).unwrap(),
            json!({"controller": {"sdp": "b"}})
        );
    }

    #[test]
    fn objects_merge_lists_are_replaced_and_null_takes_away() {
        let target = json!({"a": 1, "b": {"c": 2, "d": 3}, "e": [1, 2], "f": 4});
        let patch: Patch =
            from_value(json!({"a": null, "b": {"c": null, "g": 5}, "e": [3], "f": {"h": null}}))
                .unwrap();
        assert_eq!(
            patch.apply(&target).unwrap(),
            json!({"b": {"d": 3, "g": 5}, "e": [3], "f": {}})
        );
    }
}
