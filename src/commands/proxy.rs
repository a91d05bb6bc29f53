use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use riffle_dash::{Bitrate, ByteSize};
use riffle_net::client::parse_url;
use riffle_net::server::parse_address;
use riffle_placement::steady::Lever;
use riffle_placement::{Eviction, PolicyKind, Shares};
use riffle_proxy::config::{IpNet, Origin, Peer, Tls, parse_network};
use riffle_proxy::{Config, Proxy, ProxyError, Reloader};
use tokio::signal::unix::{Signal, SignalKind};
use url::Url;

use crate::exit::{Failure, Outcome};
use crate::{flags, output, process};

#[derive(clap::Args)]
#[command(after_help = "Flags override the config file. SIGHUP reloads it; SIGTERM drains.\n\nExamples:\n  \
    riffle proxy --listen 127.0.0.1:8080 --upstream http://127.0.0.1:8000\n  \
    riffle proxy --listen :8080 --upstream http://core:8080 --policy partition --shares '3M..=100%'")]
pub(crate) struct Args {
    /// The address to listen on; port 0 takes a free one
    #[arg(long, value_parser = parse_address, value_name = "ADDR", required_unless_present = "config")]
    listen: Option<SocketAddr>,
    /// The origin or parent proxy; repeat it for servers to fail over to
    #[arg(long, value_parser = parse_url, value_name = "URL", required_unless_present = "config")]
    upstream: Vec<Url>,
    /// The most that is stored [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<ByteSize>,
    /// steady, none, lru, lfu, tinylfu, partition, probcache, lcd, mcd or edge-only; or one that plans with its neighbours:
    /// ripple-finder, ripple-classic, probcache-ripple, predictive-ripple, streamcache, dascache, dacplace, ic, lcc or
    /// femtocaching; or one that a controller guides: sabr-local, sabr-global-fr, sabr-global-nr or sabr-quality
    /// [default: steady, but without pacing, CMSD or prefetching]
    #[arg(long, value_name = "NAME")]
    policy: Option<PolicyKind>,
    /// For steady: switch off lookahead, runs, growth, outlook, audience, pacing, cmsd or prefetch
    #[arg(long, value_delimiter = ',', value_name = "LEVER")]
    without: Vec<Lever>,
    /// For partition: the capacity's shares by bitrate, as in '..2M=30%,2M..=70%'
    #[arg(long)]
    shares: Option<Shares>,
    /// For the sabr policies: lru, ttl or adaptive-ttl [default: lru]
    #[arg(long, value_name = "KIND")]
    eviction: Option<Eviction>,
    /// Their time to live, or its start if it adapts [default: 5m]
    #[arg(long, value_parser = flags::duration, value_name = "TIME")]
    ttl: Option<Duration>,
    /// The name in Via and Cache-Status [default: riffle-PORT]
    #[arg(long, value_name = "ID")]
    name: Option<String>,
    /// Store on disk, in this folder, and start warm from it
    #[arg(long)]
    dir: Option<PathBuf>,
    /// With --dir, how much of the store is in memory too [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    memory: Option<ByteSize>,
    /// Serve health, metrics, purge and a status page here; beyond loopback, set RIFFLE_ADMIN_TOKEN
    #[arg(long, value_parser = parse_address, value_name = "ADDR")]
    admin: Option<SocketAddr>,
    /// Worker threads [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
    /// Speak HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Also trust the authorities in this PEM file for HTTPS upstreams
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Query parameters, such as tokens, that do not split the cache key. Hits are then served without checking them
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    ignore_query: Vec<String>,
    /// Child proxies, by address or network, whose word on segments and on their clients is believed
    #[arg(long, value_delimiter = ',', value_parser = parse_network, value_name = "NETWORKS")]
    trusted_proxies: Vec<IpNet>,
    /// Let any client's CMCD pick the bitrate class of a URL that no known manifest names
    #[arg(long)]
    trust_cmcd: bool,
    /// The file with the secret that planning neighbours share; or set RIFFLE_SECRET
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// How often a new plan is made [default: 1m]
    #[arg(long, value_parser = flags::duration, value_name = "TIME")]
    round: Option<Duration>,
    /// Keep nothing but what the plan names
    #[arg(long)]
    strict: bool,
    /// Fetch planned segments before anyone asks, at up to this rate
    #[arg(long, value_parser = flags::rate, value_name = "BITRATE")]
    prefetch: Option<Bitrate>,
    /// A neighbour to fetch from: another operator's proxy for lcc and femtocaching, a child or sibling for dacplace
    /// and streamcache
    #[arg(long = "peer", value_parser = peer, value_name = "NAME=URL")]
    peers: Vec<Peer>,
    /// What predictive-ripple has learnt in the lab
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Report to this riffle controller, and pass its forecasts on in CMSD; needs --name and the secret
    #[arg(long, value_parser = parse_url, value_name = "URL")]
    controller: Option<Url>,
    /// Add content steering to manifests, with a pathway for each of the controller's caches
    #[arg(long)]
    steer: bool,
    /// Append a JSON line for each request to this file; - is standard output
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// Read settings from this TOML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the settings and exit
    #[arg(long)]
    check: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let config = args.config().map_err(|error| args.failure(error))?;
    if args.check {
        return output::print("the configuration is valid\n");
    }
    process::run(Some(1), async {
        let (stop, hangups) = (process::stop_on_signal()?, process::listen(SignalKind::hangup())?);
        let proxy = Proxy::start(config).await.map_err(|error| args.failure(error))?;
        proxy.admin_address().inspect(|address| tracing::info!("admin listening on http://{address}"));
        proxy.urls().iter().for_each(|url| tracing::info!("proxy listening on {url}"));
        tokio::spawn(reload_on(hangups, args, proxy.reloader()));
        proxy.serve(stop).await;
        Ok(())
    })
}

