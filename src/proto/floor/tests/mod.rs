//! The procedures, in virtual time: one story for each rule, and a simulation of all of them together.

mod access_time;
mod aggregation;
mod bearer;
mod call_types;
mod controlling;
mod emergencies;
mod heartbeat;
mod hosting;
mod impostors;
mod media;
mod non_controlling;
mod partner;
mod releases;
mod requests;
mod restart;
mod roles;
pub mod scene;
mod shared_floor;
mod simulation;
mod strict;
mod temporary_groups;
mod who_talks;

use std::time::Instant;

use super::path::Path;
use super::{Reference, Settings};
use crate::floor::group::request::Request;
use crate::wire::{Kind, Message};

/// A request as it stands in a queue. Its user is behind a relay if `via` is given.
pub fn request(name: &str, via: Option<u32>, level: u8) -> Request {
    let message = Message::new(Kind::FloorRequest, scene::ssrc(name))
        .with(scene::priority(level))
        .with_all(via.map(scene::via));
    let path = Path::of(Reference(scene::reference(name)), &message);
    Request::new(
        path,
        &scene::profile(name),
        &Settings::default(),
        message,
        Instant::now(),
    )
}
