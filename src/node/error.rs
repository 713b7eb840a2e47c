//! Why a node refuses a change.

use crate::spec::Invalid;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("{0}")]
    NotFound(String),
    /// It does not go with the state of the call, or of the machine's ports.
    #[error("{0}")]
    Conflict(String),
    /// A side's address is not one of this machine's.
    #[error("{0}")]
    WrongAddress(String),
    /// There is no room for it now.
    #[error("{0}")]
    Unavailable(String),
}

impl Error {
    pub(super) fn within(self, field: &str) -> Self {
        match self {
            Self::Invalid(invalid) => Self::Invalid(invalid.within(field)),
            other => other,
        }
    }

    pub(super) fn of_standing_call(self, id: &str) -> Self {
        match self {
            Self::Invalid(invalid) => Self::Invalid(invalid.within(format_args!("call {id:?}"))),
            other => Self::Unavailable(format!("call {id:?}: {other}")),
        }
    }
}
