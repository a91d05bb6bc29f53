//! The server's side of a TLS handshake.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::{NamedGroup, ServerConfig, server};
use tokio_rustls::server::TlsStream;

/// Most clients send a key for X25519, and also say that they could use P-384. rustls would then ask them to start over
/// with P-384, which costs a round trip and several times the CPU. So that group is only for clients that have no other.
#[derive(Clone)]
pub(crate) struct Acceptor {
    usual: Arc<ServerConfig>,
    with_p384: Arc<ServerConfig>,
}

impl Acceptor {
    pub(crate) fn new(with_p384: Arc<ServerConfig>) -> Self {
        let mut provider = CryptoProvider::clone(with_p384.crypto_provider());
        provider.kx_groups.retain(|group| group.name() != NamedGroup::secp384r1);
        let mut usual = ServerConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .expect("the other groups serve the default versions")
            .with_no_client_auth()
            .with_cert_resolver(Arc::clone(&with_p384.cert_resolver));
        usual.alpn_protocols.clone_from(&with_p384.alpn_protocols);
        Self { usual: Arc::new(usual), with_p384 }
    }

    pub(crate) async fn accept<T: AsyncRead + AsyncWrite + Unpin>(self, io: T) -> io::Result<TlsStream<T>> {
        let start = LazyConfigAcceptor::new(server::Acceptor::default(), io).await?;
        let usual_groups = &self.usual.crypto_provider().kx_groups;
        let is_usual = |offered: &NamedGroup| usual_groups.iter().any(|group| group.name() == *offered);
        let has_usual_group = start.client_hello().named_groups().is_some_and(|offered| offered.iter().any(is_usual));
        start.into_stream(if has_usual_group { self.usual } else { self.with_p384 }).await
    }
}
