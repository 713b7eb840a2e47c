//! Asking the scheduler for short turns.
#![allow(unsafe_code)]

use std::time::Duration;

/// The shortest that Linux grants.
const SLICE: Duration = Duration::from_micros(100);

/// Lets this thread interrupt others as soon as it wakes, such as the store's, without giving it a greater share of its
/// core. Linux heeds that from 6.12 on, and a refusal does no harm.
pub fn ask_for_short_turns() {
    let size = size_of::<libc::sched_attr>() as u32;
    // SAFETY: it holds only integers, for which zero is valid.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    // SAFETY: the kernel writes at most `size` octets, which is the size of `attributes`.
    let is_known =
        unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) } == 0;
    if is_known && attributes.sched_policy == libc::SCHED_OTHER as u32 {
        (attributes.size, attributes.sched_runtime) = (size, SLICE.as_nanos() as u64);
        // SAFETY: the kernel reads as many octets as the structure's first field says that it has.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    }
}
