//! The way in: accepting connections, and speaking HTTP/1.1 and HTTP/2 on them.

mod accept;
mod activity;
mod body;
mod connection;
mod http1;
mod http2;
mod socket;
mod tcp_info;
mod wire;
mod workers;

pub(crate) use self::accept::listen;
pub(crate) use self::connection::Frontend;
pub(crate) use self::workers::Workers;
