//! SABR's controller (Bhat, Rizk, Zink and Steinmetz, ACM TOMM 2018).
//!
//! A [`Controller`] does no I/O. It takes link counters and the caches' reports, and gives forecasts, advice and orders.
//! A [`Server`] puts one behind a REST API and OpenFlow; the simulator drives one in virtual time.

pub mod arima;
mod cache_map;
pub mod config;
mod controller;
mod error;
mod gauge;
mod network;
mod openflow;
mod replication;
mod server;
mod shared;
mod steering;
mod watched;

pub use config::Config;
pub use controller::{Controller, Question};
pub use error::ControllerError;
pub use network::Network;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use openflow::fuzz_switch;
pub use server::Server;
