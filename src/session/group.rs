//! A group as the SIP side works with it: what a group document says in TS 24.379.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::{Map, Value};

use super::patch::{from_keys, keys_of};
use super::{
    GroupBody, GroupKind, Invalid, LegBody, LegKind, LegSetup, Policy, Profiles, check_id, uri,
};

/// How long a member is waited for, unless it has `answer_timeout_ms`.
const ANSWER_TIMEOUT_MS: u32 = 30_000;
/// SIP decides these for a member's leg.
const NOT_FOR_A_MEMBER: [&str; 9] = [
    "floor",
    "media",
    "rtcp",
    "sdp",
    "sdp_type",
    "relay",
    "side",
    "upgrade",
    "floor_request",
];

#[derive(Debug, PartialEq)]
pub struct Group {
    pub id: Arc<str>,
    pub uri: String,
    pub kind: GroupKind,
    pub policy: Policy,
    pub partners: Vec<Arc<str>>,
    pub above: Option<Above>,
    /// By the comparable form of their MCPTT IDs.
    members: IndexMap<Box<str>, Member>,
}

#[derive(Debug, PartialEq)]
pub struct Member {
    pub leg: LegSetup,
    /// Whoever starts a call is not answered before this member has.
    pub is_required: bool,
}

/// The partner's group that ours is a part of.
#[derive(Debug, PartialEq)]
pub struct Above {
    pub partner: Arc<str>,
    pub uri: String,
    /// Our MCPTT ID there, if we take part as one client. Otherwise the group is regrouped.
    pub user: Option<String>,
}

impl Group {
    pub fn parse(body: &GroupBody, profiles: &Profiles) -> Result<Self, Invalid> {
        let id = body
            .id
            .clone()
            .ok_or_else(|| Invalid::new("id", "is required"))?;
        check_id(&id)?;
        uri::check("uri", &body.uri)?;
        let above = match (&body.regrouped, &body.join) {
            (None, None) => None,
            (Some(regrouped), None) => {
                uri::check("regrouped.uri", &regrouped.uri)?;
                Some(Above {
                    partner: regrouped.partner.clone(),
                    uri: regrouped.uri.clone(),
                    user: None,
                })
            }
            (None, Some(join)) => {
                uri::check("join.uri", &join.uri)?;
                uri::check("join.user", &join.user)?;
                Some(Above {
                    partner: join.partner.clone(),
                    uri: join.uri.clone(),
                    user: Some(join.user.clone()),
                })
            }
            (Some(_), Some(_)) => return Err(Invalid::new("join", "cannot go with `regrouped`")),
        };
        let (mut members, mut ids) = (IndexMap::new(), HashSet::new());
        for (index, entry) in body.members().iter().enumerate() {
            let in_its_field = |invalid: Invalid| invalid.within(format_args!("members[{index}]"));
            let member = Member::parse(entry, profiles).map_err(in_its_field)?;
            let has_own_id = ids.insert(member.leg.id().to_owned());
            if members
                .insert(uri::comparable(member.leg.user()).into(), member)
                .is_some()
                || !has_own_id
            {
                return Err(in_its_field(Invalid::new(
                    "",
                    "another member has this `user` or `id`",
                )));
            }
        }
        Ok(Self {
            id,
            uri: body.uri.clone(),
            kind: body.kind.unwrap_or_default(),
            policy: Policy::parse(&body.call_keys())?,
            partners: body.partners.clone().unwrap_or_default(),
            above,
            members,
        })
    }

    pub fn members(&self) -> impl ExactSizeIterator<Item = &Member> {
        self.members.values()
    }

    pub fn member(&self, user: &str) -> Option<&Member> {
        self.members.get(uri::comparable(user).as_str())
    }

    /// The partner's group that this one joins as a client, and our MCPTT ID there.
    pub fn join(&self) -> Option<(&Above, &str)> {
        let above = self.above.as_ref()?;
        Some((above, above.user.as_deref()?))
    }

