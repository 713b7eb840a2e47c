//! The controlling role: the floor control server of TS 24.380 6.3.

mod arbitration;
mod dispatcher;
mod messages;
mod participant_interface;

pub use arbitration::Arbitration;
pub use participant_interface::on_message;
