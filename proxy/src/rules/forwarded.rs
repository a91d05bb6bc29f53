//! What balancers and proxies in front of this one say of a request.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use http::header::FORWARDED;
use ipnet::IpNet;
use riffle_net::fields;

use super::headers::FORWARDED_FOR;

/// The address of the viewer: `peer`, or if that is trusted the last one that it names and that is not. Each hop appends
/// what it saw, so anything further left may be the viewer's own invention.
pub(crate) fn viewer(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let is_trusted = |address: &IpAddr| trusted.iter().any(|network| network.contains(address));
    if !is_trusted(&peer) {
        return peer;
    }
    let mut named: Vec<_> = fields::list(headers, FORWARDED_FOR).collect();
    if named.is_empty() {
        named.extend(fields::list(headers, FORWARDED).map(|hop| parameter(hop, "for").unwrap_or_default()));
    }
    let mut viewer = peer;
    for address in named.into_iter().rev().map_while(address) {
        viewer = address;
        if !is_trusted(&address) {
            break;
        }
    }
    viewer
}

/// Whether a balancer says that the viewer reached it over HTTPS.
pub(crate) fn says_https(headers: &HeaderMap) -> bool {
    let standard = || parameter(fields::list(headers, FORWARDED).next()?, "proto");
    fields::list(headers, "x-forwarded-proto")
        .next()
        .or_else(standard)
        .is_some_and(|it| it.eq_ignore_ascii_case("https"))
}

/// From one element of `Forwarded` (RFC 7239).
fn parameter<'a>(element: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = element.split(';').filter_map(|pair| pair.split_once('='));
    pairs.find(|(own, _)| own.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim().trim_matches('"'))
}

/// Some balancers add a port, or brackets.
fn address(text: &str) -> Option<IpAddr> {
    let bare = text.trim_matches(['[', ']']).parse().ok();
    bare.or_else(|| Some(text.parse::<SocketAddr>().ok()?.ip())).map(|address: IpAddr| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers::parse;

    #[test]
    fn the_viewer_is_the_last_address_that_a_trusted_hop_vouches_for() {
        let cases = [
            ("192.0.2.1", "x-forwarded-for: 192.0.2.7", "192.0.2.1"),
            ("10.0.0.1", "", "10.0.0.1"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.66, 192.0.2.7\nx-forwarded-for: 10.0.0.2", "192.0.2.7"),
            ("10.0.0.1", "x-forwarded-for: 10.0.0.3, 10.0.0.2", "10.0.0.3"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.66, unknown", "10.0.0.1"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.7:5000", "192.0.2.7"),
            ("10.0.0.1", "x-forwarded-for: ::ffff:192.0.2.7", "192.0.2.7"),
            ("10.0.0.1", "forwarded: for=192.0.2.66, proto=https;For=\"[2001:db8::7]:80\"", "2001:db8::7"),
        ];
        for (peer, headers, expected) in cases {
            let found = viewer(peer.parse().unwrap(), &parse(headers), &["10.0.0.0/8".parse().unwrap()]);
            assert_eq!(found.to_string(), expected, "{headers}");
        }
    }
}
