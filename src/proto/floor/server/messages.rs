//! What the floor control server says (8.2).

use std::time::Instant;

use crate::floor::Speaker;
use crate::floor::group::Group;
use crate::floor::group::request::{Place, Request};
use crate::floor::group::talkers::Talker;
use crate::wire::codes::{indicator, position};
use crate::wire::{Field, Kind, Message};

/// The Floor Indicator: the call's own, and any type that the talker's request claims.
fn bits(
    Group {
        settings, talkers, ..
    }: &Group,
    talker: Option<&Talker>,
    overriding: bool,
) -> u16 {
    let mut bits = settings.indicator();
    if let Some(talker) = talker {
        bits |= talker.request.claimed_type(settings);
    }
    if overriding {
        bits |= indicator::DUAL_FLOOR;
    } else if talkers.iter().filter(|talker| !talker.overriding).count() > 1 {
        bits |= indicator::MULTI_TALKER;
    }
    indicator::coherent(bits)
}

/// 6.3.4.4.2. For one who talks already, the Duration is what is left (6.3.4.4.8).
pub fn granted(group: &Group, talker: &Talker, now: Instant) -> Message {
    let used = now - talker.began.unwrap_or(now);
    let left = talker
        .longest_burst(&group.settings.timers)
        .saturating_sub(used);
    let seconds = left.as_millis().div_ceil(1000).clamp(1, u16::MAX.into()) as u16;
    let granted = group.author.message(Kind::FloorGranted);
    granted
        .with(Field::Duration(seconds))
        .with_all(talker.request.ssrc.map(Field::Ssrc))
        .with(Field::FloorPriority(talker.request.priority))
        .with(Field::FloorIndicator(bits(
            group,
            Some(talker),
            talker.overriding,
        )))
}

/// 6.3.4.5.2 and 6.3.6.3.4.
pub fn revoke(group: &Group, talker: &Talker, cause: u16) -> Message {
    let revoke = group.author.with_cause(Kind::FloorRevoke, cause);
    if talker.overriding {
        revoke.set(Field::FloorIndicator(bits(group, Some(talker), true)))
    } else if group.settings.max_talkers > 1 {
        let bits = group.settings.indicator() | indicator::MULTI_TALKER;
        revoke.set(Field::FloorIndicator(bits))
    } else {
        revoke
    }
}

/// The Floor Taken for the overriding talker, or for all the others.
pub fn taken(group: &Group, overriding: bool) -> Message {
    let talkers = || {
        group
            .talkers
            .iter()
            .filter(|talker| talker.overriding == overriding)
    };
    let speakers: Vec<Speaker> = talkers().map(|talker| talker.request.speaker()).collect();
    let bits = bits(group, talkers().next_back(), overriding);
    group.author.floor_taken_by(&speakers, Some(bits))
}

pub fn idle(group: &Group, overriding: bool) -> Message {
    let bits = bits(group, None, overriding);
    group.author.floor_idle().set(Field::FloorIndicator(bits))
}

pub fn release_multi_talker(group: &Group, talker: &Talker) -> Message {
    let speaker = talker.request.speaker();
    let bits = bits(group, Some(talker), false) | indicator::MULTI_TALKER;
    let release = group.author.message(Kind::FloorReleaseMultiTalker);
    release
        .with_all(speaker.user.map(Field::UserId))
        .with_all(speaker.ssrc.map(Field::Ssrc))
        .with(Field::FloorIndicator(bits))
}

/// The place of the entry at this index. A position that the field cannot hold is withheld.
pub fn place(index: usize, request: &Request) -> Place {
    match u8::try_from(index + 1) {
        Ok(position) if position < position::NOT_QUEUED => (position, request.priority),
        _ => (position::WITHHELD, request.priority),
    }
}
