//! Why an analysis fails.

use riffle_net::file::FileError;

/// Why an analysis gave no figures.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A log or a manifest cannot be used.
    #[error(transparent)]
    Input(#[from] FileError),
    /// The options ask for something that cannot be done with these logs.
    #[error("{0}")]
    Usage(String),
    /// The temporary file cannot be written or read.
    #[error("cannot keep the requests in {folder}: {0}; set TMPDIR to a folder with room", folder = std::env::temp_dir().display())]
    Spool(#[from] std::io::Error),
}
