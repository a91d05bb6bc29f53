//! Why a controller could not start.

use riffle_net::file::FileError;
use riffle_net::server::BindError;

/// Why a controller could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControllerError {
    /// Settings that make no sense.
    #[error("{0}")]
    Config(String),
    /// A file that the configuration names cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// An address is taken or not ours.
    #[error(transparent)]
    Bind(#[from] BindError),
}
