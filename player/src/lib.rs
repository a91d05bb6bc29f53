//! Headless DASH players: ABR rules, playback, QoE and swarms.
//!
//! [`abr`] and [`playback`] do no I/O. [`swarm`] drives them over real sockets and [`replay`] in virtual time; both
//! produce [`event`]s, from which [`results`] works out every figure.

pub mod abr;
pub mod event;
mod http;
pub mod playback;
pub mod programme;
pub mod replay;
pub mod results;
pub mod swarm;

pub use http::{Assist, CmcdMode, HttpSettings, Viewer, ViewingError, fetch_presentation};
