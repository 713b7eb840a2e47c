use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// Each seed must be accepted. Then it is run with a few octets changed, and cut short.
fn try_briefly(target: &Target) {
    let mut random = StdRng::seed_from_u64(24380);
    for seed in (target.seeds)() {
        assert!((target.run)(&seed), "{}", seed.escape_ascii());
        for _ in 0..100 {
            let mut changed = seed.clone();
            for _ in 0..random.random_range(1..4) {
                changed[random.random_range(0..seed.len())] = random.random();
            }
            (target.run)(&changed);
            (target.run)(&changed[..random.random_range(0..seed.len())]);
        }
    }
}

#[test]
fn every_target_accepts_its_seeds_and_survives_damage_to_them() {
    [
        DATAGRAM,
        SDP,
        CAPTURE,
        DOCUMENT,
        CONTROL,
        FLOOR_REQUEST,
        SIP,
        CALL,
    ]
    .iter()
    .for_each(try_briefly);
}
