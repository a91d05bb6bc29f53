//! The query parameters that are left out of the key, and whether a response repeats them.
//!
//! Viewers share what differs only in these parameters. A response that carries one viewer's would hand it to the others.

use http::HeaderValue;
use percent_encoding::percent_decode_str;

/// A value this long is found even where it runs on into other letters.
const DISTINCTIVE: usize = 12;
/// A shorter value than this counts only where it stands as a parameter or as a folder.
const WORD: usize = 4;

/// The ignored parameters of one request.
pub(crate) struct Tokens<'a> {
    ignored: &'a [String],
    query: &'a str,
}

impl<'a> Tokens<'a> {
    /// `ignored` is an origin's `ignore_query`.
    pub(crate) fn new(ignored: &'a [String], query: Option<&'a str>) -> Self {
        Self { ignored, query: query.unwrap_or_default() }
    }

    /// Whether the origin ignores any parameter at all.
    pub(crate) fn are_possible(&self) -> bool {
        !self.ignored.is_empty()
    }

    /// Each name with its value. A parameter without `=` is both.
    pub(crate) fn given(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let parameters =
            self.query.split('&').map(|parameter| parameter.split_once('=').unwrap_or((parameter, parameter)));
        parameters.filter(|(name, _)| !name.is_empty() && *name != "CMCD" && self.is_ignored(name))
    }

    /// Whether `text` has one of this request's values, or gives any ignored parameter a value: an origin may answer one
    /// token with another.
    pub(crate) fn appear_in(&self, text: &str) -> bool {
        let text = plain(text);
        self.given().any(|(_, value)| has_value(&text, &plain(value))) || self.has_parameter(&text)
    }

    /// The same for the value of a header.
    pub(crate) fn appear_in_field(&self, value: &HeaderValue) -> bool {
        // A header may be just the query, or just the token.
        self.appear_in(&format!("&{}", String::from_utf8_lossy(value.as_bytes())))
    }

    fn has_parameter(&self, text: &str) -> bool {
        let is_name = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        text.match_indices('=').any(|(at, _)| {
            let before = text[..at].trim_end_matches(is_name);
            let name = &text[before.len()..at];
            // A space or a colon stands before an XML attribute's name.
            let is_in_url = if self.ignored.iter().any(|known| known == name) {
                before.ends_with(['?', '&', '/', ';', '~', '"', '\'', '>'])
            } else {
                self.is_ignored(name) && before.ends_with('?')
            };
            is_in_url && !name.is_empty()
        })
    }

    fn is_ignored(&self, name: &str) -> bool {
        self.ignored.iter().any(|known| known == name || known == "*")
    }
}

fn has_value(text: &str, value: &str) -> bool {
    let stands_alone = |(at, _): (usize, &str)| {
        let (before, after) = (&text[..at], &text[at + value.len()..]);
        let starts =
            if value.len() < WORD { before.ends_with(['=', '/']) } else { !before.ends_with(char::is_alphanumeric) };
        starts && !after.starts_with(char::is_alphanumeric)
    };
    match value.len() {
        0 => false,
        DISTINCTIVE.. => text.contains(value),
        _ => text.match_indices(value).any(stands_alone),
    }
}

/// One spelling for text that may have been escaped for XML or JSON, and percent-encoded up to twice.
fn plain(text: &str) -> String {
    let unescaped = unescape(text);
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    decode(&decode(&unescaped)).replace('+', " ")
}

/// Resolves XML's character references and JSON's escapes.
fn unescape(mut text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    while let Some(at) = text.find(['&', '\\']) {
        plain.push_str(&text[..at]);
        let (character, length) = escape_at(&text[at..]).unwrap_or((text.as_bytes()[at].into(), 1));
        plain.push(character);
        text = &text[at + length..];
    }
    plain + text
}

/// The character that `text` starts with an escape for, and the length of that escape.
fn escape_at(text: &str) -> Option<(char, usize)> {
    const NAMED: [(&str, char); 6] =
        [("&amp;", '&'), ("&quot;", '"'), ("&apos;", '\''), ("&lt;", '<'), ("&gt;", '>'), ("\\/", '/')];
    let numbered = |digits, radix| char::from_u32(u32::from_str_radix(digits, radix).ok()?);
    if let Some(rest) = text.strip_prefix("\\u") {
        return Some((numbered(rest.get(..4)?, 16)?, 6));
    }
    if let Some(rest) = text.strip_prefix("&#") {
        let digits = &rest[..rest.bytes().take(12).position(|byte| byte == b';')?];
        let character = digits.strip_prefix(['x', 'X']).map_or_else(|| numbered(digits, 10), |hex| numbered(hex, 16));
        return Some((character?, digits.len() + 3));
    }
    NAMED.iter().find(|(escape, _)| text.starts_with(escape)).map(|(escape, character)| (*character, escape.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_found_however_it_is_spelled_and_not_where_it_is_absent() {
        let cases = [
            ("token", "token=first", "media='s.m4s?token=first'", true),
            ("token", "token=first", "<BaseURL>/t/first/</BaseURL>", true),
            ("token", "token=a%2Fb%3D", "<Laurl>https://l/?jwt=a%252Fb%253D</Laurl>", true),
            ("token", "token=0123456789ab", "<!-- for0123456789ab -->", true),
            ("token", "token=ab%2Bcd%3D", "<BaseURL>/t/ab&#43;cd&#x3D;/</BaseURL>", true),
            ("token", "token=ab%2Bcd%3D", r#"{"url": "\/t\/ab\u002Bcd\u003D"}"#, true),
            ("token", "token=1", "media='/1/s.m4s'", true),
            ("token", "token=first", "media='s.m4s?v=1&amp;token=another'", true),
            ("token", "", r#"{"RELOAD-URI": "s?a\u0026token=issued"}"#, true),
            ("*", "whatever", "media='s.m4s?whatever'", true),
            ("*", "a=first", "media='s.m4s?b=derived'", true),
            ("token", "token=1&v=first", "<?xml version='1.0'?><a id='1' token='x'>s.m4s?v=first</a>", false),
            ("t", "t=abcd", "<S t='0'/><x:a x:t='abcde'/>", false),
            ("*", "a=first&CMCD=su", "<?xml version='1.0'?><a b='/su'/>", false),
        ];
        for (ignored, query, text, expected) in cases {
            assert_eq!(Tokens::new(&[ignored.to_owned()], Some(query)).appear_in(text), expected, "{query} in {text}");
        }
    }
}
