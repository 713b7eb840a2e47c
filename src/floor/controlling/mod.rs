//! The controlling role: the floor control server of TS 24.380 6.3.

mod dispatcher;
mod general;
mod messages;
mod participant_interface;

pub use general::Arbitration;
pub use participant_interface::on_message;
