//! TLS settings from PEM files.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use riffle_dash::ByteSize;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::file::{FileError, read_text};

const MAX_PEM: ByteSize = ByteSize::mib(4);

/// The authorities that a client trusts.
#[derive(Clone, Debug)]
pub struct Trust(pub(crate) ClientConfig);

impl Trust {
    /// The system's authorities, and those in `extra`.
    pub fn new(extra: Option<&Path>) -> Result<Self, FileError> {
        let mut roots = RootCertStore::clone(&SYSTEM_ROOTS);
        if let Some(path) = extra {
            for certificate in certificates(path)? {
                roots.add(certificate).map_err(|error| FileError::new(path, error))?;
            }
        }
        Ok(Self::of(Arc::new(roots)))
    }

    /// The settings of a client that offers these protocols by ALPN, the preferred one first.
    pub fn into_config(mut self, protocols: &[&str]) -> ClientConfig {
        self.0.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        self.0
    }

    fn of(roots: Arc<RootCertStore>) -> Self {
        let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()));
        let builder =
            builder.with_safe_default_protocol_versions().expect("the provider supports the default versions");
        Self(builder.with_root_certificates(roots).with_no_client_auth())
    }
}

impl Default for Trust {
    fn default() -> Self {
        Self::of(Arc::clone(&SYSTEM_ROOTS))
    }
}

/// The settings of a server that offers HTTP/2 and HTTP/1.1.
pub fn server_config(certificate: &Path, key: &Path) -> Result<Arc<ServerConfig>, FileError> {
    let chain = certificates(certificate)?;
    let private_key = PrivateKeyDer::from_pem_slice(read_text(key, MAX_PEM)?.as_bytes())
        .map_err(|_| FileError::new(key, "the file holds no PEM private key"))?;
    let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private_key))
        .map_err(|error| {
            FileError::new(key, format_args!("the key does not suit {} ({error})", certificate.display()))
        })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let found =
        CertificateDer::pem_slice_iter(read_text(path, MAX_PEM)?.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).ok_or_else(|| FileError::new(path, "the file holds no PEM certificate"))
}
