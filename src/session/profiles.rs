//! Keys for legs, kept under a name.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{ByName, CallBody, Invalid, LegBody, LegKind, Side};
use crate::wire::codes::id;

const MAX_NAME: usize = 64;

/// Those of the configuration. One with the name of a built-in profile takes its place.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "BTreeMap<String, ByName<LegBody>>")]
pub struct Profiles(BTreeMap<String, LegBody>);

impl From<BTreeMap<String, ByName<LegBody>>> for Profiles {
    fn from(tables: BTreeMap<String, ByName<LegBody>>) -> Self {
        Self(
            tables
                .into_iter()
                .map(|(name, ByName(keys))| (name, keys))
                .collect(),
        )
    }
}

fn built_in() -> [(&'static str, LegBody); 3] {
    let keeps_one_state = LegBody {
        aggregate: Some(true),
        ..LegBody::default()
    };
    [
        (
            "mcop",
            LegBody {
                omit_fields: Some([id::LOCATION].into()),
                ..LegBody::default()
            },
        ),
        (
            "psc-ns3",
            LegBody {
                floor_ssrc: Some(1),
                single_ssrc: Some(true),
                ..keeps_one_state.clone()
            },
        ),
        ("vectorcore", keeps_one_state),
    ]
}

impl Profiles {
    pub fn check(&self) -> Result<(), Invalid> {
        self.0.iter().try_for_each(|(name, keys)| {
            Invalid::unless_text("", Some(name), MAX_NAME)
                .and(check(keys))
                .map_err(|invalid| invalid.within(name))
        })
    }

    pub fn apply_to_call(&self, call: &mut CallBody) -> Result<(), Invalid> {
        self.apply_to_new_in_call(call, &CallBody::default())
    }

    /// The same, except for a controller or a bearer that had its profile `earlier`, and has taken its keys.
    pub fn apply_to_new_in_call(
        &self,
        call: &mut CallBody,
        earlier: &CallBody,
    ) -> Result<(), Invalid> {
        for (leg, earlier, kind, field) in [
            (
                &mut call.controller,
                &earlier.controller,
                LegKind::Controller,
                "controller",
            ),
            (&mut call.bearer, &earlier.bearer, LegKind::Bearer, "bearer"),
        ] {
            if let Some(leg) = leg
                && earlier
                    .as_ref()
                    .is_none_or(|earlier| earlier.profile != leg.profile)
            {
                self.apply(leg, kind)
                    .map_err(|invalid| invalid.within(field))?;
            }
        }
        call.participants
            .iter_mut()
            .enumerate()
            .try_for_each(|(n, leg)| {
                self.apply(leg, LegKind::Participant)
                    .map_err(|invalid| invalid.within(format_args!("participants[{n}]")))
            })
    }

    /// Gives a leg the keys of its profile that it lacks.
    pub fn apply(&self, leg: &mut LegBody, kind: LegKind) -> Result<(), Invalid> {
        let Some(name) = leg.profile.clone() else {
            return Ok(());
        };
        let built_in = built_in();
        let own = self.0.iter().map(|(name, keys)| (name.as_str(), keys));
        let known = own.chain(built_in.iter().map(|(name, keys)| (*name, keys)));
        let candidates = known
            .clone()
            .filter(|(known, _)| known.eq_ignore_ascii_case(&name));
        let Some((_, keys)) = candidates.min_by_key(|(known, _)| **known != *name) else {
            let mut names: Vec<&str> = known.map(|(name, _)| name).collect();
            names.sort_unstable();
            names.dedup();
            return Err(Invalid::new(
                "profile",
                format_args!("there is no {name:?}, only {}", names.join(", ")),
            ));
        };
        fill_in(leg, kind, keys);
        Ok(())
    }
}

fn check(keys: &LegBody) -> Result<(), Invalid> {
    let mut shareable = LegBody::default();
    [LegKind::Participant, LegKind::Controller]
        .into_iter()
        .for_each(|kind| fill_in(&mut shareable, kind, keys));
    let [all, shareable] =
        [keys, &shareable].map(|keys| serde_json::to_value(keys).unwrap_or_default());
    match all
        .as_object()
        .into_iter()
        .flatten()
        .find(|(key, _)| shareable.get(key).is_none())
    {
        Some((key, _)) => Err(Invalid::new(
            key,
            "belongs to one leg, and cannot be in a profile",
        )),
        None => keys.check_options(LegKind::Participant),
    }
}

/// A profile may describe a product in several parts, so keys for another kind of leg are passed over.
fn fill_in(leg: &mut LegBody, kind: LegKind, profile: &LegBody) {
    macro_rules! take {
        ($($key:ident),+) => {{ $(leg.$key = leg.$key.take().or(profile.$key.clone());)+ }};
    }
    take!(
        keepalive_ms,
        floor_ssrc,
        track_info_length,
        field_ids,
        omit_fields
    );
    match kind {
        LegKind::Bearer => {}
        LegKind::Controller => take!(
            latch,
            partner,
            strict,
            single_ssrc,
            send_user_id,
            priority_ceiling,
            aggregate,
            heartbeat_ms
        ),
        LegKind::Participant => {
            take!(
                latch,
                queueing,
                max_priority,
                participant_type,
                privacy,
                receive_only,
                dispatcher
            );
            take!(send_back, chained, hears, on_bearer, answer_timeout_ms);
            if leg.side == Some(Side::Partner) {
                take!(partner, heartbeat_ms);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json, to_value};

    use super::*;

    fn applied(profiles: Value, kind: LegKind, leg: Value) -> Result<Value, String> {
        let (profiles, mut leg): (Profiles, LegBody) =
            (from_value(profiles).unwrap(), from_value(leg).unwrap());
        profiles
            .check()
            .and_then(|()| profiles.apply(&mut leg, kind))
            .map_err(|invalid| invalid.to_string())?;
        leg.profile = None;
        Ok(to_value(leg).unwrap())
    }

    #[test]
    fn a_leg_takes_the_keys_that_it_lacks_and_that_its_kind_can_have() {
        let acme =
            json!({"acme": {"aggregate": true, "queueing": true, "floor_ssrc": 7, "latch": true}});
        let leg = json!({"profile": "acme", "floor_ssrc": 8, "latch": false});
        let as_a = |kind| applied(acme.clone(), kind, leg.clone()).unwrap();
        assert_eq!(
            as_a(LegKind::Controller),
            json!({"aggregate": true, "floor_ssrc": 8, "latch": false})
        );
        assert_eq!(
            as_a(LegKind::Participant),
            json!({"queueing": true, "floor_ssrc": 8, "latch": false})
        );
    }

    #[test]
    fn built_in_profiles_are_found_in_any_case_and_give_way_to_the_configurations() {
        let of = |profiles, name| {
            applied(profiles, LegKind::Controller, json!({"profile": name})).unwrap()
        };
        assert_eq!(of(json!({}), "VectorCore"), json!({"aggregate": true}));
        assert_eq!(
            of(json!({}), "psc-ns3"),
            json!({"aggregate": true, "floor_ssrc": 1, "single_ssrc": true})
        );
        assert_eq!(of(json!({}), "mcop"), json!({"omit_fields": [19]}));
        assert_eq!(
            of(json!({"mcop": {"floor_ssrc": 2}}), "mcop"),
            json!({"floor_ssrc": 2})
        );
    }

    #[test]
    fn an_unknown_name_lists_the_known_ones_and_a_profile_has_no_address_or_key() {
        let error =
            |profiles| applied(profiles, LegKind::Controller, json!({"profile": "x"})).unwrap_err();
        assert_eq!(
            error(json!({"acme": {}})),
            "profile: there is no \"x\", only acme, mcop, psc-ns3, vectorcore"
        );
        assert!(
            error(json!({"x": {"floor": "127.0.0.1:1"}}))
                .starts_with("x.floor: belongs to one leg")
        );
        assert!(
            error(json!({"x": {"srtcp": {"master_key": "00"}}}))
                .starts_with("x.srtcp: belongs to one leg")
        );
        assert!(error(json!({"x": {"heartbeat_ms": 0}})).starts_with("x.heartbeat_ms: "));
    }
}
