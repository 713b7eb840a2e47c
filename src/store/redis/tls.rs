//! Whom a `rediss://` connection trusts, and how it proves who it is.

use std::path::PathBuf;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, InconsistentKeys, RootCertStore,
    SignatureScheme,
};

use crate::config::{StateConfig, pem};
use crate::session::Invalid;

/// The files are read for each connection, so a renewed certificate needs no restart.
#[derive(Clone)]
pub struct Tls {
    authority: Option<PathBuf>,
    certificate_and_key: Option<(PathBuf, PathBuf)>,
    /// The host in the URL. A certificate for it will do at whichever address the Sentinels name.
    name: Option<ServerName<'static>>,
}

impl Tls {
    pub fn new(state: &StateConfig, host: &str) -> Self {
        Self {
            authority: state.ca_file.clone(),
            certificate_and_key: state.tls_certificate.clone().zip(state.tls_key.clone()),
            name: ServerName::try_from(host.to_owned()).ok(),
        }
    }

    pub fn read(&self) -> Result<Arc<ClientConfig>, Invalid> {
        let blame = |key: &str, why: &dyn std::fmt::Display| {
            Invalid::new(key, format_args!("{why:#}")).within("state")
        };
        let cryptography = pem::cryptography();
        let mut trust = Trust {
            roots: RootCertStore::empty(),
            pinned: Vec::new(),
            name: self.name.clone(),
            algorithms: cryptography.signature_verification_algorithms,
        };
        if let Some(path) = &self.authority {
            trust.roots = pem::read_roots(path).map_err(|cause| blame("ca_file", &cause))?;
            trust.pinned =
                pem::read_certificates(path).map_err(|cause| blame("ca_file", &cause))?;
        } else {
            trust
                .roots
                .add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let builder = ClientConfig::builder_with_provider(cryptography)
            .with_safe_default_protocol_versions()
            .map_err(|cause| blame("url", &cause))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(trust));
        let Some((certificate, key)) = &self.certificate_and_key else {
            return Ok(builder.with_no_client_auth().into());
        };
        let chain = pem::read_certificates(certificate)
            .map_err(|cause| blame("tls_certificate", &cause))?;
        let key = pem::read_key(key).map_err(|cause| blame("tls_key", &cause))?;
        let key = pem::cryptography()
            .key_provider
            .load_private_key(key)
            .map_err(|cause| blame("tls_key", &cause))?;
        let identity = CertifiedKey::new(chain, key);
        // A certificate that rustls cannot read, such as one of X.509 version 1, is for Redis to judge.
        if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
            return Err(blame("tls_key", &"is not the key of `tls_certificate`"));
        }
        let identity = Arc::new(SingleCertAndKey::from(identity));
        Ok(builder.with_client_cert_resolver(identity).into())
    }
}

/// The usual checks, but for a second name, and for a server that shows one of the certificates in `ca_file` itself.
#[derive(Debug)]
struct Trust {
    roots: RootCertStore,
    pinned: Vec<CertificateDer<'static>>,
    name: Option<ServerName<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(shown)?;
        let is_pinned = self.pinned.iter().any(|pinned| pinned == shown);
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        ) {
            // webpki objects to CA:TRUE, which `openssl req -x509` sets. It has checked the dates by then.
            Err(Error::InvalidCertificate(
                CertificateError::Other(_) | CertificateError::UnknownIssuer,
            )) if is_pinned => {}
            outcome => outcome?,
        }
        let has_the_urls_name = self
            .name
            .as_ref()
            .is_some_and(|name| verify_server_name(&parsed, name).is_ok());
        if !has_the_urls_name {
            verify_server_name(&parsed, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
