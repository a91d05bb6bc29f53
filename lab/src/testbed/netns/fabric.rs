//! The namespaces of one trial, the cables between them, and the kernel's limits on those.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Stdio;

use riffle_net::BoxError;
use serde::Deserialize;
use tokio::io::AsyncWriteExt;
use tokio::process::{ChildStdin, Command};

/// RFC 2544 sets it aside for benchmarks. No route leads out of the namespaces anyway.
pub(super) const NETWORK: &str = "198.18.0.0/15";
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
/// A private memory file system is mounted over this. It is always there, and nobody keeps content in it.
const SCRATCH: &str = "/sys/class";
const OWN_NAMESPACE: &str = "/proc/self/ns/net";
/// The kernel counts whole frames, and a scenario's rates are of what they carry.
const FRAME_PER_PAYLOAD: f64 = 1514.0 / 1448.0;
/// The rate that stands for an outage, as a token bucket cannot have a rate of 0.
const LEAST_RATE: f64 = 16_000.0;

/// A node's namespace; `None` is the host's, where the players are.
pub(super) type Place = Option<usize>;

/// Cables are numbered in the order given, and so are the devices at both their ends.
pub(super) struct Fabric {
    cables: Vec<[Place; 2]>,
    speed: f64,
}

impl Fabric {
    pub(super) async fn lay(nodes: usize, cables: Vec<[Place; 2]>, speed: u32) -> Result<Self, BoxError> {
        run(None, "mount", &["-t", "tmpfs", "riffle", SCRATCH], "").await?;
        for handle in (0..nodes).map(|node| handle(Some(node))) {
            std::fs::write(&handle, "")?;
            run(None, "unshare", &["--net", "mount", "--bind", OWN_NAMESPACE, &handle], "").await?;
        }
        let pair = |(cable, [a, b]): (usize, &[Place; 2])| {
            format!("link add c{cable} netns {} type veth peer name c{cable} netns {}\n", handle(*a), handle(*b))
        };
        run(None, "ip", &["-batch", "-"], &cables.iter().enumerate().map(pair).collect::<String>()).await?;
        let mut scripts = BTreeMap::<Place, String>::new();
        for (cable, end, place) in
            cables.iter().enumerate().flat_map(|(cable, ends)| [0, 1].map(|end| (cable, end, ends[end])))
        {
            let address = Self::address(cable, end);
            // Reno shares a queue as fairly as TCP does, and every kernel has it.
            *scripts.entry(place).or_default() += &format!(
                "address add {address}/30 dev c{cable}\nlink set c{cable} up\nroute add {} dev c{cable} congctl reno\n",
                Self::address(cable, 1 - end)
            );
        }
        for (place, script) in scripts {
            run(place, "ip", &["-batch", "-"], &script).await?;
        }
        Ok(Self { cables, speed: speed.into() })
    }

    pub(super) fn address(cable: usize, end: usize) -> Ipv4Addr {
        Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + 4 * cable as u32 + end as u32 + 1)
    }

    /// A file that goes when the host does.
    pub(super) fn scratch_file(name: &str) -> PathBuf {
        PathBuf::from(SCRATCH).join(name)
    }

    /// Limits what one end of a cable sends, in bit/s of the run's time.
    pub(super) async fn limit(&self, cable: usize, end: usize, rate: f64) -> Result<(), BoxError> {
        run(self.cables[cable][end], "tc", &["-batch", "-"], &limit_command(cable, rate * self.speed)).await.map(drop)
    }

    /// Starts a `tc` that takes many changes of limits, so that each does not need a process.
    pub(super) fn limiter(&self, place: Place) -> Result<Limiter, BoxError> {
        let mut tc = command(place, "tc").args(["-force", "-batch", "-"]).stdin(Stdio::piped()).spawn()?;
        Ok(Limiter { input: tc.stdin.take().ok_or("the pipe is missing")?, speed: self.speed })
    }

    /// The bits that a node has sent over each of its limited cables.
    pub(super) async fn sent(&self, node: usize) -> Result<BTreeMap<usize, f64>, BoxError> {
        #[derive(Deserialize)]
        struct Queue {
            dev: String,
            bytes: f64,
        }
        let queues: Vec<Queue> =
            serde_json::from_slice(&run(Some(node), "tc", &["-s", "-j", "qdisc", "show"], "").await?)?;
        let by_cable =
            |queue: Queue| Some((queue.dev.strip_prefix('c')?.parse().ok()?, 8.0 * queue.bytes / FRAME_PER_PAYLOAD));
        Ok(queues.into_iter().filter_map(by_cable).collect())
    }
}

pub(super) struct Limiter {
    input: ChildStdin,
    speed: f64,
}

impl Limiter {
    pub(super) async fn limit(&mut self, cable: usize, rate: f64) -> std::io::Result<()> {
        self.input.write_all(limit_command(cable, rate * self.speed).as_bytes()).await
    }
}

/// A program to run in a namespace.
pub(super) fn command(place: Place, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("nsenter");
    command.arg(format!("--net={}", handle(place))).arg(program).stdin(Stdio::null()).stdout(Stdio::null());
    command
}

fn handle(place: Place) -> String {
    place.map_or(OWN_NAMESPACE.to_owned(), |node| format!("{SCRATCH}/node-{node}"))
}

/// The bucket holds a millisecond, and the queue ten.
fn limit_command(cable: usize, rate: f64) -> String {
    let rate = (rate * FRAME_PER_PAYLOAD).max(LEAST_RATE);
    let (burst, queue) = ((rate / 8e3).max(3200.0), (rate / 8e2).max(100_000.0));
    format!("qdisc replace dev c{cable} root handle 1: tbf rate {rate:.0}bit burst {burst:.0} limit {queue:.0}\n")
}

async fn run(place: Place, program: &str, arguments: &[&str], input: &str) -> Result<Vec<u8>, BoxError> {
    let spawned = command(place, program)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = spawned.map_err(|error| format!("cannot run util-linux's nsenter: {error}"))?;
    // If this fails, the program has ended and says why.
    let _ = child.stdin.take().ok_or("the pipe is missing")?.write_all(input.as_bytes()).await;
    let output = child.wait_with_output().await?;
    match output.status.success() {
        true => Ok(output.stdout),
        false => Err(format!("{program}: {}", String::from_utf8_lossy(&output.stderr).trim()).into()),
    }
}
