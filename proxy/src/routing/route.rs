//! Origins, and the mapping between their URLs and ours.

use std::sync::Arc;

use riffle_dash::TitleId;
use riffle_net::file::FileError;
use riffle_net::tls::Trust;
use url::Url;

use crate::config::{Config, Origin};
use crate::metrics::Metrics;
use crate::model::Key;
use crate::upstream::Group;

/// Origins with hosts before those without, then longer prefixes first.
pub(crate) struct Routes(Vec<Route>);

pub(crate) struct Route {
    pub(crate) config: Origin,
    /// Its place among the origins of the configuration.
    pub(crate) number: usize,
    /// Keeps this origin's objects apart from those of any other, also in a store from an earlier run.
    pub(crate) scope: String,
    pub(crate) upstreams: Group,
    /// A hash of the first upstream's host and port, which tells whether a reload has changed the link.
    pub(crate) upstream_hash: u64,
    /// Every URL by which the upstream may name its own root.
    pub(super) bases: Vec<Url>,
}

impl Routes {
    pub(crate) fn new(config: &Config, metrics: &Arc<Metrics>) -> Result<Self, FileError> {
        let route = |(number, origin): (usize, &Origin)| {
            let trust = Trust::new(origin.ca_file.as_deref())?;
            let upstreams = Group::new(&origin.upstreams, trust, &config.limits, Arc::clone(metrics));
            Ok(Route::new(number, origin.clone(), upstreams))
        };
        let mut routes = config.origins.iter().enumerate().map(route).collect::<Result<Vec<_>, _>>()?;
        routes.sort_by_key(|route| (route.config.hosts.is_empty(), std::cmp::Reverse(route.config.mount().len())));
        Ok(Self(routes))
    }

    /// The host only chooses among the configured origins. It never names a server.
    pub(crate) fn find(&self, host: &str, path: &str) -> Option<&Route> {
        self.position(host, path).map(|position| &self.0[position])
    }

    /// Where in [`Self::all`] the route for a request is.
    pub(crate) fn position(&self, host: &str, path: &str) -> Option<usize> {
        let host = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(host, _)| host);
        self.0.iter().position(|route| route.serves_path(path) && route.serves_host(host))
    }

    pub(crate) fn with_scope(&self, scope: &str) -> Option<&Route> {
        self.0.iter().find(|route| route.scope == scope)
    }

    pub(crate) fn all(&self) -> &[Route] {
        &self.0
    }
}

impl Route {
    fn new(number: usize, config: Origin, upstreams: Group) -> Self {
        let by_host_header = config.upstreams.iter().filter_map(|url| {
            Url::parse(&format!("{}://{}{}", url.scheme(), config.host_header.as_ref()?, url.path())).ok()
        });
        let bases = config.upstreams.iter().chain(&config.aliases).cloned().chain(by_host_header).collect();
        let unnamed = || {
            let public = config.public_url.as_ref().map(Url::as_str);
            let parts = [Some(config.upstreams[0].as_str()), config.host_header.as_deref(), public];
            parts.into_iter().flatten().collect::<Vec<_>>().join("|")
        };
        // The same key means another resource under another prefix, or with other parameters left out.
        let scope =
            [config.name.clone().unwrap_or_else(unnamed), config.mount().to_owned(), config.ignore_query.join("&")];
        Self {
            scope: scope.join("|").trim_end_matches('|').replace(' ', "%20"),
            upstream_hash: TitleId::of(config.upstreams[0].authority()).0,
            number,
            upstreams,
            bases,
            config,
        }
    }

    pub(crate) fn serves_path(&self, path: &str) -> bool {
        below(self.config.mount(), path).is_some()
    }

    pub(crate) fn serves_host(&self, host: &str) -> bool {
        self.config.hosts.is_empty() || self.lists_host(host)
    }

    pub(crate) fn lists_host(&self, host: &str) -> bool {
        self.config.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
    }

    /// A host under which requests reach it.
    pub(crate) fn any_host(&self) -> &str {
        self.config.hosts.first().map_or("", String::as_str)
    }

    pub(crate) fn key(&self, path: &str, query: Option<&str>) -> Key {
        Key::new(&self.scope, path, query, &self.config.ignore_query)
    }

    /// One of our paths, with its query, as it is below the URL of each upstream.
    pub(crate) fn unmount<'a>(&self, target: &'a str) -> &'a str {
        below(self.config.mount(), target).unwrap_or(target)
    }
}

/// What follows `folder`, which has no last slash, in `target`.
pub(super) fn below<'a>(folder: &str, target: &'a str) -> Option<&'a str> {
    target.strip_prefix(folder).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes(origins: &str) -> Routes {
        Routes::new(&toml::from_str(origins).unwrap(), &Arc::default()).unwrap()
    }

    #[test]
    fn the_most_specific_origin_wins() {
        let routes = routes(
            r#"origin = [
                { name = "rest", upstream = "http://a" },
                { name = "films", upstream = "http://a", prefix = "/films/" },
                { name = "tv", upstream = "http://a", hosts = ["tv.example", "[::1]"] },
            ]"#,
        );
        let cases = [
            ("x", "/films/1", "films"),
            ("x", "/filmsy", "rest"),
            ("TV.example:80", "/films/1", "tv"),
            ("[::1]", "/", "tv"),
        ];
        for (host, path, expected) in cases {
            assert_eq!(routes.find(host, path).unwrap().config.name.as_deref(), Some(expected), "{host} {path}");
        }
    }
}
