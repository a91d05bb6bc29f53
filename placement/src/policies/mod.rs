//! The built-in policies, one to a file. `counts`, `frequencies` and `selective` are the parts that several share.

pub(crate) mod copy_down;
mod counts;
pub(crate) mod edge_only;
pub(crate) mod expiring;
mod frequencies;
pub(crate) mod lfu;
pub(crate) mod lru;
pub(crate) mod none;
pub(crate) mod partition;
pub(crate) mod planned;
pub(crate) mod probcache;
pub(crate) mod probcache_ripple;
pub(crate) mod quotas;
pub(crate) mod selective;
pub(crate) mod steady;
pub(crate) mod tinylfu;
