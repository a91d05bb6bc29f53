//! The controller's settings, as the TOML file spells them. `docs/controller.md` describes each one.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use riffle_dash::Bitrate;
use riffle_net::file::FileError;
use riffle_net::settings::{self, is_name, require};
use riffle_net::signature::MIN_SECRET;
use serde::Deserialize;
use url::{Host, Url};

/// The most caches that a controller takes. A set of caches is kept as the bits of a `u64`.
pub const MAX_CACHES: usize = 64;
const MAX_GROUPS: usize = 1024;
const MAX_LINKS: usize = 10_000;

/// Everything that can be set.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    #[serde(rename = "version")]
    _version: settings::Version,
    /// Where the REST API listens.
    #[serde(deserialize_with = "settings::some")]
    pub listen: Option<SocketAddr>,
    /// Where switches connect.
    #[serde(deserialize_with = "settings::some")]
    pub openflow: Option<SocketAddr>,
    /// The secret with which caches, and other callers that write, authenticate.
    pub secret: Option<String>,
    /// A file that holds the secret.
    pub secret_file: Option<PathBuf>,
    /// The time between samples of a link, and between a cache's reports.
    #[serde(deserialize_with = "settings::one")]
    pub interval: Duration,
    /// The number of samples from which a link is forecast.
    pub window: usize,
    /// The number of intervals that a forecast covers.
    pub horizon: usize,
    /// How long a steered player keeps to an answer.
    #[serde(deserialize_with = "settings::one")]
    pub steering_ttl: Duration,
    /// The lowest bitrate that `sabr-quality` takes for a high quality.
    #[serde(deserialize_with = "settings::one")]
    pub high_from: Bitrate,
    /// The most segments in the map, each bitrate of one counted.
    pub max_segments: usize,
    /// How many times faster than real time its clock runs, for the lab.
    pub speed: u32,
    #[serde(rename = "origin")]
    pub(crate) origins: Vec<Origin>,
    #[serde(rename = "cache")]
    pub(crate) caches: Vec<Cache>,
    #[serde(rename = "group")]
    pub(crate) groups: Vec<Group>,
    #[serde(rename = "switch")]
    pub(crate) switches: Vec<Switch>,
    #[serde(rename = "link")]
    pub(crate) links: Vec<Link>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Origin {
    pub(crate) name: String,
    #[serde(default, deserialize_with = "settings::many")]
    pub(crate) networks: Vec<IpNet>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Cache {
    pub(crate) name: String,
    #[serde(deserialize_with = "settings::one")]
    pub(crate) url: Url,
    /// The cache's networks; the address in its URL if none are given.
    #[serde(default, deserialize_with = "settings::many")]
    pub(crate) networks: Vec<IpNet>,
    #[serde(default, deserialize_with = "settings::some_parsed")]
    pub(crate) quality: Option<Quality>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Quality {
    Low,
    High,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Group {
    pub(crate) name: String,
    #[serde(default, deserialize_with = "settings::many")]
    pub(crate) networks: Vec<IpNet>,
    /// The caches that the group may use; all of them if empty.
    #[serde(default, deserialize_with = "settings::many")]
    pub(crate) caches: Vec<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Switch {
    pub(crate) name: String,
    pub(crate) datapath: Datapath,
}

/// A switch's id, written as `ovs-ofctl show` prints it.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Datapath(pub(crate) u64);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Link {
    #[serde(deserialize_with = "ends")]
    pub(crate) between: [String; 2],
    #[serde(deserialize_with = "settings::one")]
    pub(crate) rate: Bitrate,
    #[serde(default, deserialize_with = "settings::one")]
    pub(crate) delay: Duration,
    /// The port at each end that is a switch.
    #[serde(default)]
    pub(crate) ports: BTreeMap<String, u32>,
}

impl Config {
    /// Reads a TOML file. A relative path in it is taken from the file's folder.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config: Self = settings::read(path)?;
        config.secret_file = config.secret_file.map(|file| path.with_file_name("").join(file));
        Ok(config)
    }

    /// Adds an `[[origin]]`.
    pub fn add_origin(&mut self, name: &str) {
        self.origins.push(Origin { name: name.to_owned(), networks: Vec::new() });
    }

    /// Adds a `[[cache]]`, which players reach at `url`.
    pub fn add_cache(&mut self, name: &str, url: Url) {
        self.caches.push(Cache { name: name.to_owned(), url, networks: Vec::new(), quality: None });
    }

    /// Adds a `[[group]]` of clients that may use every cache.
    pub fn add_group(&mut self, name: &str) {
        self.groups.push(Group { name: name.to_owned(), networks: Vec::new(), caches: Vec::new() });
    }

    /// Adds a `[[link]]` between two nodes, neither of which is a switch.
    pub fn add_link(&mut self, between: [&str; 2], rate: Bitrate, delay: Duration) {
        self.links.push(Link { between: between.map(str::to_owned), rate, delay, ports: BTreeMap::new() });
    }

    /// Checks everything that does not depend on the network's paths.
    pub(crate) fn validate(&self) -> Result<(), String> {
        let within =
            |time, least_ms, most_s| (Duration::from_millis(least_ms)..=Duration::from_secs(most_s)).contains(time);
        require(within(&self.interval, 50, 60), "interval must be from 50ms to 1m")?;
        require(within(&self.steering_ttl, 1000, 3600), "steering_ttl must be from 1s to 1h")?;
        require((1..=120).contains(&self.window), "window must be from 1 to 120")?;
        require((1..=120).contains(&self.horizon), "horizon must be from 1 to 120")?;
        require((1..=1_000_000_000).contains(&self.max_segments), "max_segments must be from 1 to 1000000000")?;
        require((1..=100).contains(&self.speed), "speed must be from 1 to 100")?;
        let secret = self.secret.as_ref();
        require(secret.is_none_or(|secret| secret.trim().len() >= MIN_SECRET), "a secret has 16 characters at least")?;
        require((1..=MAX_CACHES).contains(&self.caches.len()), "there must be from 1 to 64 of [[cache]]")?;
        require((1..=MAX_GROUPS).contains(&self.groups.len()), "there must be from 1 to 1024 of [[group]]")?;
        require(self.origins.len() <= MAX_CACHES, "there are more origins than the limit of 64")?;
        require(self.links.len() <= MAX_LINKS, "there are more links than the limit of 10000")?;
        require(
            self.switches.is_empty() || self.openflow.is_some(),
            "switches need an openflow address to connect to",
        )?;
        if !self.switches.is_empty()
            && let Some(name) = self.without_address()
        {
            return Err(format!("{name} needs IPv4 networks, for the switches to lead there"));
        }
        check_each("origin", &self.origins, |origin| &origin.name, |_| Ok(()))?;
        check_each(
            "cache",
            &self.caches,
            |cache| &cache.name,
            |cache| {
                require(cache.url.as_str() == format!("{}/", cache.site()), "its url must have no path, query or user")
            },
        )?;
        check_each(
            "group",
            &self.groups,
            |group| &group.name,
            |group| {
                let unknown = group.caches.iter().find(|name| self.cache_named(name).is_none());
                unknown.map_or(Ok(()), |name| Err(format!("there is no cache {name:?}")))
            },
        )?;
        check_each(
            "switch",
            &self.switches,
            |switch| &switch.name,
            |switch| {
                let twins = self.switches.iter().filter(|other| other.datapath == switch.datapath);
                require(twins.count() == 1, "another has the same datapath")
            },
        )?;
        for (number, link) in (1..).zip(&self.links) {
            self.validate_link(link).map_err(|cause| format!("link {number}: {cause}"))?;
        }
        Ok(())
    }

    pub(crate) fn cache_named(&self, name: &str) -> Option<usize> {
        self.caches.iter().position(|cache| cache.name.eq_ignore_ascii_case(name))
    }

    pub(crate) fn may_use(&self, group: &Group, cache: usize) -> bool {
        group.caches.is_empty() || group.caches.iter().any(|name| name.eq_ignore_ascii_case(&self.caches[cache].name))
    }

    /// The first cache, group or origin for which no OpenFlow flows can be made.
    fn without_address(&self) -> Option<&str> {
        let caches = self.caches.iter().map(|cache| (&cache.name, cache.addresses()));
        let groups = self.groups.iter().map(|group| (&group.name, ipv4(&group.networks)));
        let origins = self.origins.iter().map(|origin| (&origin.name, ipv4(&origin.networks)));
        caches.chain(groups).chain(origins).find(|(_, networks)| networks.is_empty()).map(|(name, _)| name.as_str())
    }

    fn validate_link(&self, Link { between, ports, rate, .. }: &Link) -> Result<(), String> {
        require(between.iter().all(|end| is_name(end)), NAMES)?;
        require(rate.0 <= 1_000_000_000_000_000, "its rate must be at most 1000000G")?;
        let is_switch = |end: &&String| self.switches.iter().any(|switch| switch.name.eq_ignore_ascii_case(end));
        let switches = || between.iter().filter(is_switch);
        let has_port = |end: &String| ports.keys().any(|name| name.eq_ignore_ascii_case(end));
        require(
            switches().all(has_port) && switches().count() == ports.len(),
            "give the port at each end that is a [[switch]], and at no other, as in ports = { s1 = 2 }",
        )
    }
}

impl Cache {
    /// Its URL without the last slash.
    pub(crate) fn site(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    /// The networks that switches forward to this cache.
    pub(crate) fn addresses(&self) -> Vec<Ipv4Net> {
        match self.url.host() {
            Some(Host::Ipv4(address)) if self.networks.is_empty() => vec![address.into()],
            _ => ipv4(&self.networks),
        }
    }
}

impl Link {
    pub(crate) fn port(&self, end: usize) -> Option<u32> {
        self.ports.iter().find(|(name, _)| name.eq_ignore_ascii_case(&self.between[end])).map(|(_, port)| *port)
    }
}

const NAMES: &str = "a name has 1 to 64 letters, digits, '.', '_' or '-'";

/// The IPv4 networks among these, without their host bits.
pub(crate) fn ipv4(networks: &[IpNet]) -> Vec<Ipv4Net> {
    networks
        .iter()
        .filter_map(|network| if let IpNet::V4(network) = network { Some(network.trunc()) } else { None })
        .collect()
}

fn check_each<T>(
    table: &str,
    all: &[T],
    name: fn(&T) -> &String,
    check: impl Fn(&T) -> Result<(), String>,
) -> Result<(), String> {
    for (place, one) in all.iter().enumerate() {
        let is_new = all[..place].iter().all(|earlier| !name(earlier).eq_ignore_ascii_case(name(one)));
        let checked = require(is_name(name(one)), NAMES).and(require(is_new, "its name is used twice")).and(check(one));
        checked.map_err(|cause| format!("{table} {}: {cause}", place + 1))?;
    }
    Ok(())
}

/// `"a b"`, or `["a", "b"]`.
fn ends<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<[String; 2], D::Error> {
    let items: Vec<String> = settings::many(deserializer)?;
    let words = items.iter().flat_map(|item| item.split(|c: char| c.is_whitespace() || ",;".contains(c)));
    match words.filter(|word| !word.is_empty()).collect::<Vec<_>>()[..] {
        [a, b] if !a.eq_ignore_ascii_case(b) => Ok([a.to_owned(), b.to_owned()]),
        _ => Err(serde::de::Error::custom("name the two ends of the link, as in \"c1 s1\"")),
    }
}

impl FromStr for Quality {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "low" => Ok(Self::Low),
            "high" => Ok(Self::High),
            _ => Err(format!("{text:?} is not low or high")),
        }
    }
}

impl TryFrom<String> for Datapath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let digits = text.trim().trim_start_matches("0x").replace(':', "");
        u64::from_str_radix(&digits, 16).map(Self).map_err(|_| format!("{text:?} is not up to 16 hexadecimal digits"))
    }
}

impl Default for Config {
    fn default() -> Self {
        let (_version, listen, openflow, secret, secret_file) = Default::default();
        let (origins, caches, groups, switches, links) = Default::default();
        Self {
            _version,
            listen,
            openflow,
            secret,
            secret_file,
            interval: Duration::from_secs(1),
            window: 10,
            horizon: 2,
            steering_ttl: Duration::from_secs(10),
            high_from: Bitrate(1_000_000),
            max_segments: 10_000_000,
            speed: 1,
            origins,
            caches,
            groups,
            switches,
            links,
        }
    }
}
