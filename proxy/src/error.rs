//! Why a proxy cannot run.

use riffle_net::file::FileError;
use riffle_net::server::BindError;

/// Why a proxy could not start, or take a new configuration.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProxyError {
    /// Settings that make no sense.
    #[error("{0}")]
    Config(String),
    /// A file that the configuration names cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// An address is taken or not ours.
    #[error(transparent)]
    Bind(#[from] BindError),
    /// The cache folder cannot be used.
    #[error("{0}")]
    Store(String),
    /// The system allows no more threads or files.
    #[error("cannot start the worker threads: {0}")]
    Threads(std::io::Error),
}
