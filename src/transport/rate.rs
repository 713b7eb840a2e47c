//! How much one leg may send.

use std::time::{Duration, Instant};

/// A leg may be this far ahead of its rate, so it can send a second's worth at once.
const BURST: Duration = Duration::from_secs(1);

/// The time up to which a leg has spent its allowance.
#[derive(Clone, Copy)]
pub struct Allowance(Instant);

impl Allowance {
    pub fn new(now: Instant) -> Self {
        Self(now)
    }

    /// Spends one packet's worth, if there is that much.
    pub fn spend(&mut self, per_second: u32, now: Instant) -> bool {
        let spent = self.0.max(now) + Duration::from_secs(1) / per_second;
        let is_within = spent <= now + BURST;
        if is_within {
            self.0 = spent;
        }
        is_within
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_one_burst_and_then_its_rate() {
        let start = Instant::now();
        let mut allowance = Allowance::new(start);
        let passed = (0..=30_000).filter(|&n| allowance.spend(200, start + Duration::from_micros(100) * n));
        assert_eq!(passed.count(), 200 + 3 * 200);
    }
}
