//! Cache policies that decide what to keep, without I/O.
//!
//! A [`Policy`] never touches bytes. It hears of every request, and is offered each object that a miss brings in.
//! [`cache::CacheCore`] makes the decisions around a policy, for the proxy and the simulator alike.

pub mod cache;
pub mod layered;
mod needs;
pub mod planning;
mod policies;
mod policy;
mod registry;
pub mod sabr;
mod settings;
mod shares;
pub mod solver;
pub mod steady;

pub use self::needs::Needs;
pub use self::policies::lru::Lru;
pub use self::policy::{Admission, Context, Object, ObjectId, Path, Policy};
pub use self::registry::{PolicyKind, UnknownPolicy};
pub use self::settings::{Eviction, Settings};
pub use self::shares::{Shares, SharesError};
