//! Turning an upstream's URLs into the proxy's own, so that players stay on it.

use std::cell::Cell;

use riffle_dash::mpd::Form;
use url::Url;

use super::route::{Route, Routes, below};

/// Relocates the URLs of one response.
pub(crate) struct Relocator<'a> {
    routes: &'a Routes,
    /// The origin that sent the response.
    from: &'a Route,
    /// The scheme and host by which the client reached the proxy.
    site: Option<Url>,
    used_site: Cell<bool>,
}

impl<'a> Relocator<'a> {
    pub(crate) fn new(routes: &'a Routes, from: &'a Route, site: Option<&str>) -> Self {
        Self { routes, from, site: site.and_then(|site| site.parse().ok()), used_site: Cell::new(false) }
    }

    /// Whether a replacement depends on the client's site, so that the response is only for clients of that site.
    pub(crate) fn used_site(&self) -> bool {
        self.used_site.get()
    }

    /// The replacement for a URL that leads to any configured origin: one with a host, or a path from the root.
    ///
    /// Where it can be, it is a path from the root, which is right under any name and through any chain.
    pub(crate) fn relocate(&self, url: &str, form: Form) -> Option<String> {
        let (site, path) = split_site(url)?;
        let (route, target, host) = self.destination(site, path)?;
        if site.is_empty() && host.is_none() && target == url {
            return None;
        }
        let inherited = self.from.config.public_url.as_ref().filter(|_| host.is_none());
        if let Some(public) = route.config.public_url.as_ref().or(inherited) {
            return Some(format!("{}{target}", public.as_str().trim_end_matches('/')));
        }
        if host.is_none() && (form == Form::FromRoot || site.is_empty()) {
            // Two slashes would name another host.
            return Some(if target.starts_with("//") || target.starts_with("/\\") {
                format!("/.{target}")
            } else {
                target
            });
        }
        self.used_site.set(true);
        let mut own = self.site.clone()?;
        if host.is_some() {
            own.set_host(host).ok()?;
        }
        Some(format!("{}{target}", own.origin().ascii_serialization()))
    }

    /// The origin that serves an upstream's URL, our path and query for it, and the host that a client has to use if its
    /// own will not do. The sender is preferred, and then the origin with the longest base.
    fn destination(&self, site: &str, path: &str) -> Option<(&'a Route, String, Option<&'a str>)> {
        let mut found = Vec::new();
        for named in self.sites_meant_by(site) {
            for route in self.routes.all() {
                let bases = route.bases.iter().filter(|base| is_same_site(base, &named));
                let rests = bases.filter_map(|base| below(base.path().trim_end_matches('/'), path));
                found.extend(rests.map(|rest| (route, rest)));
            }
        }
        found.sort_by_key(|(route, rest)| (route.number != self.from.number, rest.len()));
        found.into_iter().find_map(|(route, rest)| {
            let target = format!("{}{}{rest}", route.config.mount(), if rest.starts_with('/') { "" } else { "/" });
            let leads_there = |host: &str| self.routes.find(host, &target).is_some_and(|it| it.number == route.number);
            let stays = match &self.from.config.hosts[..] {
                [] => leads_there(""),
                hosts => hosts.iter().all(|host| leads_there(host)),
            };
            let host =
                if stays { None } else { Some(route.config.hosts.iter().find(|host| leads_there(host))?.as_str()) };
            Some((route, target, host))
        })
    }

    fn sites_meant_by(&self, site: &str) -> Vec<Url> {
        match site {
            "" => self.from.config.upstreams.clone(),
            _ if site.starts_with("//") => {
                ["http:", "https:"].iter().flat_map(|it| format!("{it}{site}").parse()).collect()
            }
            _ => site.parse().into_iter().collect(),
        }
    }
}

/// A URL's scheme and authority, which are empty for a path from the root, and the rest.
fn split_site(url: &str) -> Option<(&str, &str)> {
    riffle_dash::split_site(url).or_else(|| url.starts_with('/').then_some(("", url)))
}

fn is_same_site(a: &Url, b: &Url) -> bool {
    a.host() == b.host() && a.scheme() == b.scheme() && a.port() == b.port()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For a response of the first origin.
    fn relocate(origins: &str, url: &str, form: Form) -> Option<String> {
        let routes =
            Routes::new(&toml::from_str(&format!("origin = [{origins}]")).unwrap(), &Default::default()).unwrap();
        let from = routes.all().iter().find(|route| route.number == 0).unwrap();
        let relocator = Relocator::new(&routes, from, Some("https://edge:8443"));
        relocator.relocate(url, form).inspect(|own| assert_eq!(relocator.used_site(), own.contains(":8443")))
    }

    #[test]
    fn only_urls_of_configured_origins_are_relocated() {
        let plain = r#"{ upstream = "http://o", aliases = ["https://alias/x"] }"#;
        let mounted = r#"{ upstream = "http://o/vod/", prefix = "/v", public_url = "https://cdn" }"#;
        let several = r#"{ upstream = "http://o/a" }, { upstream = "http://o", prefix = "/all" },
            { upstream = "http://p", prefix = "/second" }, { upstream = "http://tv", hosts = ["tv.test"] }"#;
        let cases = [
            (plain, "http://o/a/$Number$?x=//y", Some("/a/$Number$?x=//y")),
            (plain, "HTTP://O:80", Some("/")),
            (plain, "//o/a", Some("/a")),
            (plain, "https://alias/x/a", Some("/a")),
            (plain, "http://o//evil.example/", Some("/.//evil.example/")),
            (plain, "http://o:81/a", None),
            (plain, "https://o/a", None),
            (plain, "http://o.evil.example/a", None),
            (plain, "http://o@evil.example/a", None),
            (plain, "/a", None),
            (plain, "/x/a", None),
            (plain, "a?u=http://o/", None),
            (mounted, "http://o/vod/a", Some("https://cdn/v/a")),
            (mounted, "/vod/a", Some("https://cdn/v/a")),
            (mounted, "http://o/vodka", None),
            (several, "http://p/x", Some("/second/x")),
            (several, "/a/x", Some("/x")),
            (several, "/b/x", Some("/all/b/x")),
            (several, "http://o/a/second/x", Some("/all/a/second/x")),
            (several, "http://tv/x", Some("https://tv.test:8443/x")),
        ];
        for (origins, url, expected) in cases {
            assert_eq!(relocate(origins, url, Form::FromRoot).as_deref(), expected, "{url}");
        }
        assert_eq!(relocate(plain, "http://o/time", Form::Absolute).as_deref(), Some("https://edge:8443/time"));
        assert_eq!(relocate(several, "/a/time", Form::Absolute).as_deref(), Some("/time"));
    }
}
