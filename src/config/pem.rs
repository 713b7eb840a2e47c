//! Certificates and private keys, for the API, SIP and Redis.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio_rustls::rustls::RootCertStore;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::ParsedCertificate;

use super::read_secret;

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it builds with nothing but a C compiler"
)]
pub fn cryptography() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Option<Vec<_>> = CertificateDer::pem_slice_iter(read_secret(path)?.as_bytes())
        .map(Result::ok)
        .collect();
    chain
        .filter(|chain| !chain.is_empty())
        .with_context(|| format!("{} holds no certificate in PEM", path.display()))
}

/// A chain that we show to peers who may be as strict as we are.
pub fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain = read_certificates(path)?;
    ParsedCertificate::try_from(&chain[0]).with_context(|| {
        format!(
            "{} must begin with a certificate of X.509 version 3, which `openssl x509 -req` makes with `-extfile`",
            path.display()
        )
    })?;
    Ok(chain)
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
