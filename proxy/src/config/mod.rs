//! The proxy's settings, as the TOML file spells them. `docs/configuration.md` describes each one.

mod file;
mod plan;
mod spelling;
mod validate;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

pub use ipnet::IpNet;
use riffle_dash::{Bitrate, ByteSize};
use riffle_net::settings;
use riffle_placement::steady::{Lever, Levers};
use riffle_placement::{Eviction, PolicyKind, Settings, Shares};
use serde::{Deserialize, Serialize};
use url::Url;

pub use self::plan::{Peer, Plan};

/// Everything that can be set. Serialised as TOML, it is a file that reads back the same, secrets included.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    #[serde(rename = "version", skip_serializing)]
    _version: settings::Version,
    /// Where clients connect.
    #[serde(with = "spelling")]
    pub listen: Option<SocketAddr>,
    /// The name in `Via` and `Cache-Status`; `riffle-<port>` if not given.
    pub name: Option<String>,
    /// Threads that serve clients. If it is not given, `riffle proxy` has one for each core, and a [`Proxy`](crate::Proxy) starts none.
    pub threads: Option<usize>,
    /// The file that gets a JSON line for each request; `-` is standard output.
    pub access_log: Option<PathBuf>,
    /// Clients whose `Riffle-Segment` and `Riffle-Viewings` are believed, and whose `X-Forwarded-For` is passed on.
    #[serde(with = "spelling")]
    pub trusted_proxies: Vec<IpNet>,
    /// Whether any client's CMCD may pick the bitrate class of a URL that no known manifest names.
    pub trust_cmcd: bool,
    /// What is kept, and for how long.
    pub cache: Cache,
    /// The settings of the policies that plan.
    pub plan: Plan,
    /// The neighbours from which planned segments may be fetched.
    #[serde(rename = "peer")]
    pub peers: Vec<Peer>,
    /// The controller that the proxy reports to.
    pub controller: Controller,
    /// HTTPS towards clients.
    pub tls: Option<Tls>,
    /// The admin listener.
    pub admin: Admin,
    /// Bounds on what clients and upstreams can cost.
    pub limits: Limits,
    /// Where requests go.
    #[serde(rename = "origin")]
    pub origins: Vec<Origin>,
}

/// The `[cache]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Cache {
    /// The most that is stored: in memory, or in `dir`.
    #[serde(with = "spelling")]
    pub capacity: ByteSize,
    /// The part of the capacity for manifests, initialization segments and indexes, outside the policy; 5% if not given.
    #[serde(with = "spelling")]
    pub reserve: Option<ByteSize>,
    /// The policy that decides what is stored and evicted. The default has no name of its own, so it is not written.
    #[serde(with = "spelling", skip_serializing_if = "is_default")]
    pub policy: PolicyKind,
    /// How the `partition` policy divides the capacity.
    #[serde(with = "spelling")]
    pub shares: Option<Shares>,
    /// How the `sabr` policies make room.
    #[serde(with = "spelling")]
    pub eviction: Eviction,
    /// The time to live under the `sabr` policies, or its first value if it adapts; 5 minutes if not given.
    #[serde(with = "spelling")]
    pub ttl: Option<Duration>,
    /// The levers of `steady` that are switched off.
    #[serde(with = "spelling")]
    pub without: Vec<Lever>,
    /// The folder of a persistent store.
    pub dir: Option<PathBuf>,
    /// With `dir`, how much of the store is in memory too.
    #[serde(with = "spelling")]
    pub memory: ByteSize,
    /// Memory for bodies that are on their way but not stored, on top of 5% of the memory for stored ones.
    #[serde(with = "spelling")]
    pub transit: ByteSize,
    /// Larger bodies are relayed, or cached in slices if ranges of them are asked for.
    #[serde(with = "spelling")]
    pub max_object: ByteSize,
    /// How long an on-demand segment is fresh if the origin does not say.
    #[serde(with = "spelling")]
    pub segment_ttl: Duration,
    /// How long an on-demand manifest is fresh if the origin does not say.
    #[serde(with = "spelling")]
    pub manifest_ttl: Duration,
    /// How long a stale response may stand in for an unreachable upstream if the origin does not say.
    #[serde(with = "spelling")]
    pub stale_if_error: Duration,
    /// Whether only bodies count against the capacity, and not headers and bookkeeping. It is for experiments, and no
    /// file can set it: many small responses could then take any amount of memory.
    #[serde(skip)]
    pub bodies_only: bool,
}

