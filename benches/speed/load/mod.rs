//! The load: talkers that speak on schedule, and listeners that check every packet.

mod crowd;
mod ears;
mod exchanges;
mod frame;
mod protection;
mod signalling;
mod speech;
mod stamped;

use std::time::Duration;

use hdrhistogram::Histogram;

pub use self::crowd::{Crowd, Row, Seat, Shape};
pub use self::ears::Tally;
pub use self::exchanges::{Exchanges, floor_taken};
pub use self::frame::{OTHER_PAYLOAD_TYPE, PAYLOAD_TYPE};
pub use self::protection::Protection;
pub use self::signalling::Signalling;
pub use self::speech::{Pace, Speech};

/// A distribution of delays.
pub struct Delays(Histogram<u64>);

impl Default for Delays {
    fn default() -> Self {
        Self(Histogram::new(3).expect("three digits are within its range"))
    }
}

impl Delays {
    fn record(&mut self, delay: Duration) {
        self.0
            .record(delay.as_nanos() as u64)
            .expect("it grows to fit");
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    pub fn percentile(&self, percentile: f64) -> Duration {
        Duration::from_nanos(self.0.value_at_percentile(percentile))
    }
}
