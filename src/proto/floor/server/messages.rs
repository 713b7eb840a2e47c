//! What the floor control server says (8.2).

use std::time::Instant;

use crate::floor::group::Group;
use crate::floor::group::request::{Place, Request};
use crate::floor::group::talkers::Talker;
use crate::floor::speaker::Speaker;
use crate::wire::codes::{indicator, position};
use crate::wire::{Field, Kind, Message};

/// The Floor Indicator: the call's own, and any type that the talker's request claims, such as an emergency.
fn bits(
    Group {
        settings, talkers, ..
    }: &Group,
    talker: Option<&Talker>,
    overriding: bool,
) -> u16 {
    let claimed = talker.map_or(0, |talker| talker.request.claimed_type(settings));
    let is_shared = talkers.iter().filter(|talker| !talker.overriding).count() > 1;
    let floor = match overriding {
        true => indicator::DUAL_FLOOR,
        false if is_shared => indicator::MULTI_TALKER,
        false => 0,
    };
    indicator::coherent(settings.indicator() | claimed | floor)
}

/// 6.3.4.4.2. For one who talks already, the Duration is what is left (6.3.4.4.8).
pub fn granted(group: &Group, talker: &Talker, now: Instant) -> Message {
    let used = talker.began().map(|began| now - began).unwrap_or_default();
    let left = talker
        .longest_burst(&group.settings.timers)
        .saturating_sub(used)
        .as_millis()
        .div_ceil(1000);
    (group.build(Kind::FloorGranted))
        .with(Field::Duration(left.max(1).try_into().unwrap_or(u16::MAX)))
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
    match (talker.overriding, group.settings.max_talkers) {
        (true, _) => revoke.set(Field::FloorIndicator(bits(group, Some(talker), true))),
        (false, 2..) => revoke.set(Field::FloorIndicator(
            group.settings.indicator() | indicator::MULTI_TALKER,
        )),
        (false, _) => revoke,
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
    group.floor_taken(
        &speakers,
        Some(bits(group, talkers().next_back(), overriding)),
    )
}

pub fn idle(group: &Group, overriding: bool) -> Message {
    group
        .author
        .floor_idle()
        .set(Field::FloorIndicator(bits(group, None, overriding)))
}

pub fn release_multi_talker(group: &Group, talker: &Talker) -> Message {
    let speaker = talker.request.speaker();
    (group.build(Kind::FloorReleaseMultiTalker))
        .with_all(speaker.user.map(Field::UserId))
        .with_all(speaker.ssrc.map(Field::Ssrc))
        .with(Field::FloorIndicator(
            bits(group, Some(talker), false) | indicator::MULTI_TALKER,
        ))
}

/// The place of the entry at this index. A position that the field cannot hold is withheld.
pub fn place(index: usize, request: &Request) -> Place {
    let position = u8::try_from(index + 1)
        .ok()
        .filter(|&place| place < position::NOT_QUEUED);
    (position.unwrap_or(position::WITHHELD), request.priority)
}
