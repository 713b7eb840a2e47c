//! The options that say which relay a command talks to, and how.

use std::path::PathBuf;

use anyhow::Result;
use hyper::Uri;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::config::pem::{cryptography, read_chain, read_key, read_roots};
use crate::http::client::{Client, parse_target};
use crate::http::credentials::read_token;

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the relay")]
pub struct Target {
    /// The relay's API [default: http://127.0.0.1:9380, except that `replay` starts a relay of its own and `check` asks none]
    #[arg(long = "target", global = true, value_name = "URL", value_parser = parse_target)]
    pub url: Option<Uri>,
    /// A file with the API's token
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "MCPTT_RELAY_TOKEN_FILE"
    )]
    token_file: Option<PathBuf>,
    /// The authority of the relay's certificate, in PEM [default: the system's]
    #[arg(long, global = true, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, global = true, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, global = true, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
}

impl Target {
    pub fn client(&self) -> Result<Client> {
        let url = self
            .url
            .clone()
            .unwrap_or_else(|| Uri::from_static("http://127.0.0.1:9380"));
        let tls = (url.scheme_str() == Some("https"))
            .then(|| self.tls())
            .transpose()?;
        Ok(Client::new(url)
            .with_credentials(self.token_file.as_deref().map(read_token).transpose()?, tls))
    }

    fn tls(&self) -> Result<ClientConfig> {
        let roots = self
            .tls_ca
            .as_deref()
            .map(read_roots)
            .transpose()?
            .unwrap_or_else(|| {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                roots
            });
        let builder = ClientConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        match self.tls_certificate.as_ref().zip(self.tls_key.as_ref()) {
            Some((certificate, key)) => {
                Ok(builder.with_client_auth_cert(read_chain(certificate)?, read_key(key)?)?)
            }
            None => Ok(builder.with_no_client_auth()),
        }
    }
}
