//! Reading header fields.

use std::time::SystemTime;

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderValue};

/// The first line of a field, if it is text.
pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// A field that holds a date.
pub fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(text(headers, name)?).ok()
}

/// All the lines of a field, joined by commas.
pub fn joined(headers: &HeaderMap, name: impl AsHeaderName) -> String {
    let lines: Vec<_> = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    lines.join(", ")
}

/// The members of a list field, over all its lines. Commas in quoted strings do not separate.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let members = headers.get_all(name).into_iter().flat_map(|line| {
        let (mut quoted, mut escaped) = (false, false);
        line.as_bytes().split(move |byte| {
            let separates = *byte == b',' && !quoted;
            quoted ^= *byte == b'"' && !escaped;
            escaped = quoted && *byte == b'\\' && !escaped;
            separates
        })
    });
    members.filter_map(|member| str::from_utf8(member).ok()).map(str::trim).filter(|member| !member.is_empty())
}

/// A header value from text that we composed. Anything that a header cannot hold is left out.
pub fn value(text: impl Into<String>) -> HeaderValue {
    let mut text = text.into();
    text.retain(|c| !c.is_ascii_control());
    HeaderValue::try_from(text).expect("only control characters are invalid")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_spans_lines_and_respects_quotes() {
        let mut headers = HeaderMap::new();
        headers.append("x", value(r#"a="1,\",2" , ,b"#));
        headers.append("x", value("c\r\n"));
        assert_eq!(list(&headers, "x").collect::<Vec<_>>(), [r#"a="1,\",2""#, "b", "c"]);
    }
}
