//! Entity tags and preconditions (RFC 9110 8.8.3, 13), so that no change undoes another unseen.

use std::fmt;

use serde::Serialize;
use sha2::{Digest, Sha256};

use super::error::Error;
use crate::session::{CallBody, GroupBody, LegBody};

/// Names one state of a call's or a participant's set-up. It is made of what the API shows, so it is
/// the same after a restart and on a standby, and says nothing of a key.
#[derive(Clone, Debug, PartialEq)]
pub struct Tag(String);

impl Tag {
    /// Who talks or waits is no part of the set-up, and neither is the role.
    pub fn of_call(call: &CallBody) -> Self {
        Self::of(&(
            call.own_keys(),
            &call.controller,
            &call.bearer,
            &call.participants,
        ))
    }

    pub fn of_leg(leg: &LegBody) -> Self {
        Self::of(leg)
    }

    pub fn of_group(group: &GroupBody) -> Self {
        Self::of(group)
    }

    /// For a call that exists and cannot be shown. No client has been given it.
    pub fn unknown() -> Self {
        Self(String::new())
    }

    fn of(shown: &impl Serialize) -> Self {
        let digest = Sha256::digest(serde_json::to_vec(shown).unwrap_or_default());
        Self(hex::encode(&digest[..12]))
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0)
    }
}

/// The values of a request's `If-Match` and `If-None-Match`. Each is `*` or a list of tags.
#[derive(Clone, Debug, Default)]
pub struct Precondition {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
}

impl Precondition {
    /// `current` gives the tag of what the request is about, if that exists.
    pub fn check(&self, current: impl FnOnce() -> Option<Tag>) -> Result<(), Error> {
        if self.if_match.is_none() && self.if_none_match.is_none() {
            return Ok(());
        }
        let current = current();
        self.check_if_match(current.as_ref())?;
        if current.is_some_and(|tag| self.excludes(&tag)) {
            return Err(Error::PreconditionFailed(
                "If-None-Match: it exists already",
            ));
        }
        Ok(())
    }

    pub fn check_if_match(&self, current: Option<&Tag>) -> Result<(), Error> {
        match (&self.if_match, current) {
            (Some(_), None) => Err(Error::PreconditionFailed("If-Match: it does not exist")),
            (Some(list), Some(tag)) if !names(list, tag) => Err(Error::PreconditionFailed(
                "If-Match: it has changed since, or the tag lacks its quotes; read it again",
            )),
            _ => Ok(()),
        }
    }

    /// Whether `If-None-Match` names this tag. Unlike in `If-Match`, a weak one counts.
    pub fn excludes(&self, current: &Tag) -> bool {
        let list = self.if_none_match.as_ref();
        list.is_some_and(|list| names(&list.replace("W/\"", "\""), current))
    }
}

fn names(list: &str, tag: &Tag) -> bool {
    let quoted = tag.to_string();
    list.split(',')
        .map(str::trim)
        .any(|named| named == "*" || named == quoted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn if_match_compares_strongly_and_if_none_match_weakly() {
        for (header, matches, is_excluded) in [
            ("*", true, true),
            (r#""x", "ab""#, true, true),
            (r#"W/"ab""#, false, true),
            (r#""x""#, false, false),
            ("ab", false, false),
        ] {
            let passes = |if_match, if_none_match, exists: bool| {
                let condition = Precondition {
                    if_match,
                    if_none_match,
                };
                condition.check(|| exists.then(|| Tag("ab".into()))).is_ok()
            };
            let named = || Some(header.to_owned());
            assert_eq!(
                (passes(named(), None, true), passes(None, named(), true)),
                (matches, !is_excluded),
                "{header}"
            );
            assert!(!passes(named(), None, false) && passes(None, named(), false));
        }
    }
}
