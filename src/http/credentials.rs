//! Tokens and certificates, as they are read from their files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use zeroize::Zeroizing;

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
            let chain = read_certificates(certificate).map_err(blame("tls_certificate"))?;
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

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it builds with nothing but a C compiler"
)]
pub fn cryptography() -> Arc<CryptoProvider> {
    ring::default_provider().into()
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

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Option<Vec<_>> = CertificateDer::pem_slice_iter(read_secret(path)?.as_bytes())
        .map(Result::ok)
        .collect();
    chain
        .filter(|chain| !chain.is_empty())
        .with_context(|| format!("{} holds no certificate in PEM", path.display()))
}

pub fn read_roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    read_certificates(path)?
        .into_iter()
        .try_for_each(|certificate| roots.add(certificate))?;
    Ok(roots)
}

/// The parser's own error is left out, since it may quote the file.
pub fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(read_secret(path)?.as_bytes()).ok();
    key.with_context(|| format!("{} holds no unencrypted private key in PEM", path.display()))
}
