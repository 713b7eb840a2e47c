//! What the floor control server says (8.2).

use crate::floor::group::Group;
use crate::floor::request::{Place, Request};
use crate::floor::speaker::Speaker;
use crate::floor::talkers::Talker;
use crate::wire::codes::{id, indicator, position};
use crate::wire::{Field, Kind, Message};

/// The Floor Indicator. The call type is the one that the talker's request gave, such as an emergency.
fn bits(group: &Group, talker: Option<&Talker>, overriding: bool) -> u16 {
    let asked = talker.and_then(|talker| talker.request.message.number(id::FLOOR_INDICATOR)).unwrap_or(0);
    let call_type = match (group.settings.broadcast, asked & indicator::CALL_TYPE) {
        (true, asked) => asked & !indicator::NORMAL | indicator::BROADCAST,
        (false, 0) => indicator::NORMAL,
        (false, asked) => asked,
    };
    let is_shared = group.talkers.iter().filter(|talker| !talker.overriding).count() > 1;
    let flags = [
        (group.settings.max_queue > 0, indicator::QUEUEING),
        (overriding, indicator::DUAL_FLOOR),
        (is_shared && !overriding, indicator::MULTI_TALKER),
    ];
    flags.into_iter().filter(|(is_set, _)| *is_set).fold(call_type, |bits, (_, bit)| bits | bit)
}

pub fn granted(group: &Group, talker: &Talker) -> Message {
    let timers = &group.settings.timers;
    let limit_ms = if talker.overriding { timers.t12_ms } else { timers.t2_ms };
    (group.build(Kind::FloorGranted))
        .with(Field::Duration(limit_ms.div_ceil(1000).try_into().unwrap_or(u16::MAX)))
        .with_all(talker.request.ssrc.map(Field::Ssrc))
        .with(Field::FloorPriority(talker.request.priority))
        .with(Field::FloorIndicator(bits(group, Some(talker), talker.overriding)))
}

pub fn revoke(group: &Group, talker: &Talker, cause: u16) -> Message {
    let dual = talker.overriding.then(|| Field::FloorIndicator(bits(group, Some(talker), true)));
    group.with_cause(Kind::FloorRevoke, cause).with_all(dual)
}

/// The Floor Taken for the overriding talker, or for all the others.
pub fn taken(group: &Group, overriding: bool) -> Message {
    let talkers = || group.talkers.iter().filter(|talker| talker.overriding == overriding);
    let speakers: Vec<Speaker> = talkers().map(|talker| talker.request.speaker()).collect();
    group.floor_taken(&speakers, Some(bits(group, talkers().next_back(), overriding)))
}

pub fn idle(group: &Group, overriding: bool) -> Message {
    let fields = [Field::MessageSequenceNumber(0), Field::FloorIndicator(bits(group, None, overriding))];
    group.build(Kind::FloorIdle).with_all(fields)
}

pub fn release_multi_talker(group: &Group, talker: &Talker) -> Message {
    let speaker = talker.request.speaker();
    (group.build(Kind::FloorReleaseMultiTalker))
        .with_all(speaker.user.map(Field::UserId))
        .with_all(speaker.ssrc.map(Field::Ssrc))
        .with(Field::FloorIndicator(bits(group, Some(talker), false) | indicator::MULTI_TALKER))
}

/// The place of the entry at this index. A position that the field cannot hold is withheld.
pub fn place(index: usize, request: &Request) -> Place {
    let position = u8::try_from(index + 1).ok().filter(|&place| place < position::NOT_QUEUED);
    (position.unwrap_or(position::WITHHELD), request.priority)
}
