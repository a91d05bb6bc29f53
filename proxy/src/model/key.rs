//! The name under which a resource is stored.

use std::fmt;
use std::sync::Arc;

/// An origin's scope, a space, and the path with those query parameters that tell resources apart.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key(Arc<str>);

impl Key {
    /// Nothing is decoded or reordered: what an origin may treat as different stays different.
    pub(crate) fn new(scope: &str, path: &str, query: Option<&str>, ignored: &[String]) -> Self {
        let mut key = String::with_capacity(scope.len() + path.len() + query.map_or(0, str::len) + 2);
        key.extend([scope, " ", path]);
        push_query(&mut key, query, |name| name != CMCD && !ignored.iter().any(|known| known == name || known == "*"));
        Self(key.into())
    }

    pub(crate) fn from_stored(text: &str) -> Option<Self> {
        text.contains(' ').then(|| Self(text.into()))
    }

    pub(crate) fn scope(&self) -> &str {
        self.0.split_once(' ').unwrap_or_default().0
    }

    /// The path and the query.
    pub(crate) fn target(&self) -> &str {
        self.0.split_once(' ').unwrap_or_default().1
    }

    pub(crate) fn path(&self) -> &str {
        self.target().split('?').next().unwrap_or_default()
    }

    pub(crate) fn has_query(&self) -> bool {
        self.target().contains('?')
    }

    pub(crate) fn without_query(&self) -> &str {
        &self.0[..self.scope().len() + 1 + self.path().len()]
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The query parameter in which players report their state (CTA-5004).
pub(crate) const CMCD: &str = "CMCD";

/// Appends the parameters whose names are `wanted`.
pub(crate) fn push_query(target: &mut String, query: Option<&str>, wanted: impl Fn(&str) -> bool) {
    let parameters = query.into_iter().flat_map(|query| query.split('&'));
    for (position, parameter) in parameters.filter(|one| wanted(one.split('=').next().unwrap_or_default())).enumerate()
    {
        target.extend([if position == 0 { "?" } else { "&" }, parameter]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_cmcd_and_configured_parameters_are_left_out() {
        let cases: [(&str, &[&str], &str); 5] = [
            ("CMCD=br%3D1", &[], "/a"),
            ("b=2&CMCD=x&a=1&xCMCD=1", &[], "/a?b=2&a=1&xCMCD=1"),
            ("token=1&v=2&token2", &["token"], "/a?v=2&token2"),
            ("token=1&v=2", &["*"], "/a"),
            ("", &[], "/a?"),
        ];
        for (query, ignored, expected) in cases {
            let ignored: Vec<_> = ignored.iter().map(ToString::to_string).collect();
            let key = Key::new("http://o/", "/a", Some(query), &ignored);
            assert_eq!((key.scope(), key.path(), key.target()), ("http://o/", "/a", expected));
        }
    }
}
