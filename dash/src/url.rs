//! URLs as manifests spell them. Nothing is percent-encoded here; that is the job of whoever sends a request.

use oxiri::IriRef;
use percent_encoding::percent_decode_str;

/// Resolves `reference` against `base` (RFC 3986, section 5.2).
pub(crate) fn resolve(base: &str, reference: &str) -> String {
    IriRef::parse_unchecked(base).resolve_unchecked(reference).into_inner()
}

/// What `url`, which was resolved against `from`, would be against `to`; `None` if it does not depend on its base.
pub(crate) fn rebase(url: &str, from: &str, to: &str) -> Option<String> {
    if url == from {
        return Some(to.to_owned());
    }
    ["./", "../", "/"].into_iter().find_map(|up| Some(resolve(to, up) + url.strip_prefix(&resolve(from, up))?))
}

/// The scheme and authority that a URL starts with, and the rest. `None` unless it names a host.
pub fn split_site(url: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = url.split_once("//")?;
    let is_scheme = scheme.is_empty() || scheme.ends_with(':') && !scheme.contains(['/', '?', '#', ' ']);
    is_scheme.then(|| url.split_at(scheme.len() + 2 + rest.find(['/', '?', '#']).unwrap_or(rest.len())))
}

/// The path and the query of an absolute URL, or of a request's target.
pub(crate) fn path_and_query(url: &str) -> (&str, &str) {
    let rest = if url.starts_with('/') { url } else { split_site(url).map_or(url, |(_, rest)| rest) };
    let rest = rest.split('#').next().unwrap_or_default();
    rest.split_once('?').unwrap_or((rest, ""))
}

/// One spelling for text that clients percent-encode in different ways.
pub(crate) fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolves_the_examples_of_rfc_3986() {
        let cases = [
            ("g", "http://a/b/c/g"),
            ("./g", "http://a/b/c/g"),
            ("/g", "http://a/g"),
            ("//g", "http://g"),
            ("?y", "http://a/b/c/d;p?y"),
            ("", "http://a/b/c/d;p?q"),
            ("../..", "http://a/"),
            ("../../../g", "http://a/g"),
            ("g;x=1/../y", "http://a/b/c/y"),
            ("a b/$Number%05d$.m4s", "http://a/b/c/a b/$Number%05d$.m4s"),
        ];
        for (reference, expected) in cases {
            assert_eq!(resolve("http://a/b/c/d;p?q", reference), expected);
        }
    }
}
