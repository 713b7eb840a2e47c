//! Tokens and certificates, as they are read from their files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use zeroize::Zeroizing;

use crate::config::pem::{cryptography, read_chain, read_key, read_roots};
use crate::config::{HttpConfig, read_secret};
use crate::session::Invalid;

/// What the API's listener checks and presents. SIGHUP replaces it.
#[derive(Clone, Default)]
pub struct Credentials {
    /// The token's hash, so that comparing takes the same time whatever its length.
    token: Option<[u8; 32]>,
    pub tls: Option<TlsAcceptor>,
}

impl Credentials {
    pub fn load(config: &HttpConfig) -> Result<Self, Invalid> {
        let blame = |key: &'static str| {
            move |cause: anyhow::Error| Invalid::new(key, format_args!("{cause:#}")).within("http")
        };
        let token = config
            .token_file
            .as_deref()
            .map(read_token)
            .transpose()
            .map_err(blame("token_file"))?;
        let mut credentials = Self {
            token: token.map(|token| Sha256::digest(token.as_bytes()).into()),
            tls: None,
        };
        if let Some((certificate, key)) =
            config.tls_certificate.as_ref().zip(config.tls_key.as_ref())
        {
            let verifier = |path: &Path| {
                Ok(WebPkiClientVerifier::builder_with_provider(
                    read_roots(path)?.into(),
                    cryptography(),
                )
                .build()?)
            };
            let verifier = config
                .tls_client_ca
                .as_deref()
                .map(verifier)
                .transpose()
                .map_err(blame("tls_client_ca"))?;
            let builder = ServerConfig::builder_with_provider(cryptography())
                .with_safe_default_protocol_versions();
            let builder = builder
                .expect("ring supports the default versions")
                .with_client_cert_verifier(
                    verifier.unwrap_or_else(WebPkiClientVerifier::no_client_auth),
                );
            let chain = read_chain(certificate).map_err(blame("tls_certificate"))?;
            let server = read_key(key)
                .and_then(|key| Ok(builder.with_single_cert(chain, key)?))
                .map_err(blame("tls_key"))?;
            credentials.tls = Some(Arc::new(server).into());
        }
        Ok(credentials)
    }

    /// Whether this is the token. `None` if there is no token.
    pub fn is_token(&self, offered: &[u8]) -> Option<bool> {
        self.token
            .map(|token| token.ct_eq(&Sha256::digest(offered)).into())
    }
}

pub fn read_token(path: &Path) -> Result<Zeroizing<String>> {
    let token = read_secret(path)?;
    ensure!(
        token.bytes().all(|octet| octet.is_ascii_graphic()),
        "{} must hold one word of ASCII characters",
        path.display()
    );
    Ok(token)
}
