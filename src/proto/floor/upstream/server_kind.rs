//! What has been learnt about the controller, for a leg that does not say `aggregate`.

/// What the controller has shown of itself.
#[derive(Debug, Default)]
pub struct ServerKind {
    verdict: Verdict,
    /// It has echoed our Track Info at least once.
    pub echoes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Verdict {
    #[default]
    Unknown,
    /// It has behaved as if it kept one state for all our users, but lost packets can look the same.
    Suspected,
    KeepsOneState,
    TellsUsersApart,
}

impl ServerKind {
    pub fn keeps_one_state(&self) -> bool {
        matches!(self.verdict, Verdict::Suspected | Verdict::KeepsOneState)
    }

    pub fn tells_users_apart(&self) -> bool {
        self.verdict == Verdict::TellsUsersApart
    }

    pub fn is_suspected(&self) -> bool {
        self.verdict == Verdict::Suspected
    }

    pub fn on_answer_without_track_info(&mut self) {
        self.verdict = Verdict::KeepsOneState;
    }

    /// Says whether this is the first sign against it.
    pub fn suspect(&mut self) -> bool {
        let is_first = self.verdict == Verdict::Unknown;
        if is_first {
            self.verdict = Verdict::Suspected;
        }
        is_first
    }

    /// It has done something for which a server with one state has no procedure.
    pub fn on_users_told_apart(&mut self) {
        if self.verdict != Verdict::KeepsOneState {
            self.verdict = Verdict::TellsUsersApart;
        }
    }
}
