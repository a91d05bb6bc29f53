//! Changing a manifest's URLs and nothing else.

use std::ops::Range;

use quick_xml::escape::escape;

use super::MpdError;
use super::xml::{self, Attribute, Element, is_named};
use crate::url::split_site;

/// Attributes that hold a URL or a URL template which players resolve against the base URL, by element.
const MEDIA_ATTRIBUTES: [(&str, &[&str]); 5] = [
    ("SegmentTemplate", &["media", "initialization", "index", "bitstreamSwitching"]),
    ("SegmentURL", &["media", "index"]),
    ("Initialization", &["sourceURL"]),
    ("RepresentationIndex", &["sourceURL"]),
    ("BitstreamSwitching", &["sourceURL"]),
];
/// Attributes whose URLs are names, which nobody fetches.
const NAMING_ATTRIBUTES: [&str; 9] = [
    "schemeIdUri",
    "schemaLocation",
    "profiles",
    "id",
    "mpdId",
    "serviceLocation",
    "defaultServiceLocation",
    "sel",
    "xmlns",
];

/// What a URL may be replaced by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// A path from the root will do: players resolve it against the manifest's own host.
    FromRoot,
    /// A URL with a host has to keep one: players take it as it stands, or resolve it against another host.
    Absolute,
}

/// Offers the URLs of a manifest's media, locations and clocks to `replace`, and returns the manifest with the
/// replacements made, or `None` if there were none. All other bytes, and the encoding, stay as they were.
///
/// The second argument of `replace` tells whether the URL resolves against the manifest's own host. It does not
/// below a `BaseURL` that names a host and was left in place.
pub fn rewrite_urls(bytes: &[u8], replace: impl Fn(&str, bool) -> Option<String>) -> Result<Option<Vec<u8>>, MpdError> {
    rewrite(bytes, false, &|link| match link.usage {
        Usage::Media | Usage::Clock => replace(link.url, link.base.is_own_if_replaced),
        Usage::Service => None,
    })
}

/// As [`rewrite_urls`], for every URL that can lead a player somewhere: steering and licence servers, XLinks, other
/// manifests, callbacks and extensions too. It also takes a patch, or the remote elements of an XLink.
///
/// `replace` is offered URLs that name a host, and paths from the root of the manifest's own host.
pub fn rewrite_links(
    bytes: &[u8],
    replace: impl Fn(&str, Form) -> Option<String>,
) -> Result<Option<Vec<u8>>, MpdError> {
    rewrite(bytes, true, &|Link { url, usage, base }| {
        let form = if usage == Usage::Media && base.is_own { Form::FromRoot } else { Form::Absolute };
        match base.site {
            _ if split_site(url).is_some() => replace(url, form),
            _ if !url.starts_with('/') => None,
            Site::Manifest => replace(url, form),
            Site::Named(site) => replace(&format!("{site}{url}"), form).filter(|replacement| replacement != url),
            Site::Several => None,
        }
    })
}

struct Link<'a> {
    url: &'a str,
    usage: Usage,
    base: Base<'a>,
}

#[derive(Clone, Copy, PartialEq)]
enum Usage {
    /// A segment, a base URL or the manifest's next location.
    Media,
    Clock,
    Service,
}

/// The combined effect of the `BaseURL` elements above a URL.
#[derive(Clone, Copy)]
struct Base<'a> {
    /// The site that the base URLs led to before any was replaced.
    site: Site<'a>,
    /// Whether no base URL names a host any more.
    is_own: bool,
    /// Whether each base URL that named a host has been replaced.
    is_own_if_replaced: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Site<'a> {
    Manifest,
    Named(&'a str),
    Several,
}

struct Rewriter<'a> {
    text: &'a str,
    replace: &'a dyn Fn(Link<'_>) -> Option<String>,
    edits: Vec<(Range<usize>, String)>,
}

impl Base<'_> {
    const MANIFEST: Self = Self { site: Site::Manifest, is_own: true, is_own_if_replaced: true };
}

