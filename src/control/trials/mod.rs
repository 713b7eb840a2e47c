//! Trying a live call out with test participants: one [`press`], or the examination of a partner's server.

mod examination;
mod findings;
mod press;
mod speech_path;
mod testers;

pub use self::examination::{Commission, commission};
pub use self::findings::Report;
pub use self::press::{MAX_SPEECH_SECONDS, Press, PressOutcome, Pressed, press};