/// The `[controller]` table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Controller {
    /// The controller's URL. Without one, the proxy reports to no controller.
    #[serde(with = "spelling")]
    pub url: Option<Url>,
    /// Whether manifests get content steering, with a pathway for each of the controller's caches.
    pub steer: bool,
    /// Where players reach the controller, if not at `url`.
    #[serde(with = "spelling")]
    pub public_url: Option<Url>,
}

/// The `[tls]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Tls {
    /// A listener of its own; without one, the main listener speaks TLS.
    #[serde(default, with = "spelling")]
    pub listen: Option<SocketAddr>,
    /// The certificate chain, as PEM.
    pub certificate: PathBuf,
    /// The private key, as PEM.
    pub key: PathBuf,
}

/// The `[admin]` table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Admin {
    /// The address of the admin listener; there is none if not given.
    #[serde(with = "spelling")]
    pub listen: Option<SocketAddr>,
    /// The secret that requests must carry. Needed unless the listener is on loopback.
    pub token: Option<String>,
    /// A file that holds the token.
    pub token_file: Option<PathBuf>,
}

/// The `[limits]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// The most client connections that are open at once.
    pub connections: usize,
    /// The most bytes in a request's headers together.
    #[serde(with = "spelling")]
    pub header_size: ByteSize,
    /// The most bytes in a request's body.
    #[serde(with = "spelling")]
    pub body_size: ByteSize,
    /// How long a TLS handshake, a request's header or its body may each take.
    #[serde(with = "spelling")]
    pub request_timeout: Duration,
    /// How long a client may go without sending a request or reading 32 KiB.
    #[serde(with = "spelling")]
    pub idle_timeout: Duration,
    /// How long connecting to an upstream may take.
    #[serde(with = "spelling")]
    pub connect_timeout: Duration,
    /// How long an upstream may take over a response's header, or pause in its body.
    #[serde(with = "spelling")]
    pub upstream_timeout: Duration,
    /// How long responses may go on after a shutdown has begun.
    #[serde(with = "spelling")]
    pub drain_timeout: Duration,
    /// The most titles whose manifests are remembered.
    pub titles: usize,
    /// The most memory for the remembered titles.
    #[serde(with = "spelling")]
    pub title_memory: ByteSize,
}

/// One `[[origin]]` table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Origin {
    /// Names the origin's objects in the store, so that they outlast a change of upstreams.
    pub name: Option<String>,
    /// The host names that the origin answers for; all if empty.
    pub hosts: Vec<String>,
    /// The start of the paths that the origin answers for. The upstream URL's path takes its place.
    pub prefix: Option<String>,
    /// Servers of the same content, the preferred one first.
    #[serde(alias = "upstream", with = "spelling")]
    pub upstreams: Vec<Url>,
    /// The `Host` sent upstream, if not the one in the upstream's URL.
    pub host_header: Option<String>,
    /// Other URLs by which manifests and redirects name the upstream.
    #[serde(with = "spelling")]
    pub aliases: Vec<Url>,
    /// The scheme and host to write into rewritten URLs, which are otherwise relative to the root.
    #[serde(with = "spelling")]
    pub public_url: Option<Url>,
    /// Query parameters that go upstream but do not split the cache key; `*` for all.
    pub ignore_query: Vec<String>,
    /// Further authorities to trust for HTTPS upstreams, as PEM.
    pub ca_file: Option<PathBuf>,
    /// The rate of the link to its upstream, for planners that model queues; measured if not given.
    #[serde(with = "spelling")]
    pub link_rate: Option<Bitrate>,
}

/// What a listener's clients speak below HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transport {
    Plain,
    Tls,
}

impl Config {
    /// A proxy with default settings in front of one upstream.
    pub fn new(listen: SocketAddr, upstream: Url) -> Self {
        Self { listen: Some(listen), origins: vec![Origin::new(vec![upstream])], ..Self::default() }
    }

    pub(crate) fn policy_settings(&self) -> Settings {
        let mut settings = Settings::new(self.cache.policy_capacity());
        settings.shares = self.cache.shares.clone().unwrap_or_default();
        settings.tuning = self.plan.tuning();
        settings.eviction = self.cache.eviction;
        settings.ttl = self.cache.ttl.unwrap_or(settings.ttl);
        settings.levers = Levers::without(&self.cache.without);
        settings
    }

