//! Changing a manifest's URLs and nothing else.

use std::ops::Range;

use quick_xml::escape::escape;

use super::MpdError;
use super::xml::{self, Element};

/// Attributes that hold a URL or a URL template, by element.
const URL_ATTRIBUTES: [(&str, &[&str]); 6] = [
    ("SegmentTemplate", &["media", "initialization", "index", "bitstreamSwitching"]),
    ("SegmentURL", &["media", "index"]),
    ("Initialization", &["sourceURL"]),
    ("RepresentationIndex", &["sourceURL"]),
    ("BitstreamSwitching", &["sourceURL"]),
    ("UTCTiming", &["value"]),
];

/// Offers every URL in a manifest to `replace`, and returns the manifest with the replacements made, or `None` if
/// there were none. All other bytes, and the encoding, stay as they were.
///
/// The second argument of `replace` tells whether the URL resolves against the manifest's own host. It does not
/// below a `BaseURL` that names a host and was left in place.
pub fn rewrite_urls(bytes: &[u8], replace: impl Fn(&str, bool) -> Option<String>) -> Result<Option<Vec<u8>>, MpdError> {
    let text = super::decode(bytes)?;
    let root = xml::parse(&text).map_err(|flaw| flaw.located_in(&text))?;
    let mut rewriter = Rewriter { text: &text, replace, edits: Vec::new() };
    rewriter.visit(&root, true);
    if rewriter.edits.is_empty() {
        return Ok(None);
    }
    rewriter.edits.sort_by_key(|(span, _)| span.start);
    let mut edited = String::with_capacity(text.len());
    let mut copied = 0;
    for (span, url) in rewriter.edits {
        edited.extend([&text[copied..span.start], &escape(url)]);
        copied = span.end;
    }
    edited.push_str(&text[copied..]);
    Ok(Some(crate::text::encode_like(bytes, &edited)))
}

struct Rewriter<'a, F> {
    text: &'a str,
    replace: F,
    edits: Vec<(Range<usize>, String)>,
}

impl<F: Fn(&str, bool) -> Option<String>> Rewriter<'_, F> {
    fn visit(&mut self, element: &Element<'_>, mut on_own_host: bool) {
        let inherited = on_own_host;
        for base in element.children("BaseURL") {
            let url = base.text.trim();
            let replaced = self.offer(url, base.content.clone(), inherited);
            on_own_host &= replaced || !(url.contains("://") || url.starts_with("//"));
        }
        for (_, names) in URL_ATTRIBUTES.iter().filter(|(name, _)| element.is(name)) {
            for attribute in &element.attributes {
                if names.iter().any(|name| name.eq_ignore_ascii_case(attribute.name)) {
                    self.offer(attribute.value.trim(), attribute.span.clone(), on_own_host);
                }
            }
        }
        for child in element.children.iter().filter(|child| !child.is("BaseURL")) {
            if child.is("Location") || child.is("PatchLocation") {
                self.offer(child.text.trim(), child.content.clone(), true);
            } else {
                self.visit(child, on_own_host);
            }
        }
    }

    fn offer(&mut self, url: &str, span: Range<usize>, on_own_host: bool) -> bool {
        let Some(replacement) = (self.replace)(url, on_own_host).filter(|_| !url.is_empty()) else {
            return false;
        };
        let written = &self.text[span.clone()];
        let start = span.end - written.trim_start().len();
        self.edits.push((start..start + written.trim().len(), replacement));
        true
    }
}
