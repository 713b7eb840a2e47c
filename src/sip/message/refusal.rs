//! Why we refuse a request, and the response that says so.

use std::borrow::Cow;

use sipx_sip::{HeaderName, Request, Response};

use super::headers::{self, HeaderText};
use crate::control::Error;
use crate::metrics::RefusalCause;

/// The text of a Warning header. Those of TS 24.379 4.4 begin with their numbers.
#[derive(Clone, Debug, PartialEq)]
pub struct Warning(pub Cow<'static, str>);

impl Warning {
    pub const IS_A_BROADCAST: Self =
        Self::fixed("105 subscription not allowed in a broadcast group call");
    pub const WITHOUT_REQUIRED_MEMBERS: Self =
        Self::fixed("111 group call proceeded without all required group members");
    pub const NO_SUCH_GROUP: Self = Self::fixed("113 group document does not exist");
    pub const NOT_A_MEMBER: Self = Self::fixed("116 user is not part of the MCPTT group");
    pub const MAY_NOT_INITIATE: Self =
        Self::fixed("119 user is not authorised to initiate the group call");
    pub const FOCUS_IS_ASSIGNED: Self = Self::fixed("128 isfocus already assigned");
    pub const NO_SUCH_CALL: Self = Self::fixed("137 the indicated group call does not exists");
    pub const MAY_NOT_SUBSCRIBE: Self =
        Self::fixed("138 subscription of conference events not allowed");
    pub const MAY_INITIATE: Self =
        Self::fixed("147 user is authorized to initiate a temporary group call");
    pub const IS_REGROUPED: Self = Self::fixed("148 group is regrouped");

    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    /// The header's value. The text can quote a peer's SDP, so all but plain characters are left out.
    pub fn header(&self, host: &str) -> String {
        let is_plain = |c: &char| (c.is_ascii_graphic() || *c == ' ') && !matches!(c, '"' | '\\');
        let text: String = self.0.chars().filter(is_plain).take(200).collect();
        format!("399 {host} \"{text}\"")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    pub status: u16,
    pub cause: RefusalCause,
    pub warning: Option<Warning>,
    header: Option<(HeaderName, String)>,
}

impl Refusal {
    pub fn new(status: u16, cause: RefusalCause) -> Self {
        Self {
            status,
            cause,
            warning: None,
            header: None,
        }
    }

    #[must_use]
    pub fn saying(self, warning: Warning) -> Self {
        Self {
            warning: Some(warning),
            ..self
        }
    }

    #[must_use]
    pub fn with(self, name: HeaderName, value: impl Into<String>) -> Self {
        Self {
            header: Some((name, value.into())),
            ..self
        }
    }

    pub fn bad_request(why: impl Into<Cow<'static, str>>) -> Self {
        Self::new(400, RefusalCause::BadRequest).saying(Warning(why.into()))
    }

    pub fn unknown_group() -> Self {
        Self::new(404, RefusalCause::UnknownGroup).saying(Warning::NO_SUCH_GROUP)
    }

    pub fn not_a_member(warning: Warning) -> Self {
        Self::new(403, RefusalCause::NotAMember).saying(warning)
    }

    pub fn partner_not_allowed() -> Self {
        Self::new(403, RefusalCause::PartnerNotAllowed).saying(Warning::FOCUS_IS_ASSIGNED)
    }

    pub fn unusable_sdp(why: impl Into<Cow<'static, str>>) -> Self {
        Self::new(488, RefusalCause::UnusableSdp).saying(Warning(why.into()))
    }

    pub fn no_dialog() -> Self {
        Self::new(481, RefusalCause::NoDialog)
    }

    pub fn unavailable(why: impl Into<Cow<'static, str>>) -> Self {
        Self::new(503, RefusalCause::Unavailable)
            .saying(Warning(why.into()))
            .with(HeaderName::RetryAfter, "2")
    }

    pub fn response(&self, request: &Request, tag: &str, host: &str) -> Response {
        let mut response = headers::response(request, self.status, tag);
        if let Some(warning) = &self.warning {
            response
                .headers
                .add(HeaderName::Warning, warning.header(host));
        }
        if let Some((name, value)) = &self.header {
            response.headers.add(name.clone(), value);
        }
        response
    }
}

impl From<Error> for Refusal {
    /// All that a peer gives a command is its SDP, so that is what any invalid value is.
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(invalid) => Self::unusable_sdp(invalid.to_string()),
            other => Self::unavailable(other.to_string()),
        }
    }
}
