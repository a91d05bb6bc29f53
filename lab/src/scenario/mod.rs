//! A scenario: the network, the titles, the viewers, and what to compare. `docs/scenarios.md` describes each key.

mod access;
mod assist;
mod caches;
mod catalogue;
mod demand;
mod error;
mod events;
mod folder;
mod keys;
mod network;
mod planning;
mod premiere;
mod run;
mod setting;
mod shapes;
mod source;
mod spelling;
mod synthetic;
#[cfg(test)]
mod tests;
mod title;
mod topology;
mod value;
mod varying;

use std::time::Duration;

use self::access::Access;
pub(crate) use self::assist::Assist;
use self::caches::Caches;
pub(crate) use self::caches::{Assignment, Rival, Strategy};
pub(crate) use self::catalogue::{Catalogue, Content, Piece};
use self::demand::Demand;
pub(crate) use self::demand::{Purpose, Visit};
pub use self::error::ScenarioError;
pub(crate) use self::events::{Change, Routing};
use self::keys::Keys;
pub(crate) use self::network::{Hop, Network, Node, Routes};
use self::planning::Planning;
use self::run::Run;
pub(crate) use self::run::{Engine, Rules};
pub use self::setting::Setting;
pub use self::source::Source;
pub use self::synthetic::synthetic_with_sizes;

const VERSION: u64 = 1;

pub(crate) struct Scenario {
    pub(crate) network: Network,
    /// Whether a router passes a segment on only once it has all of it.
    pub(crate) store_and_forward: bool,
    pub(crate) access: Access,
    pub(crate) caches: Caches,
    pub(crate) catalogue: Catalogue,
    pub(crate) demand: Demand,
    pub(crate) changes: Vec<(Duration, Change)>,
    pub(crate) planning: Planning,
    /// The controller's settings, if any of the scenario's policies needs one.
    pub(crate) assist: Option<Assist>,
    pub(crate) run: Run,
}

impl Scenario {
    /// Reads the scenario at one point of a sweep, so each setting must have one value.
    pub(crate) fn read(source: &Source, settings: &[Setting]) -> Result<Self, ScenarioError> {
        let keys = Keys::new(source, settings)?;
        if let Some(other) = keys.table("").get::<u64>("version")?.filter(|version| *version != VERSION) {
            return Err(keys
                .table("")
                .error("version", format_args!("this release reads version {VERSION}, not {other}")));
        }
        let (run, links) = (Run::read(&keys)?, keys.table("links"));
        let store_and_forward = links.choice("forwarding", &[("streaming", false), ("store-and-forward", true)])?;
        if store_and_forward == Some(true) && run.engine != Engine::Sim {
            return Err(links.error("forwarding", "real proxies stream; store-and-forward needs --engine sim"));
        }
        if run.strategies.contains(&Strategy::Transcode) && run.engine == Engine::Netns {
            return Err(keys
                .table("run")
                .error("policies", "riffle proxy does not transcode; use --engine sim or sockets"));
        }
        if let Some(rival) = run.strategies.iter().find_map(|strategy| strategy.rival())
            && run.engine != Engine::Sockets
        {
            let cause = format!("{} is a real program, which runs only with --engine sockets", rival.name());
            return Err(keys.table("run").error("policies", cause));
        }
        let is_assisted = run.strategies.iter().any(|strategy| strategy.is_assisted());
        if is_assisted && run.engine == Engine::Netns {
            let cause =
                "in netns a viewer can reach only its own router; for the sabr policies use --engine sim or sockets";
            return Err(keys.table("run").error("policies", cause));
        }
        let catalogue = Catalogue::read(&keys.table("catalogue"))?;
        let planning = Planning::read(&keys.table("plan"), run.window.start)?;
        if planning.preload && run.engine != Engine::Sim {
            return Err(keys.table("plan").error("preload", "real proxies start empty; preloading needs --engine sim"));
        }
        let mut network = topology::read(&keys)?;
        let scenario = Self {
            store_and_forward: store_and_forward.unwrap_or(false),
            access: Access::read(&keys.table("access"))?,
            caches: Caches::read(&keys, &mut network, catalogue.bytes())?,
            demand: Demand::read(&keys, &catalogue, network.homes.len(), &run.window)?,
            planning,
            assist: Assist::read(&keys.table("assist"), &network, is_assisted)?,
            changes: events::read(&keys, &network, &run.window)?,
            network,
            catalogue,
            run,
        };
        keys.check_all_read().map(|()| scenario)
    }

    /// Makes it a run of this length in which nothing is measured and nothing fails.
    pub(crate) fn stretch(&mut self, length: Duration) -> Result<(), String> {
        (self.run.window, self.demand.horizon) = (length..length, length);
        self.changes.clear();
        self.demand.check(self.network.homes.len(), self.catalogue.len()).map_err(|(_, cause)| cause)
    }

    pub(crate) fn has_delays(&self) -> bool {
        self.network.links.iter().map(|link| link.delay).chain([self.access.delay]).any(|delay| !delay.is_zero())
    }

    /// When a run ends even if measured viewings are still going on.
    pub(crate) fn deadline(&self) -> Duration {
        self.demand.horizon + 4 * self.catalogue.longest() + Duration::from_secs(60)
    }
}
