//! Origins, and the mapping between their URLs and ours.

use std::sync::Arc;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use riffle_net::fields;

use riffle_net::client::{Client, Dialer};
use riffle_net::file::FileError;
use riffle_net::tls::Trust;
use url::Url;

use super::server::Server;
use crate::cache::Key;
use crate::config::{Config, Origin};

/// Bounds an upstream's response header, and what a slow client's relay holds.
const READ_BUFFER: usize = 128 * 1024;

/// Origins with hosts before those without, then longer prefixes first.
pub(crate) struct Routes(Vec<Arc<Route>>);

pub(crate) struct Route {
    pub(crate) config: Origin,
    /// Its place among the origins of the configuration.
    pub(crate) number: usize,
    /// Keeps this origin's objects apart from those of any other, also in a store from an earlier run.
    pub(crate) scope: String,
    pub(super) servers: Vec<Arc<Server>>,
    pub(super) client: Client<Full<Bytes>>,
    /// Every URL by which the upstream may name its own root.
    bases: Vec<Url>,
}

impl Routes {
    pub(crate) fn new(config: &Config) -> Result<Self, FileError> {
        let route = |(number, origin): (usize, &Origin)| {
            let dialer =
                Dialer::new(Trust::new(origin.ca_file.as_deref())?, config.limits.connect_timeout, READ_BUFFER);
            Ok(Arc::new(Route::new(number, origin.clone(), dialer.client())))
        };
        let mut routes = config.origins.iter().enumerate().map(route).collect::<Result<Vec<_>, _>>()?;
        routes.sort_by_key(|route| (route.config.hosts.is_empty(), std::cmp::Reverse(route.config.mount().len())));
        Ok(Self(routes))
    }

    /// The host only chooses among the configured origins. It never names a server.
    pub(crate) fn find(&self, host: &str, path: &str) -> Option<&Arc<Route>> {
        let host = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(host, _)| host);
        self.0.iter().find(|route| route.serves_path(path) && route.serves_host(host))
    }

    pub(crate) fn all(&self) -> &[Arc<Route>] {
        &self.0
    }
}

impl Route {
    fn new(number: usize, config: Origin, client: Client<Full<Bytes>>) -> Self {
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
            servers: config.upstreams.iter().map(|url| Arc::new(Server::new(url.clone()))).collect(),
            number,
            client,
            bases,
            config,
        }
    }

    pub(crate) fn serves_path(&self, path: &str) -> bool {
        below(self.config.mount(), path).is_some()
    }

    pub(crate) fn serves_host(&self, host: &str) -> bool {
        self.config.hosts.is_empty() || self.config.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
    }

    pub(crate) fn key(&self, path: &str, query: Option<&str>) -> Key {
        Key::new(&self.scope, path, query, &self.config.ignore_query)
    }

    /// Each upstream's URL, and whether it is thought to be working.
    pub(crate) fn health(&self) -> impl Iterator<Item = (&Url, bool)> {
        self.servers.iter().map(|server| (&server.url, server.is_up()))
    }

    /// Posts to a path under the root of the first upstream that can be reached. No upstream's health follows from it.
    pub(crate) async fn post(&self, path: &str, mut headers: HeaderMap, body: Bytes) -> Option<Response<Incoming>> {
        headers.extend(self.config.host_header.as_deref().map(|host| (HOST, fields::value(host))));
        for server in &self.servers {
            let mut request = Request::post(format!("{}{path}", server.url.as_str().trim_end_matches('/')))
                .body(Full::new(body.clone()))
                .ok()?;
            *request.headers_mut() = headers.clone();
            if let Ok(response) = self.client.request(request).await {
                return Some(response);
            }
        }
        None
    }

    /// The URL at `server` of one of our paths, with its query.
    pub(super) fn url_at(&self, server: &Server, target: &str) -> String {
        let rest = below(self.config.mount(), target).unwrap_or(target);
        format!("{}{rest}", server.url.as_str().trim_end_matches('/'))
    }

    /// The replacement for a URL that the upstream wrote and that would lead a player off the proxy.
    ///
    /// It is relative to the root unless `public_url` is set, so it is right under any name and through any chain, and
    /// no client's `Host` gets into it. That works only `on_own_host`, where it resolves against the proxy.
    pub(crate) fn relocate(&self, url: &str, on_own_host: bool) -> Option<String> {
        let from_root = url.starts_with('/') && !url.starts_with("//");
        let target = self.own_target(url).filter(|target| !from_root || on_own_host && target != url)?;
        match &self.config.public_url {
            Some(public) => Some(format!("{}{target}", public.as_str().trim_end_matches('/'))),
            // Two slashes would name another host.
            None if target.starts_with("//") || target.starts_with("/\\") => on_own_host.then(|| format!("/.{target}")),
            None => on_own_host.then_some(target),
        }
    }

    /// Our path and query for a URL of the upstream, absolute or from its root.
    fn own_target(&self, url: &str) -> Option<String> {
        let (site, path) = match url.split_once("//") {
            Some((scheme, rest)) if scheme.is_empty() || scheme.ends_with(':') && !scheme.contains(['/', '?']) => {
                url.split_at(scheme.len() + 2 + rest.find(['/', '?', '#']).unwrap_or(rest.len()))
            }
            _ => ("", Some(url).filter(|url| url.starts_with('/'))?),
        };
        let mut here = self.bases.iter().filter(|base| base.join(site).is_ok_and(|url| url.origin() == base.origin()));
        let rest = here.find_map(|base| below(base.path().trim_end_matches('/'), path))?;
        Some(format!("{}{}{rest}", self.config.mount(), if rest.starts_with('/') { "" } else { "/" }))
    }
}

/// What follows `folder`, which has no last slash, in `target`.
fn below<'a>(folder: &str, target: &'a str) -> Option<&'a str> {
    target.strip_prefix(folder).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes(origins: &str) -> Routes {
        Routes::new(&toml::from_str(origins).unwrap()).unwrap()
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

    #[test]
    fn only_urls_of_the_upstream_are_relocated() {
        let plain = routes(r#"origin = [{ upstream = "http://o", aliases = ["https://alias/x"] }]"#);
        let mounted = routes(r#"origin = [{ upstream = "http://o/vod/", prefix = "/v", public_url = "https://cdn" }]"#);
        let cases = [
            (&plain, "http://o/a/$Number$?x=//y", Some("/a/$Number$?x=//y")),
            (&plain, "HTTP://O:80", Some("/")),
            (&plain, "//o/a", Some("/a")),
            (&plain, "https://alias/x/a", Some("/a")),
            (&plain, "http://o//evil.example/", Some("/.//evil.example/")),
            (&plain, "http://o:81/a", None),
            (&plain, "https://o/a", None),
            (&plain, "http://o.evil.example/a", None),
            (&plain, "http://o@evil.example/a", None),
            (&plain, "/a", None),
            (&plain, "a?u=http://o/", None),
            (&mounted, "http://o/vod/a", Some("https://cdn/v/a")),
            (&mounted, "/vod/a", Some("https://cdn/v/a")),
            (&mounted, "http://o/vodka", None),
        ];
        for (routes, url, expected) in cases {
            assert_eq!(routes.0[0].relocate(url, true).as_deref(), expected, "{url}");
        }
        assert_eq!(plain.0[0].relocate("http://o/a", false), None);
    }
}
