//! HTTP/1.1. Plain `GET`s, which are all that players send, are spoken here; hyper speaks the rest.

mod general;
mod gets;
mod request;
mod response;

pub(super) use self::gets::serve;
