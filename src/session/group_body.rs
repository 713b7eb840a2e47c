//! A group as JSON and TOML have it.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::skip_serializing_none;
use utoipa::ToSchema;

use super::patch::{from_keys, keys_of};
use super::{CallBody, by_name, uri};
use crate::floor::{CallType, OnPartnerLoss, Timers};

/// An MCPTT group, whose calls the SIP side sets up. The keys from `call_type` on are those of its call.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a group: an object with its keys")]
#[schema(as = Group)]
pub struct GroupBody {
    /// Its name in the API, and that of its call. In a request it must match the path.
    #[schema(min_length = 1, max_length = 255)]
    pub id: Option<Arc<str>>,
    /// The MCPTT group ID.
    #[schema(min_length = 1, max_length = 255)]
    pub uri: String,
    pub kind: Option<GroupKind>,
    /// Each is an MCPTT ID, or an object with `user`, `required` and a participant's keys.
    pub members: Option<Vec<Value>>,
    /// The partners that may take the group into a temporary group, or join it.
    pub partners: Option<Vec<Arc<str>>>,
    /// The partner's temporary group that it is part of. Each call invites that first.
    #[serde(default, deserialize_with = "by_name")]
    pub regrouped: Option<RegroupedBody>,
    /// The partner's group that it takes part in, as one ordinary client.
    #[serde(default, deserialize_with = "by_name")]
    pub join: Option<JoinBody>,

    // The rest are the policy keys of `CallBody`. Serde cannot flatten them in and still refuse unknown keys.
    pub call_type: Option<CallType>,
    pub broadcast: Option<bool>,
    pub temporary_group: Option<bool>,
    pub audio_cut_in: Option<bool>,
    pub default_type: Option<String>,
    #[schema(maximum = 255)]
    pub preempt_priority: Option<u8>,
    pub dual_floor: Option<bool>,
    #[schema(minimum = 1, maximum = 32)]
    pub max_talkers: Option<u8>,
    #[schema(maximum = 2000)]
    pub max_queue: Option<u16>,
    #[serde(default, deserialize_with = "by_name")]
    pub timers: Option<Timers>,
    pub on_partner_loss: Option<OnPartnerLoss>,
    #[schema(minimum = 10, maximum = 86_400_000)]
    pub partner_timeout_ms: Option<u32>,
    #[schema(maximum = 4_294_967_295u32)]
    pub idle_seconds: Option<u32>,
}

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    ToSchema,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum GroupKind {
    /// Whoever starts a call invites all the members.
    #[default]
    Prearranged,
    /// Members join, and nobody is invited.
    Chat,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with partner and uri")]
#[schema(as = Regrouped)]
pub struct RegroupedBody {
    pub partner: Arc<str>,
    pub uri: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(
    deny_unknown_fields,
    expecting = "an object with partner, uri and user"
)]
#[schema(as = Join)]
pub struct JoinBody {
    pub partner: Arc<str>,
    pub uri: String,
    /// The MCPTT ID that the partner has given us.
    pub user: String,
}

impl GroupBody {
    pub(super) fn call_keys(&self) -> CallBody {
        CallBody {
            group: Some(self.uri.clone()),
            call_type: self.call_type,
            broadcast: self.broadcast,
            temporary_group: self.temporary_group,
            audio_cut_in: self.audio_cut_in,
            default_type: self.default_type.clone(),
            preempt_priority: self.preempt_priority,
            dual_floor: self.dual_floor,
            max_talkers: self.max_talkers,
            max_queue: self.max_queue,
            timers: self.timers,
            on_partner_loss: self.on_partner_loss,
            partner_timeout_ms: self.partner_timeout_ms,
            idle_seconds: self.idle_seconds,
            ..CallBody::default()
        }
    }

    pub fn members(&self) -> &[Value] {
        self.members.as_deref().unwrap_or_default()
    }

    /// This group with whatever differs between two versions of its table. All else stays as the API has left it.
    #[must_use]
    pub fn with_edit(&self, before: &Self, after: &Self) -> Self {
        let (old, new, mut keys) = (keys_of(before), keys_of(after), keys_of(self));
        for key in old.keys().chain(new.keys()) {
            match new.get(key) {
                value if value == old.get(key) => {}
                Some(value) => _ = keys.insert(key.clone(), value.clone()),
                None => _ = keys.remove(key),
            }
        }
        let by_user = |group: &Self| -> HashMap<String, Value> {
            group
                .members()
                .iter()
                .map(|member| (user_of(member), member.clone()))
                .collect()
        };
        let (old, new, running) = (by_user(before), by_user(after), by_user(self));
        let mut members = Vec::new();
        for member in self.members() {
            let user = user_of(member);
            if old.get(&user) == new.get(&user) {
                members.push(member.clone());
            } else {
                members.extend(new.get(&user).cloned());
            }
        }
        for member in after.members() {
            let user = user_of(member);
            if !old.contains_key(&user) && !running.contains_key(&user) {
                members.push(member.clone());
            }
        }
        let edited = from_keys(&keys).unwrap_or_else(|_| after.clone());
        Self {
            members: Some(members),
            ..edited
        }
    }
}

fn user_of(member: &Value) -> String {
    uri::comparable(
        member
            .as_str()
            .or(member["user"].as_str())
            .unwrap_or_default(),
    )
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json, to_value};

    use super::*;

    #[test]
    fn an_edit_brings_no_removed_member_back_and_ejects_no_added_one() {
        let [before, after, running] = [
            json!({"uri": "sip:g@a", "max_queue": 1, "members": ["sip:stolen@a", "sip:gone@a", "sip:bob@a"]}),
            json!({"uri": "sip:g@a", "members": [{"user": "sip:stolen@a", "required": true}, {"user": "sip:bob@a", "privacy": true}, "sip:new@a"]}),
            json!({"uri": "sip:g@a", "max_queue": 1, "kind": "chat", "members": ["sip:gone@a", "sip:bob@a", "sip:added@a"]}),
        ]
        .map(|group| from_value::<GroupBody>(group).unwrap());
        assert_eq!(
            to_value(running.with_edit(&before, &after)).unwrap(),
            json!({"uri": "sip:g@a", "kind": "chat", "members": [{"user": "sip:bob@a", "privacy": true}, "sip:added@a", "sip:new@a"]})
        );
    }
}
