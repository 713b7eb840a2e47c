//! How much one leg may send.

use std::time::Duration;

/// In nanoseconds. A leg may be this far ahead of its rate, so it can send a second's worth at once.
const SECOND: u64 = 1_000_000_000;

/// The call's age up to which a leg has spent its allowance.
#[derive(Clone, Copy, Default)]
pub struct Allowance(u64);

impl Allowance {
    /// Spends one packet's worth, if there is that much.
    pub fn spend(&mut self, per_second: u32, age: Duration) -> bool {
        self.spend_up_to(SECOND, per_second, age)
    }

    /// The same for an emergency, which has another second's worth that routine traffic cannot use up.
    pub fn spend_reserve(&mut self, per_second: u32, age: Duration) -> bool {
        self.spend_up_to(2 * SECOND, per_second, age)
    }

    fn spend_up_to(&mut self, ahead: u64, per_second: u32, age: Duration) -> bool {
        let now = age.as_nanos() as u64;
        let spent = self.0.max(now) + SECOND / u64::from(per_second);
        let is_within = spent <= now + ahead;
        if is_within {
            self.0 = spent;
        }
        is_within
    }

    /// For packets that have passed already.
    pub fn spend_anyway(&mut self, packets: u64, per_second: u32, age: Duration) {
        let now = age.as_nanos() as u64;
        self.0 = (self.0.max(now) + packets * (SECOND / u64::from(per_second))).min(now + SECOND);
    }

    pub fn ahead(self, age: Duration) -> Duration {
        Duration::from_nanos(self.0).saturating_sub(age)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_one_burst_and_then_its_rate() {
        let mut allowance = Allowance::default();
        let passed = (0..=30_000).filter(|&n| allowance.spend(200, Duration::from_micros(100) * n));
        assert_eq!(passed.count(), 200 + 3 * 200);
        assert!(
            !allowance.spend(200, Duration::from_secs(3))
                && allowance.spend_reserve(200, Duration::from_secs(3))
        );
    }
}
