//! Origins, and the mapping between their URLs and ours.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, Request, Response};
use riffle_net::fields;
use riffle_net::file::FileError;
use riffle_net::tls::Trust;
use url::Url;

use super::Payload;
use super::client::Client;
use super::server::Server;
use crate::cache::Key;
use crate::config::{Config, Origin};

/// Origins with hosts before those without, then longer prefixes first.
pub(crate) struct Routes(Vec<Arc<Route>>);

pub(crate) struct Route {
    pub(crate) config: Origin,
    /// Its place among the origins of the configuration.
    pub(crate) number: usize,
    /// Keeps this origin's objects apart from those of any other, also in a store from an earlier run.
    pub(crate) scope: String,
    pub(super) servers: Vec<Arc<Server>>,
    pub(super) client: Client,
    /// Every URL by which the upstream may name its own root.
    pub(super) bases: Vec<Url>,
}

impl Routes {
    pub(crate) fn new(config: &Config) -> Result<Self, FileError> {
        let route = |(number, origin): (usize, &Origin)| {
            let client = Client::new(Trust::new(origin.ca_file.as_deref())?, &config.limits);
            Ok(Arc::new(Route::new(number, origin.clone(), client)))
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

    pub(crate) fn with_scope(&self, scope: &str) -> Option<&Arc<Route>> {
        self.0.iter().find(|route| route.scope == scope)
    }

    pub(crate) fn all(&self) -> &[Arc<Route>] {
        &self.0
    }
}

impl Route {
    fn new(number: usize, config: Origin, client: Client) -> Self {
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

    /// Each upstream's URL, and whether it is thought to be working.
    pub(crate) fn health(&self) -> impl Iterator<Item = (&Url, bool)> {
        self.servers.iter().map(|server| (&server.url, server.is_up()))
    }

    /// Posts to a path under the root of the first upstream that can be reached. No upstream's health follows from it.
    pub(crate) async fn post(
        &self,
        path: &str,
        mut headers: HeaderMap,
        body: Bytes,
        patience: Duration,
    ) -> Option<Response<Payload>> {
        headers.extend(self.config.host_header.as_deref().map(|host| (HOST, fields::value(host))));
        for server in &self.servers {
            let mut request = Request::post(format!("{}{path}", server.url.as_str().trim_end_matches('/')))
                .body(body.clone())
                .ok()?;
            *request.headers_mut() = headers.clone();
            if let Ok(response) = self.client.request(&request, patience).await {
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
}

/// What follows `folder`, which has no last slash, in `target`.
pub(super) fn below<'a>(folder: &str, target: &'a str) -> Option<&'a str> {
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
}
