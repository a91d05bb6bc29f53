//! The installed nginx or Varnish at the routers of a run on sockets. `docs/lab.md` explains their tuning.

mod allowance;
mod cache;
mod fleet;
mod installed;
mod ledger;
mod nginx;
mod process;
mod site;
mod varnish;

pub(super) use self::fleet::Fleet;
pub(crate) use self::installed::Installed;
