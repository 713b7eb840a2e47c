//! The reservation of SRTCP indices in format version 1.

use serde::{Deserialize, Serialize};

use super::Reservation;
use super::form::{Stored, struct_form};

struct_form! {
    #[derive(Serialize, Deserialize)]
    ReservationV1 for Reservation {
        limits: Vec<u32>,
        since: u64,
    }
}