    pub(crate) fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&peer))
    }

    pub(crate) fn listeners(&self) -> Vec<(SocketAddr, Transport)> {
        let own = self.tls.as_ref().and_then(|tls| tls.listen);
        let main = if self.tls.is_some() && own.is_none() { Transport::Tls } else { Transport::Plain };
        [(self.listen, main), (own, Transport::Tls)].into_iter().filter_map(|(at, kind)| Some((at?, kind))).collect()
    }

    /// The settings that differ from those at start-up and that a reload cannot change.
    pub(crate) fn needing_restart(&self, initial: &Self) -> Vec<&'static str> {
        let (new, old) = (&self.cache, &initial.cache);
        // Planners and controllers know a proxy by the name, and its links by the rates, that it started with.
        let is_known_by_name = initial.controller.url.is_some() || old.policy.plans();
        let rate_at = |config: &Self, place: usize| config.origins.get(place).and_then(|origin| origin.link_rate);
        let changes = [
            ("name", is_known_by_name && self.name != initial.name),
            ("origin.link_rate", (0..self.origins.len()).any(|place| rate_at(self, place) != rate_at(initial, place))),
            ("listen", self.listeners() != initial.listeners()),
            ("threads", self.threads != initial.threads),
            ("admin.listen", self.admin.listen != initial.admin.listen),
            ("cache.capacity", new.capacity != old.capacity),
            ("cache.reserve", new.reserve != old.reserve),
            ("cache.policy", new.policy != old.policy),
            ("cache.shares", new.shares != old.shares),
            ("cache.eviction", new.eviction != old.eviction),
            ("cache.ttl", new.ttl != old.ttl),
            ("cache.without", Levers::without(&new.without) != Levers::without(&old.without)),
            ("controller", self.controller != initial.controller),
            ("plan", self.plan != initial.plan),
            ("cache.dir", new.dir != old.dir),
            ("cache.memory", new.memory != old.memory),
            ("cache.transit", new.transit != old.transit),
            ("limits.titles", self.limits.titles != initial.limits.titles),
            ("limits.title_memory", self.limits.title_memory != initial.limits.title_memory),
        ];
        changes.into_iter().filter_map(|(name, changed)| changed.then_some(name)).collect()
    }
}

/// Reads an IP address, or a network such as `10.0.0.0/8`.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    settings::ParsedSetting::read(text)
}

fn is_default(policy: &PolicyKind) -> bool {
    *policy == PolicyKind::default()
}

impl Cache {
    /// The capacity less the reserve.
    pub(crate) fn policy_capacity(&self) -> ByteSize {
        ByteSize(self.capacity.0 - self.reserve.map_or(self.capacity.0 / 20, |reserve| reserve.0))
    }
}

impl Origin {
    /// An origin that answers for every host and path.
    pub fn new(upstreams: Vec<Url>) -> Self {
        Self { upstreams, ..Self::default() }
    }

    /// The prefix without its last slash: empty for the root.
    pub(crate) fn mount(&self) -> &str {
        self.prefix.as_deref().unwrap_or_default().trim_end_matches('/')
    }
}

impl Tls {
    /// TLS on the main listener.
    pub fn new(certificate: PathBuf, key: PathBuf) -> Self {
        Self { listen: None, certificate, key }
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            capacity: ByteSize::mib(1024),
            reserve: None,
            policy: PolicyKind::default(),
            shares: None,
            eviction: Eviction::default(),
            ttl: None,
            without: Vec::new(),
            dir: None,
            memory: ByteSize::mib(256),
            transit: ByteSize::mib(24),
            max_object: ByteSize::mib(64),
            segment_ttl: Duration::from_secs(3600),
            manifest_ttl: Duration::from_secs(10),
            stale_if_error: Duration::from_secs(300),
            bodies_only: false,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 50_000,
            header_size: ByteSize::kib(32),
            body_size: ByteSize::mib(1),
            request_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(60),
            connect_timeout: Duration::from_secs(3),
            upstream_timeout: Duration::from_secs(15),
            drain_timeout: Duration::from_secs(30),
            titles: 10_000,
            title_memory: ByteSize::mib(128),
        }
    }
}
