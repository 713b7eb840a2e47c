//! Asking the scheduler to put speech first, where a worker shares its core with our other threads.
//!
//! Linux shares a core out evenly. A worker that needs more than half of it would have to wait for
//! milliseconds whenever the store has work to do.
#![allow(unsafe_code)]

use std::time::Duration;

/// A worker's time slice, which is the shortest that Linux grants.
const SLICE: Duration = Duration::from_micros(100);
/// The other threads' time slice. A worker interrupts only a thread whose slice is longer than its own.
const OTHERS_SLICE: Duration = Duration::from_micros(200);
/// A thread that is so much nicer than a worker gets a tenth of a core that both want in full.
const NICER: i32 = 10;

/// Lets this thread interrupt others as soon as it wakes, without giving it a greater share of its
/// core. Linux heeds that from 6.12 on.
pub fn ask_for_short_turns() {
    adjust(|attributes| attributes.sched_runtime = SLICE.as_nanos() as u64);
}

/// Has this thread run seldom and briefly while a worker wants its core.
pub fn give_way_to_workers() {
    adjust(|attributes| {
        attributes.sched_runtime = OTHERS_SLICE.as_nanos() as u64;
        attributes.sched_nice = (attributes.sched_nice + NICER).min(19);
    });
}

/// A refusal does no harm, and a policy that the operator has chosen stays as it is.
fn adjust(change: impl FnOnce(&mut libc::sched_attr)) {
    let size = size_of::<libc::sched_attr>() as u32;
    // SAFETY: it holds only integers, for which zero is valid.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    // SAFETY: the kernel writes at most `size` octets, which is the size of `attributes`.
    let is_known =
        unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) } == 0;
    if is_known && attributes.sched_policy == libc::SCHED_OTHER as u32 {
        attributes.size = size;
        change(&mut attributes);
        // SAFETY: the kernel reads as many octets as the structure's first field says that it has.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    }
}