    pub fn regrouped(&self) -> Option<&Above> {
        self.above.as_ref().filter(|above| above.user.is_none())
    }

    pub fn admits(&self, partner: &str) -> bool {
        let mut named = self
            .partners
            .iter()
            .chain(self.above.as_ref().map(|above| &above.partner));
        named.any(|named| **named == *partner)
    }
}

impl Member {
    fn parse(entry: &Value, profiles: &Profiles) -> Result<Self, Invalid> {
        let (mut body, is_required) = read_member(entry)?;
        let user = body
            .user
            .clone()
            .ok_or_else(|| Invalid::new("user", "is required"))?;
        uri::check(if entry.is_string() { "" } else { "user" }, &user)?;
        profiles.apply(&mut body, LegKind::Participant)?;
        body.id.get_or_insert(user);
        body.chained.get_or_insert(false);
        body.answer_timeout_ms.get_or_insert(ANSWER_TIMEOUT_MS);
        Ok(Self {
            leg: LegSetup::parse(&body, LegKind::Participant, None)?,
            is_required,
        })
    }
}

/// A member's leg, and whether it is required.
fn read_member(entry: &Value) -> Result<(LegBody, bool), Invalid> {
    let mut keys = match entry {
        Value::String(user) => {
            return Ok((
                LegBody {
                    user: Some(user.as_str().into()),
                    ..LegBody::default()
                },
                false,
            ));
        }
        Value::Object(keys) => keys.clone(),
        _ => {
            return Err(Invalid::new(
                "",
                "must be an MCPTT ID, or an object with `user`",
            ));
        }
    };
    let is_required = match keys.remove("required") {
        None | Some(Value::Null) => false,
        Some(Value::Bool(is_required)) => is_required,
        Some(_) => return Err(Invalid::new("required", "must be true or false")),
    };
    for key in NOT_FOR_A_MEMBER {
        let is_absent = keys.get(key).is_none_or(Value::is_null);
        Invalid::unless(
            is_absent,
            key,
            "cannot be given to a member: SIP decides it",
        )?;
    }
    Ok((from_keys(&keys)?, is_required))
}

/// Rewrites the leg of each member that has keys of its own.
pub fn edit_legs(group: &mut GroupBody, mut edit: impl FnMut(LegBody) -> LegBody) {
    for entry in group.members.iter_mut().flatten() {
        if entry.is_object()
            && let Ok((leg, is_required)) = read_member(entry)
        {
            let mut keys: Map<String, Value> = keys_of(&edit(leg));
            if is_required {
                keys.insert("required".into(), true.into());
            }
            *entry = keys.into();
        }
    }
}

/// The group with its members' SRTCP keys named by their MKIs alone.
pub fn without_secrets(mut group: GroupBody, known: &Group) -> GroupBody {
    edit_legs(&mut group, |leg| {
        match known.member(leg.user.as_deref().unwrap_or_default()) {
            Some(member) => leg.with_keys_of(&member.leg).without_secrets(),
            None => leg.without_secrets(),
        }
    });
    group
}

/// The group with the keys in full that it names by their MKIs alone, as an answer does.
pub fn with_secrets(mut group: GroupBody, earlier: &Group) -> GroupBody {
    edit_legs(&mut group, |leg| {
        let Some(member) = earlier.member(leg.user.as_deref().unwrap_or_default()) else {
            return leg;
        };
        let named = LegBody {
            id: leg.user.clone(),
            ..leg.clone()
        };
        match LegSetup::parse(&named, LegKind::Participant, Some(&member.leg)) {
            Ok(resolved) => leg.with_keys_of(&resolved),
            Err(_) => leg,
        }
    });
    group
}

impl LegBody {
    fn with_keys_of(self, setup: &LegSetup) -> Self {
        let full = setup.body();
        Self {
            srtcp: full.srtcp,
            srtcp_next: full.srtcp_next,
            ..self
        }
    }
}
