//! A real relay process, and UDP peers around it. All is on loopback or in a namespace of the test's own.
#![allow(dead_code, reason = "each test binary uses its own part of this")]

mod bpffs;
mod namespace;
mod peer;
mod redis;
mod relay;
pub mod site;

use std::time::{Duration, Instant};

#[allow(unused_imports, reason = "only some of the test binaries need it")]
pub use self::bpffs::*;
#[allow(unused_imports, reason = "only some of the test binaries need it")]
pub use self::namespace::*;
pub use self::peer::*;
#[allow(unused_imports, reason = "only some of the test binaries need it")]
pub use self::redis::*;
pub use self::relay::*;

/// How long to wait for what must come. A test that passes never waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Asks until there is an answer.
#[track_caller]
pub fn eventually<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match ask() {
            Some(answer) => return answer,
            None => assert!(Instant::now() < deadline, "gave up waiting for {what}"),
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}
