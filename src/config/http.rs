//! Where the API listens, and who gets in.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::Deserialize;

use crate::session::Invalid;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct HttpConfig {
    pub listen: SocketAddr,
    /// A second listener, in plain HTTP, with nothing but health and metrics.
    pub status_listen: Option<SocketAddr>,
    pub token_file: Option<PathBuf>,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// Clients must have a certificate from one of these authorities.
    pub tls_client_ca: Option<PathBuf>,
    pub allow_unauthenticated: bool,
    /// With no token, the names that the API may be reached by, besides `localhost` and addresses.
    pub hosts: Vec<String>,
}

impl Default for HttpConfig {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 9380).into(),
            status_listen: None,
            token_file: None,
            tls_certificate: None,
            tls_key: None,
            tls_client_ca: None,
            allow_unauthenticated: false,
            hosts: Vec::new(),
        }
    }
}

impl HttpConfig {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        Invalid::unless(
            self.tls_key.is_some() || self.tls_certificate.is_none(),
            "tls_certificate",
            "needs `tls_key`",
        )?;
        Invalid::unless(
            self.tls_certificate.is_some() || self.tls_key.is_none(),
            "tls_key",
            "needs `tls_certificate`",
        )?;
        Invalid::unless(
            self.tls_certificate.is_some() || self.tls_client_ca.is_none(),
            "tls_client_ca",
            "needs `tls_certificate`",
        )?;
        let is_guarded = self.token_file.is_some()
            || self.tls_client_ca.is_some()
            || self.listen.ip().is_loopback();
        let why = "anyone who reaches it could control calls; set `token_file` or `tls_client_ca`, \
                   or else `allow_unauthenticated = true`";
        Invalid::unless(is_guarded || self.allow_unauthenticated, "listen", why)
    }
}