fn rewrite(
    bytes: &[u8],
    parts: bool,
    replace: &dyn Fn(Link<'_>) -> Option<String>,
) -> Result<Option<Vec<u8>>, MpdError> {
    let text = super::decode(bytes)?;
    let roots = xml::parse_roots(&text, parts).map_err(|flaw| flaw.located_in(&text))?;
    let mut rewriter = Rewriter { text: &text, replace, edits: Vec::new() };
    for root in &roots {
        // A patch or remote element does not show the base URLs under which it will stand.
        rewriter.visit(root, Base { is_own: root.is("MPD"), ..Base::MANIFEST });
    }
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

impl Rewriter<'_> {
    fn visit<'e>(&mut self, element: &'e Element<'_>, outer: Base<'e>) {
        let base = self.enter(element, outer);
        for attribute in &element.attributes {
            if let Some((usage, base)) = usage_of(element, attribute, base) {
                self.offer(&attribute.value, attribute.span.clone(), usage, base);
            }
        }
        if element.is("Location") || element.is("PatchLocation") {
            self.offer(&element.text, element.content.clone(), Usage::Media, Base::MANIFEST);
        } else if element.children.is_empty() && (element.is("ContentSteering") || is_http(&element.text)) {
            self.offer(&element.text, element.content.clone(), Usage::Service, Base::MANIFEST);
        } else {
            for child in element.children.iter().filter(|child| !child.is("BaseURL") && !child.is("ProgramInformation"))
            {
                self.visit(child, base);
            }
        }
    }

    /// Offers an element's own base URLs, and returns the base inside it.
    fn enter<'e>(&mut self, element: &'e Element<'_>, outer: Base<'e>) -> Base<'e> {
        let mut inner = outer;
        for (place, base) in element.children("BaseURL").enumerate() {
            let url = base.text.trim();
            let replacement = self.offer(url, base.content.clone(), Usage::Media, outer);
            inner.is_own &= split_site(replacement.as_deref().unwrap_or(url)).is_none();
            inner.is_own_if_replaced &= replacement.is_some() || split_site(url).is_none();
            let site = split_site(url).map_or(outer.site, |(site, _)| Site::Named(site));
            inner.site = if place == 0 || site == inner.site { site } else { Site::Several };
        }
        inner
    }

    fn offer(&mut self, value: &str, span: Range<usize>, usage: Usage, base: Base<'_>) -> Option<String> {
        let replace = |url: &str| if url.is_empty() { None } else { (self.replace)(Link { url, usage, base }) };
        let replacement = if usage == Usage::Media {
            replace(value.trim())?
        } else {
            // Clocks and fallback manifests come in lists.
            let urls: Vec<_> = value.split_whitespace().map(|url| (url, replace(url))).collect();
            urls.iter().find(|(_, replacement)| replacement.is_some())?;
            urls.iter().map(|(url, replacement)| replacement.as_deref().unwrap_or(url)).collect::<Vec<_>>().join(" ")
        };
        let written = &self.text[span.clone()];
        let start = span.end - written.trim_start().len();
        self.edits.push((start..start + written.trim().len(), replacement.clone()));
        Some(replacement)
    }
}

/// What an attribute's URL is for and what it is resolved against, if it holds one.
fn usage_of<'e>(element: &Element<'_>, attribute: &Attribute<'_>, base: Base<'e>) -> Option<(Usage, Base<'e>)> {
    let is_among = |names: &[&str]| names.iter().any(|name| is_named(attribute.name, name));
    if MEDIA_ATTRIBUTES.iter().any(|(name, attributes)| element.is(name) && is_among(attributes)) {
        Some((Usage::Media, base))
    } else if element.is("UTCTiming") && is_among(&["value"]) {
        Some((Usage::Clock, Base { site: Site::Manifest, ..base }))
    } else if is_among(&NAMING_ATTRIBUTES) || attribute.name.starts_with("xmlns:") {
        None
    } else {
        (is_among(&["href"]) || is_http(&attribute.value)).then_some((Usage::Service, Base::MANIFEST))
    }
}

fn is_http(text: &str) -> bool {
    let scheme = text.trim_start().split_once("://").map(|(scheme, _)| scheme);
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https"))
}
