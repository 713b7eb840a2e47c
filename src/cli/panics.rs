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

#[cfg(test)]
mod tests {
    use std::env;
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    use super::*;

    /// The test runs itself again as a child, which panics on the thread that this variable names.
    const PANIC_ON: &str = "MCPTT_TEST_PANIC_ON";

    #[test]
    fn only_a_panic_on_the_sip_thread_leaves_the_process_running() {
        if let Ok(name) = env::var(PANIC_ON) {
            rlimit::Resource::CORE.set(0, 0).unwrap();
            end_the_process();
            let panicking = thread::Builder::new().name(name).spawn(|| panic!("S3CR3T"));
            return assert!(panicking.unwrap().join().is_err());
        }
        let child = |name: &str| {
            let mut command = Command::new(env::current_exe().unwrap());
            command.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
            command.env(PANIC_ON, name).output().unwrap()
        };
        let survivor = child(sip::THREAD);
        assert!(
            survivor.status.success()
                && String::from_utf8_lossy(&survivor.stdout).contains("1 passed")
        );
        assert!(!String::from_utf8_lossy(&survivor.stderr).contains("S3CR3T"));
        assert_eq!(child("worker-0").status.signal(), Some(libc::SIGABRT));
    }
}
