//! What a panic does.

use std::{panic, process, thread};

use tracing::error;

use crate::sip;

/// A worker that died would leave its calls silent, so a panic ends the process, and a supervisor starts it again.
///
/// The SIP side is the exception. It reads what other people's servers send, with a library that we have
/// not written, and no speech depends on it. It catches its panics and goes on.
pub fn end_the_process() {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if thread::current().name() == Some(sip::THREAD) {
            // The panic's message may quote a SIP message, and so a key.
            error!(
                at = panic.location().map(ToString::to_string),
                "a fault on the SIP side; calls go on"
            );
        } else {
            usual(panic);
            process::abort();
        }
    }));
}
