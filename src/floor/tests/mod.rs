//! The procedures, in virtual time: one story for each rule, and a simulation of all of them together.

mod access_time;
mod aggregation;
mod bearer;
mod call_types;
mod controlling;
mod emergencies;
mod heartbeat;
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
mod temporary_groups;
mod who_talks;
