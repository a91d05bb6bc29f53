//! Whether a scenario's rivals are installed, and can run it.

use std::path::PathBuf;
use std::process::Command;

use riffle_dash::ByteSize;

use crate::scenario::{Rival, Routing, Scenario};
use crate::testbed::programs;

/// Each is several processes, and Varnish compiles its configuration at every start.
const MAX_CACHES: usize = 100;
/// Varnish refuses a smaller store.
const LEAST_FOR_VARNISH: ByteSize = ByteSize::mib(1);

/// A rival's programs on this machine.
#[derive(Clone)]
pub(crate) struct Installed {
    pub(crate) rival: Rival,
    pub(super) server: PathBuf,
    /// `varnishlog`, from which the lab learns what Varnish holds.
    pub(super) log_reader: Option<PathBuf>,
    pub(super) version: String,
}

impl Installed {
    /// Each rival that the scenario compares, or why one cannot run it.
    pub(crate) fn for_scenario(scenario: &Scenario) -> Result<Vec<Self>, String> {
        let rivals = scenario.run.strategies.iter().filter_map(|strategy| strategy.rival());
        rivals.map(|rival| check(rival, scenario).and_then(|()| Self::find(rival))).collect()
    }

    fn find(rival: Rival) -> Result<Self, String> {
        let locate = |name: &str| {
            let (variable, package) = (format!("RIFFLE_{}", name.to_uppercase()), rival.name());
            let wanted = std::env::var(&variable).unwrap_or(name.to_owned());
            programs::find(&wanted).ok_or_else(|| {
                format!(
                    "the policy {package} needs the program {wanted}, which was not found; install it (`apt install \
                     {package}`, `dnf install {package}` or `brew install {package}`), or give its path in {variable}"
                )
            })
        };
        let (server, log_reader, flag) = match rival {
            Rival::Nginx => (locate("nginx")?, None, "-v"),
            Rival::Varnish => (locate("varnishd")?, Some(locate("varnishlog")?), "-V"),
        };
        let output = Command::new(&server).arg(flag).output();
        let output = output.map_err(|error| format!("cannot run {}: {error}", server.display()))?;
        let said = [output.stderr, output.stdout].concat();
        let said = String::from_utf8_lossy(&said);
        let line = said.lines().next().unwrap_or_default();
        if !output.status.success() {
            return Err(format!("{} {flag} failed: {line}", server.display()));
        }
        Ok(Self { rival, server, log_reader, version: line.trim_start_matches("nginx version: ").to_owned() })
    }
}

fn check(rival: Rival, Scenario { network, changes, catalogue, .. }: &Scenario) -> Result<(), String> {
    let name = rival.name();
    let caches: Vec<_> = network.nodes.iter().filter(|node| node.capacity.0 > 0).collect();
    if caches.len() > MAX_CACHES {
        return Err(format!("{name} can run at up to {MAX_CACHES} routers with room, not {}", caches.len()));
    }
    let mut routing = Routing::new(network);
    let usual = routing.routes.clone();
    if changes.iter().any(|(_, change)| routing.apply(*change) && routing.routes != usual) {
        return Err(format!("{name} keeps its routes for a whole run, but an event cuts a link that has a way round"));
    }
    match rival {
        Rival::Varnish => caches.iter().find(|node| node.capacity < LEAST_FOR_VARNISH).map_or(Ok(()), |node| {
            Err(format!(
                "varnish needs a room of {LEAST_FOR_VARNISH} at least, and {} has {}",
                node.name, node.capacity
            ))
        }),
        Rival::Nginx => {
            let folder = std::env::temp_dir();
            let disk = rustix::fs::statvfs(&folder).map_err(|error| format!("{}: {error}", folder.display()))?;
            let free = ByteSize(disk.f_bavail.saturating_mul(disk.f_frsize));
            let needed = ByteSize(caches.iter().map(|node| node.capacity.0.min(catalogue.bytes() as u64)).sum());
            if needed > free {
                let folder = folder.display();
                return Err(format!("nginx would store {needed} in {folder}, which has {free} free; set TMPDIR"));
            }
            Ok(())
        }
    }
}