fn peer(text: &str) -> Result<Peer, String> {
    let (name, url) = text.split_once('=').ok_or("write NAME=URL, with the name that the peer has given itself")?;
    Ok(Peer::new(name.trim(), parse_url(url.trim())?))
}

/// A list that flags give replaces the file's.
fn override_list<T: Clone>(list: &mut Vec<T>, flags: &[T]) {
    if !flags.is_empty() {
        *list = flags.to_vec();
    }
}

async fn reload_on(mut hangups: Signal, args: Args, reloader: Reloader) {
    while hangups.recv().await.is_some() {
        match args.config().and_then(|config| reloader.reload(config)) {
            Ok(postponed) if postponed.is_empty() => tracing::info!("reloaded"),
            Ok(postponed) => tracing::warn!("reloaded, but these change only with a restart: {}", postponed.join(", ")),
            Err(error) => tracing::error!("not reloaded; the old settings stay: {error}"),
        }
    }
}

impl Args {
    /// The file, with the flags laid over it, checked.
    fn config(&self) -> Result<Config, ProxyError> {
        let mut config = self.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
        config.listen = self.listen.or(config.listen);
        config.name = self.name.clone().or(config.name);
        config.threads = self.threads.or(config.threads).or(Some(process::cores()));
        config.access_log = self.access_log.clone().or(config.access_log);
        if let Some((certificate, key)) = self.tls_cert.clone().zip(self.tls_key.clone()) {
            let mut tls = Tls::new(certificate, key);
            tls.listen = config.tls.and_then(|from_file| from_file.listen);
            config.tls = Some(tls);
        }
        config.admin.listen = self.admin.or(config.admin.listen);
        config.admin.token = std::env::var("RIFFLE_ADMIN_TOKEN").ok().or(config.admin.token);
        override_list(&mut config.trusted_proxies, &self.trusted_proxies);
        config.trust_cmcd |= self.trust_cmcd;
        override_list(&mut config.peers, &self.peers);
        config.controller.url = self.controller.clone().or(config.controller.url);
        config.controller.steer |= self.steer;
        let plan = &mut config.plan;
        plan.secret = std::env::var("RIFFLE_SECRET").ok().or(plan.secret.take());
        plan.secret_file = self.secret_file.clone().or(plan.secret_file.take());
        (plan.round, plan.prefetch) = (self.round.unwrap_or(plan.round), self.prefetch.or(plan.prefetch));
        (plan.strict, plan.off_path) = (plan.strict || self.strict, plan.off_path || !self.peers.is_empty());
        plan.model = self.model.clone().or(plan.model.take());
        let cache = &mut config.cache;
        cache.capacity = self.capacity.unwrap_or(cache.capacity);
        cache.policy = self.policy.unwrap_or(cache.policy);
        cache.shares = self.shares.clone().or(cache.shares.take());
        (cache.eviction, cache.ttl) = (self.eviction.unwrap_or(cache.eviction), self.ttl.or(cache.ttl));
        override_list(&mut cache.without, &self.without);
        cache.dir = self.dir.clone().or(cache.dir.take());
        cache.memory = self.memory.unwrap_or(cache.memory);
        if !self.upstream.is_empty() {
            config.origins = vec![Origin::new(self.upstream.clone())];
        }
        for origin in &mut config.origins {
            origin.ca_file = self.ca_file.clone().or(origin.ca_file.take());
            override_list(&mut origin.ignore_query, &self.ignore_query);
        }
        if self.memory.is_some() && config.cache.dir.is_none() {
            return Err(ProxyError::Config("--memory needs --dir; without it, --capacity is the memory".to_owned()));
        }
        Proxy::check(&config).map(|()| config)
    }

    fn failure(&self, error: ProxyError) -> Failure {
        match (error, &self.config) {
            (ProxyError::Config(cause), Some(file)) => Failure::bad_input(format_args!("{}: {cause}", file.display())),
            (error @ (ProxyError::Config(_) | ProxyError::File(_)), _) => Failure::bad_input(error),
            (error, _) => Failure::failed(error),
        }
    }
}
