//! TLS, on which both ends show a certificate. A peer is known by the name in its own.

use std::io;
use std::sync::Arc;

use anyhow::anyhow;
use tokio::net::TcpStream;
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{ClientConfig, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::config::pem::{cryptography, read_chain, read_key, read_roots};
use crate::config::{Side, SipTlsConfig, Transport};
use crate::session::Invalid;
use crate::sip::settings::{Peer, PeerId};

pub struct Tls {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
    /// The peers that are set to TLS.
    names: Vec<(PeerId, Side, ServerName<'static>)>,
}

impl Tls {
    pub fn load(config: &SipTlsConfig, peers: &[Peer]) -> Result<Self, Invalid> {
        let blame = |key: &'static str| {
            move |cause: anyhow::Error| {
                Invalid::new(key, format_args!("{cause:#}")).within("sip.tls")
            }
        };
        let roots = Arc::new(read_roots(&config.ca).map_err(blame("ca"))?);
        let chain = read_chain(&config.certificate).map_err(blame("certificate"))?;
        let key = read_key(&config.key).map_err(blame("key"))?;
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), cryptography()).build();
        let verifier = verifier.map_err(|cause| blame("ca")(cause.into()))?;
        let server = ServerConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(verifier)
                    .with_single_cert(chain.clone(), key.clone_key())
            });
        let client = ClientConfig::builder_with_provider(cryptography())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_root_certificates(roots)
                    .with_client_auth_cert(chain, key)
            });
        let mut names = Vec::new();
        for (index, peer) in peers
            .iter()
            .enumerate()
            .filter(|(_, peer)| peer.address.transport == Transport::Tls)
        {
            let name = ServerName::try_from(peer.tls_name.clone());
            let name = name.map_err(|_| {
                blame("")(anyhow!(
                    "{:?} is no name that a certificate can have",
                    peer.tls_name
                ))
            })?;
            names.push((PeerId(index), peer.side, name));
        }
        Ok(Self {
            acceptor: Arc::new(server.map_err(|cause| blame("key")(cause.into()))?).into(),
            connector: Arc::new(client.map_err(|cause| blame("key")(cause.into()))?).into(),
            names,
        })
    }

    /// `dialled` is the peer that we have called. Returns the peers that the other end may speak for.
    pub async fn handshake(
        &self,
        stream: TcpStream,
        side: Side,
        dialled: Option<PeerId>,
    ) -> io::Result<(TlsStream<TcpStream>, Vec<PeerId>)> {
        let stream: TlsStream<TcpStream> =
            match self.names.iter().find(|(peer, ..)| Some(*peer) == dialled) {
                Some((.., name)) => self.connector.connect(name.clone(), stream).await?.into(),
                None => self.acceptor.accept(stream).await?.into(),
            };
        let certificate = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(<[_]>::first);
        let certificate = certificate.and_then(|der| ParsedCertificate::try_from(der).ok());
        let mut peers = Vec::new();
        for (peer, its_side, name) in &self.names {
            if *its_side == side
                && certificate
                    .as_ref()
                    .is_some_and(|it| verify_server_name(it, name).is_ok())
            {
                peers.push(*peer);
            }
        }
        if peers.is_empty() {
            return Err(io::Error::other(
                "its certificate has the name of no peer that is set to TLS",
            ));
        }
        Ok((stream, peers))
    }
}
