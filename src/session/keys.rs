//! A leg's keys for SRTCP, and how one follows another.

use super::{Invalid, LegBody, LegKind, SrtcpBody};
use crate::wire::srtcp::MasterKey;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Keys {
    pub floor: Option<MasterKey>,
    /// It takes the place of `floor` when the peer first uses it.
    pub next: Option<MasterKey>,
    /// The MKI of the key whose place `floor` has taken in that way.
    pub replaced: Option<[u8; 4]>,
    /// For a bearer's general purpose subchannel.
    pub control: Option<MasterKey>,
}

impl Keys {
    /// The body may name any of the leg's `earlier` keys by its MKI alone.
    pub fn resolve(body: &LegBody, kind: LegKind, earlier: &Self) -> Result<Self, Invalid> {
        let resolve = |field, given: &Option<Box<SrtcpBody>>, known: &[&Option<MasterKey>]| {
            let Some(given) = given else { return Ok(None) };
            let known = known
                .iter()
                .copied()
                .flatten()
                .find(|key| given.mki() == Some(key.mki));
            match given.resolve(kind, known) {
                Ok(key) => Ok(Some(key)),
                Err(invalid) => Err(invalid.within(field)),
            }
        };
        let known = [&earlier.floor, &earlier.next];
        let mut next = resolve("srtcp_next", &body.srtcp_next, &known)?;
        // A body that was written before the peer changed over must not bring the old key back.
        let is_from_before = next.is_some()
            && next == earlier.floor
            && body.srtcp.as_ref().and_then(|key| key.mki()) == earlier.replaced;
        let floor = if is_from_before {
            next.clone()
        } else {
            resolve("srtcp", &body.srtcp, &known)?
        };
        if next == floor {
            next = None;
        }
        if let (Some(floor), Some(next)) = (&floor, &next) {
            let why = "must have another MKI than `srtcp`";
            Invalid::unless(floor.mki != next.mki, "srtcp_next", why)?;
        }
        Ok(Self {
            replaced: if floor == earlier.floor {
                earlier.replaced
            } else {
                None
            },
            floor,
            next,
            control: resolve("control_srtcp", &body.control_srtcp, &[&earlier.control])?,
        })
    }

    /// Lets the next key, if there is one, take the place of the present one.
    pub fn promote(&mut self) {
        if let Some(next) = self.next.take() {
            self.replaced = self.floor.replace(next).map(|old| old.mki);
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn key(n: u8) -> Value {
        json!({"master_key": hex::encode([n; 16]), "master_salt": "00".repeat(12), "mki": hex::encode([n; 4])})
    }

    fn named(n: u8) -> Value {
        json!({"mki": hex::encode([n; 4])})
    }

    fn after(earlier: &Keys, srtcp: Value, next: Value) -> Result<Keys, Invalid> {
        let body = from_value(json!({"srtcp": srtcp, "srtcp_next": next})).unwrap();
        Keys::resolve(&body, LegKind::Controller, earlier)
    }

    fn numbers(keys: Result<Keys, Invalid>) -> [Option<u8>; 2] {
        let Keys { floor, next, .. } = keys.unwrap();
        [floor, next].map(|key| Some(key?.key[0]))
    }

    #[test]
    fn the_next_key_can_be_named_and_a_repeated_body_does_not_undo_its_promotion() {
        let mut keys = after(&Keys::default(), key(1), key(2)).unwrap();
        assert_eq!(
            numbers(after(&keys, named(1), named(2))),
            [Some(1), Some(2)]
        );
        assert_eq!(numbers(after(&keys, named(2), named(2))), [Some(2), None]);
        keys.promote();
        assert_eq!(after(&keys, key(1), key(2)).unwrap(), keys);
        assert_eq!(after(&keys, named(1), named(2)).unwrap(), keys);
        assert_eq!(numbers(after(&keys, key(3), named(2))), [Some(3), Some(2)]);
        assert_eq!(numbers(after(&keys, key(1), Value::Null)), [Some(1), None]);
    }

    #[test]
    fn two_keys_cannot_share_an_mki() {
        let mut other = key(2);
        other["mki"] = key(1)["mki"].take();
        assert_eq!(
            after(&Keys::default(), key(1), other).unwrap_err().field,
            "srtcp_next"
        );
    }
}
