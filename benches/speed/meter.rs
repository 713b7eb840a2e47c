//! All the time that a core is busy, with its interrupts.
//!
//! A thread that runs only when the core has nothing else to do reads the clock in a loop, and adds up the gaps.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::cores::{Cores, Share};

/// One turn of the loop takes far less, and an interrupt more.
const GAP: Duration = Duration::from_nanos(250);

/// Does something, and says for how long the relays' core was busy meanwhile, and for how long that was watched.
pub fn busy_during<T>(
    cores: &Cores,
    act: impl FnOnce() -> Result<T>,
) -> Result<([Duration; 2], T)> {
    let is_over = AtomicBool::new(false);
    let (started, has_started) = std::sync::mpsc::channel();
    let watch = || {
        let is_idle = give_way_to_all();
        let (began, mut busy) = (Instant::now(), Duration::ZERO);
        let (mut last, _) = (began, started.send(is_idle));
        while !is_over.load(Relaxed) {
            let now = Instant::now();
            busy += Some(now - last)
                .filter(|gap| *gap > GAP)
                .unwrap_or_default();
            last = now;
        }
        [busy, last - began]
    };
    std::thread::scope(|scope| {
        let watcher = cores.on(Share::One, || scope.spawn(watch))?;
        let result = has_started.recv()?.and_then(|()| act());
        is_over.store(true, Relaxed);
        Ok((
            watcher.join().ok().context("the meter has failed")?,
            result?,
        ))
    })
}

fn give_way_to_all() -> Result<()> {
    let thread = nix::unistd::gettid().to_string();
    let status = std::process::Command::new("chrt")
        .args(["--idle", "--pid", "0", &thread])
        .status()?;
    ensure!(status.success(), "chrt has failed");
    Ok(())
}
