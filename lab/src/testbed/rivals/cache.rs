//! A running nginx or Varnish.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use riffle_net::BoxError;
use tempfile::TempDir;

use super::installed::Installed;
use super::ledger::Ledger;
use super::process::Process;
use super::site::Site;
use super::{nginx, varnish};
use crate::scenario::Rival;

pub(super) struct Cache {
    pub(super) address: SocketAddr,
    pub(super) configuration: String,
    rival: Rival,
    ledger: Arc<Mutex<Ledger>>,
    /// They end before the folder goes.
    processes: Mutex<Vec<Process>>,
    folder: TempDir,
}

/// The work that goes on beside a cache. It fails when the cache ends.
pub(super) type Upkeep = BoxFuture<'static, Result<(), BoxError>>;

impl Cache {
    /// Returns when it is ready for requests. `folder` is the site's.
    pub(super) async fn start(
        installed: &Installed,
        site: &Site,
        folder: TempDir,
        ledger: Ledger,
    ) -> Result<(Self, Upkeep), BoxError> {
        let (rival, ledger) = (installed.rival, Arc::new(Mutex::new(ledger)));
        let (processes, upkeep, configuration) = match rival {
            Rival::Nginx => {
                let (process, keeper, configuration) = nginx::start(installed, site).await?;
                (vec![process], keeper.run().boxed(), configuration)
            }
            Rival::Varnish => {
                let (processes, keeper, configuration) = varnish::start(installed, site).await?;
                (processes, keeper.run(Arc::clone(&ledger)).boxed(), configuration)
            }
        };
        Ok((Self { address: site.listen, configuration, rival, ledger, processes: processes.into(), folder }, upkeep))
    }

    /// What it holds now. For nginx this reads a folder, and blocks.
    pub(super) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        let mut ledger = self.ledger.lock();
        if self.rival == Rival::Nginx {
            nginx::survey(self.folder.path(), &mut ledger);
        }
        ledger
    }

    pub(super) fn refusals(&self) -> u64 {
        self.ledger.lock().refusals
    }

    /// Has it end, without waiting for that.
    pub(super) fn stop(&self) {
        self.processes.lock().iter_mut().for_each(Process::stop);
    }
}
