//! `Cache-Control` and `CDN-Cache-Control`.

use std::time::Duration;

use http::HeaderMap;
use http::header::{CACHE_CONTROL, PRAGMA};
use riffle_net::fields;
use sfv::{Dictionary, ListEntry, Parser};

use super::headers::CDN_CACHE_CONTROL;

/// What a number of seconds that is too large stands for (RFC 9111, 1.2.2).
pub(super) const FOREVER: Duration = Duration::from_secs(1 << 31);

/// `private` and `no-cache` with field names are taken as if they had none, which is stricter.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Directives {
    pub(crate) no_store: bool,
    pub(crate) no_cache: bool,
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) must_understand: bool,
    pub(crate) only_if_cached: bool,
    pub(crate) no_transform: bool,
    pub(crate) immutable: bool,
    pub(crate) max_age: Option<Duration>,
    pub(crate) s_maxage: Option<Duration>,
    pub(crate) min_fresh: Option<Duration>,
    pub(crate) max_stale: Option<Duration>,
    pub(crate) stale_while_revalidate: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    /// They came from `CDN-Cache-Control`, which overrides `Expires` too.
    pub(crate) targeted: bool,
}

impl Directives {
    pub(crate) fn of_request(headers: &HeaderMap) -> Self {
        if headers.contains_key(CACHE_CONTROL) {
            return Self::of_cache_control(headers);
        }
        Self {
            no_cache: fields::list(headers, PRAGMA).any(|word| word.eq_ignore_ascii_case("no-cache")),
            ..Self::default()
        }
    }

    pub(crate) fn of_response(headers: &HeaderMap) -> Self {
        let general = Self::of_cache_control(headers);
        let Some(targeted) = Self::of_targeted(headers) else { return general };
        // This one is for every intermediary, whether it caches or not.
        Self { no_transform: targeted.no_transform || general.no_transform, ..targeted }
    }

    pub(super) fn of_cache_control(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for member in fields::list(headers, CACHE_CONTROL) {
            let (name, argument) = member.split_once('=').map_or((member, None), |(name, value)| (name, Some(value)));
            let unquoted =
                argument.map(|value| value.strip_prefix('"').and_then(|v| v.strip_suffix('"')).unwrap_or(value));
            // A number that cannot be read counts as 0, which errs towards asking the origin.
            directives.set(&name.trim().to_ascii_lowercase(), unquoted.map(|value| seconds(value).unwrap_or_default()));
        }
        directives
    }

    /// RFC 9213, 2.2: an empty or malformed field is ignored.
    fn of_targeted(headers: &HeaderMap) -> Option<Self> {
        let members: Dictionary = Parser::new(&fields::joined(headers, CDN_CACHE_CONTROL)).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, member) in &members {
            let ListEntry::Item(item) = member else { continue };
            let number = item.bare_item.as_integer().and_then(|number| u64::try_from(i64::from(number)).ok());
            if item.bare_item.as_boolean() != Some(false) {
                directives.set(name.as_str(), number.map(|number| Duration::from_secs(number).min(FOREVER)));
            }
        }
        (!members.is_empty()).then_some(directives)
    }

    fn set(&mut self, name: &str, argument: Option<Duration>) {
        // Of conflicting values the shortest wins.
        let shortest =
            |known: &mut Option<Duration>| *known = Some(known.unwrap_or(FOREVER).min(argument.unwrap_or_default()));
        match name {
            "no-store" => self.no_store = true,
            "no-cache" => self.no_cache = true,
            "private" => self.private = true,
            "public" => self.public = true,
            "must-revalidate" => self.must_revalidate = true,
            "proxy-revalidate" => self.proxy_revalidate = true,
            "must-understand" => self.must_understand = true,
            "only-if-cached" => self.only_if_cached = true,
            "no-transform" => self.no_transform = true,
            "immutable" => self.immutable = true,
            "max-age" => shortest(&mut self.max_age),
            "s-maxage" => shortest(&mut self.s_maxage),
            "min-fresh" => shortest(&mut self.min_fresh),
            "max-stale" => self.max_stale = argument.or(Some(FOREVER)),
            "stale-while-revalidate" => shortest(&mut self.stale_while_revalidate),
            "stale-if-error" => shortest(&mut self.stale_if_error),
            _ => {}
        }
    }
}

/// `delta-seconds`.
pub(super) fn seconds(text: &str) -> Option<Duration> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| text.parse().map_or(FOREVER, Duration::from_secs).min(FOREVER))
}
