//! The plumbing that Riffle's servers and players share: sockets, HTTP fields, shaped links and input files.

pub mod client;
pub mod clock;
pub mod coding;
pub mod conditional;
pub mod fields;
pub mod file;
pub mod link;
pub mod server;
pub mod settings;
pub mod signature;
pub mod table;
pub mod tls;
pub mod trace;

use std::error::Error;

/// Any error, as hyper takes them.
pub type BoxError = Box<dyn Error + Send + Sync>;

/// The innermost cause of an error. The layers that HTTP libraries wrap around it tell a user nothing.
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source()).last().map(ToString::to_string).unwrap_or_default()
}
