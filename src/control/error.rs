//! Why a node refuses a change.

use crate::session::Invalid;
use crate::store::{Fault, Owner};
use crate::transport::Refusal;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("{0}")]
    NotFound(String),
    /// It does not go with the state of the call, or of the machine's ports.
    #[error("{0}")]
    Conflict(String),
    /// The request holds only for a state that the call or participant does not have.
    #[error("{0}")]
    PreconditionFailed(&'static str),
    /// A side's address is not one of this machine's.
    #[error("{0}")]
    WrongAddress(String),
    /// There is no room for it now.
    #[error("{0}")]
    Unavailable(String),
    /// Another node has to answer.
    #[error("pair {pair:?} serves this at {api_url}")]
    Elsewhere { pair: String, api_url: String },
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid(invalid) => Self::Invalid(invalid),
            Refusal::Conflict(why) => Self::Conflict(why),
            Refusal::WrongAddress(why) => Self::WrongAddress(why),
            Refusal::Unavailable(why) => Self::Unavailable(why),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Unavailable(fault.to_string())
    }
}

impl Error {
    pub(super) fn elsewhere(Owner { pair, api_url }: Owner) -> Self {
        match api_url {
            Some(api_url) => Self::Elsewhere { pair, api_url },
            None => Self::Conflict(format!(
                "the call belongs to pair {pair:?}, which has no `state.api_url`"
            )),
        }
    }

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
