//! The procedures, in virtual time: one story for each rule, and a simulation of all of them together.

mod controlling;
mod impostors;
mod media;
mod non_controlling;
mod restart;
mod roles;
mod scene;
mod shared_floor;
mod simulation;
mod untracked;
mod upkeep;
