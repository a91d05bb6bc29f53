//! Rules that span several settings, and the bounds of each.

use std::time::Duration;

use http::uri::Authority;
use riffle_dash::ByteSize;
use riffle_net::settings::{is_name, require};
use riffle_placement::Eviction;
use riffle_placement::planning::MAX_PEERS;

use super::{Config, Limits, Origin, is_default};

const MAX_ORIGINS: usize = 1024;
const MAX_UPSTREAMS: usize = 16;

impl Config {
    pub(crate) fn validate(&self) -> Result<(), String> {
        let Self { cache, admin, .. } = self;
        require(!self.listeners().is_empty(), "no address to listen on: give --listen, or listen in the config file")?;
        require(!self.origins.is_empty(), "no upstream: give --upstream, or an [[origin]] in the config file")?;
        require(self.origins.len() <= MAX_ORIGINS, "there are more origins than the limit of 1024")?;
        require(self.name.as_deref().is_none_or(is_name), "a name has 1 to 64 letters, digits, '.', '_' or '-'")?;
        require(self.threads.is_none_or(|threads| (1..=1024).contains(&threads)), "threads must be from 1 to 1024")?;
        require(cache.shares.is_none() || cache.policy.takes_shares(), "shares need the policy \"partition\"")?;
        require(cache.reserve <= Some(cache.capacity), "cache.reserve must be at most cache.capacity")?;
        require(cache.max_object <= ByteSize::mib(1024), "cache.max_object must be at most 1GiB")?;
        let sizes = [cache.capacity, cache.memory, cache.transit];
        require(sizes.iter().all(|size| size.0 <= 1 << 50), "a cache size must be at most 1024TiB")?;
        require(admin.token.as_deref().is_none_or(|token| !token.trim().is_empty()), "the admin token is empty")?;
        require(
            admin.token.is_some() || admin.token_file.is_some() || admin.listen.is_none_or(|at| at.ip().is_loopback()),
            "an admin listener that is not on loopback needs a token: set RIFFLE_ADMIN_TOKEN or admin.token_file",
        )?;
        self.limits.validate()?;
        self.validate_planning()?;
        self.validate_controller()?;
        require(
            self.cache.without.is_empty() || self.cache.policy.paces() || is_default(&self.cache.policy),
            "only the policy steady has levers to do without",
        )?;
        for (position, origin) in self.origins.iter().enumerate() {
            origin.validate(&self.origins[..position]).map_err(|cause| format!("origin {}: {cause}", position + 1))?;
        }
        Ok(())
    }

    fn validate_controller(&self) -> Result<(), String> {
        let Self { cache, controller, plan, .. } = self;
        let (is_sabr, has_controller) = (cache.policy.replication().is_some(), controller.url.is_some());
        require(is_sabr || cache.eviction == Eviction::Lru, "eviction by TTL needs one of the sabr policies")?;
        require(
            cache.ttl.is_none() || cache.eviction != Eviction::Lru,
            "a ttl needs the eviction ttl or adaptive-ttl",
        )?;
        let ttls = Duration::from_millis(100)..=Duration::from_secs(30 * 86_400);
        require(cache.ttl.is_none_or(|ttl| ttls.contains(&ttl)), "cache.ttl must be from 100ms to 30d")?;
        require(
            has_controller || !cache.policy.needs_controller() && !controller.steer,
            "this needs a controller: give --controller",
        )?;
        require(!has_controller || self.name.is_some(), "a controller knows a proxy by its name: give --name")?;
        let has_secret = plan.secret.is_some() || plan.secret_file.is_some();
        require(!has_controller || has_secret, "a controller wants the shared secret: set RIFFLE_SECRET")?;

        require(
            controller.url.iter().chain(&controller.public_url).all(is_bare),
            "a controller's URL has no user or query",
        )
    }

    fn validate_planning(&self) -> Result<(), String> {
        let Self { plan, peers, .. } = self;
        plan.validate()?;
        require(peers.len() <= MAX_PEERS, "there are more peers than the limit of 256")?;
        require(
            peers.iter().all(|peer| is_name(&peer.name)),
            "a peer's name has 1 to 64 letters, digits, '.', '_' or '-'",
        )?;
        let learns = self.cache.policy.learns();
        require(
            learns || plan.model.is_none() && plan.learn.is_none(),
            "a model needs the policy \"predictive-ripple\"",
        )
    }
}

impl Limits {
    fn validate(&self) -> Result<(), String> {
        require(self.connections > 0 && self.titles > 0, "limits.connections and limits.titles must be above 0")?;
        let header_sizes = ByteSize::kib(8)..=ByteSize::mib(1);
        require(header_sizes.contains(&self.header_size), "limits.header_size must be from 8KiB to 1MiB")?;
        require(self.body_size <= ByteSize::mib(1024), "limits.body_size must be at most 1GiB")?;
        let timeouts = [self.request_timeout, self.idle_timeout, self.connect_timeout, self.upstream_timeout];
        let allowed = Duration::from_millis(10)..=Duration::from_secs(86_400);
        require(timeouts.iter().all(|timeout| allowed.contains(timeout)), "a timeout must be from 10ms to 1d")
    }
}

impl Origin {
    fn validate(&self, earlier: &[Self]) -> Result<(), String> {
        require((1..=MAX_UPSTREAMS).contains(&self.upstreams.len()), "it needs from 1 to 16 upstreams")?;
        for url in self.upstreams.iter().chain(&self.aliases).chain(&self.public_url) {
            require(is_bare(url), "a URL here may have a path, but no user, password, query or fragment")?;
            require(url.as_str().parse::<http::Uri>().is_ok(), &format!("{url} cannot be requested"))?;
        }
        require(self.name.as_deref().is_none_or(is_name), "a name has 1 to 64 letters, digits, '.', '_' or '-'")?;
        require(self.prefix.as_deref().is_none_or(|prefix| prefix.starts_with('/')), "the prefix must start with /")?;
        let bare_host = |host: &String| host.parse::<Authority>().is_ok_and(|authority| authority.host() == host);
        require(self.hosts.iter().all(bare_host), "hosts are names without a scheme or port")?;
        let authority = self.host_header.as_deref().is_none_or(|host| host.parse::<Authority>().is_ok());
        require(authority, "host_header is not a host name")?;

        let same_hosts = |other: &Self| {
            let listed = |host: &String| other.hosts.iter().any(|known| known.eq_ignore_ascii_case(host));
            self.hosts.iter().any(listed) || self.hosts.is_empty() && other.hosts.is_empty()
        };
        let shadowed = earlier.iter().any(|other| other.mount() == self.mount() && same_hosts(other));
        require(!shadowed, "an earlier origin has the same host and prefix")?;
        require(self.name.is_none() || earlier.iter().all(|other| other.name != self.name), "its name is used twice")
    }
}

fn is_bare(url: &url::Url) -> bool {
    url.query().or(url.fragment()).or(url.password()).is_none() && url.username().is_empty()
}
