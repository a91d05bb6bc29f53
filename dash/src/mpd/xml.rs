//! A small, bounded element tree that remembers where things stand in the text.
//!
//! Names are compared without their prefix and case, because real manifests get namespaces wrong.

use std::borrow::Cow;
use std::ops::Range;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::Flaw;

const MAX_DEPTH: usize = 64;
const MAX_ELEMENTS: usize = 250_000;
const MAX_ATTRIBUTES: usize = 128;
/// How far into a document its root element is looked for.
const SNIFF_LENGTH: usize = 16 * 1024;
const PART_ROOTS: [&str; 7] =
    ["Patch", "Period", "AdaptationSet", "EventStream", "SegmentList", "InitializationSet", "UrlQueryInfo"];

#[derive(Debug)]
pub(super) struct Element<'a> {
    pub(super) name: &'a str,
    pub(super) offset: usize,
    pub(super) attributes: Vec<Attribute<'a>>,
    pub(super) children: Vec<Element<'a>>,
    /// The character data, with references resolved.
    pub(super) text: String,
    /// The byte range of the content, between the tags.
    pub(super) content: Range<usize>,
}

#[derive(Debug)]
pub(super) struct Attribute<'a> {
    pub(super) name: &'a str,
    /// The byte range of the value, between the quotes.
    pub(super) span: Range<usize>,
    pub(super) value: Cow<'a, str>,
}

/// What the first bytes of a document say it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sniffed {
    /// Its root element is `MPD`.
    Manifest,
    /// It is something else.
    Other,
    /// More bytes are needed.
    Undecided,
}

/// Tells a manifest by its content, from as few bytes as possible.
pub fn sniff(start: &[u8]) -> Sniffed {
    sniff_root(start, &["MPD"])
}

/// As [`sniff`], for what a player merges into a manifest: a patch, or the remote elements that an XLink leads to.
pub fn sniff_part(start: &[u8]) -> Sniffed {
    sniff_root(start, &PART_ROOTS)
}

/// Whether a document is an MPD patch.
pub fn is_patch(start: &[u8]) -> bool {
    sniff_root(start, &["Patch"]) == Sniffed::Manifest
}

fn sniff_root(start: &[u8], roots: &[&str]) -> Sniffed {
    let start = &start[..start.len().min(SNIFF_LENGTH)];
    let (encoding, mark) = crate::text::detect(start);
    let (text, _) = encoding.decode_without_bom_handling(&start[mark..]);
    let mut reader = Reader::from_str(&text);
    loop {
        match reader.read_event() {
            Ok(Event::Start(tag) | Event::Empty(tag)) if is_one_of(tag.name().0, roots) => return Sniffed::Manifest,
            Ok(Event::Decl(_) | Event::Comment(_) | Event::PI(_) | Event::DocType(_)) => {}
            Ok(Event::Text(text)) if text.trim().is_empty() => {}
            Ok(Event::Eof) | Err(quick_xml::Error::Syntax(_)) if start.len() < SNIFF_LENGTH => {
                return Sniffed::Undecided;
            }
            // Part of a byte-order mark.
            _ if matches!(start, [0xef] | [0xef, 0xbb] | [0xfe | 0xff]) => return Sniffed::Undecided,
            _ => return Sniffed::Other,
        }
    }
}

/// Reads the tree under the `MPD` element.
pub(super) fn parse(text: &str) -> Result<Element<'_>, Flaw> {
    Ok(parse_roots(text, false)?.remove(0))
}

/// Reads the `MPD` element; or, if `parts` are allowed, all the elements of a patch or of an XLink's answer.
pub(super) fn parse_roots(text: &str, parts: bool) -> Result<Vec<Element<'_>>, Flaw> {
    let mut roots = Vec::new();
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().allow_dangling_amp = true;
    let mut open: Vec<Element<'_>> = Vec::new();
    let mut elements = 0;
    loop {
        let offset = reader.buffer_position() as usize;
        let flaw = |cause: &str| Flaw { offset, cause: cause.to_owned() };
        let event = reader
            .read_event()
            .map_err(|error| Flaw { offset: reader.error_position() as usize, cause: error.to_string() })?;
        let read = &text[offset..reader.buffer_position() as usize];
        match (event, open.last_mut()) {
            (Event::Start(tag), None)
                if !(is_named(tag.name().0, "MPD") || parts && is_one_of(tag.name().0, &PART_ROOTS)) =>
            {
                return Err(flaw(&format!("the root element is <{}>, not <MPD>", tag.name().0)));
            }
            (Event::Start(tag), _) => {
                elements += 1;
                if open.len() == MAX_DEPTH {
                    return Err(flaw(&format!("elements are nested deeper than the limit of {MAX_DEPTH}")));
                }
                if elements > MAX_ELEMENTS {
                    return Err(flaw(&format!("there are more elements than the limit of {MAX_ELEMENTS}")));
                }
                open.push(Element::open(text, &tag, offset..offset + read.len())?);
            }
            (Event::End(_), _) => {
                let mut element = open.pop().ok_or_else(|| flaw("an end tag closes nothing"))?;
                element.content.end = offset;
                match open.last_mut() {
                    Some(parent) => parent.children.push(element),
                    None if element.is("MPD") => return Ok(vec![element]),
                    None => roots.push(element),
                }
            }
            (Event::Text(_) | Event::GeneralRef(_), Some(parent)) => parent.text.push_str(&unescaped(read)),
            (Event::CData(data), Some(parent)) => parent.text.push_str(&data),
            (Event::DocType(_), _) if read.contains("<!ENTITY") => {
                return Err(flaw("entity declarations are not allowed in a manifest"));
            }
            (Event::Eof, Some(parent)) => return Err(flaw(&format!("the file ends inside <{}>", parent.name))),
            (Event::Eof, None) if !roots.is_empty() => return Ok(roots),
            (Event::Eof, None) => return Err(Flaw { offset: 0, cause: "there is no <MPD> element".to_owned() }),
            _ => {}
        }
    }
}

impl<'a> Element<'a> {
    fn open(text: &'a str, tag: &BytesStart<'a>, span: Range<usize>) -> Result<Self, Flaw> {
        // The reader borrows from `text`, so the address of a name or value gives its place.
        let place = |part: &str| {
            let start = part.as_ptr().addr() - text.as_ptr().addr();
            start..start + part.len()
        };
        let mut element = Self {
            name: &text[place(tag.name().0)],
            offset: span.start,
            attributes: Vec::new(),
            children: Vec::new(),
            text: String::new(),
            content: span.end..span.end,
        };
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(|error| element.flaw(format_args!("has a bad attribute ({error})")))?;
            if element.attributes.len() == MAX_ATTRIBUTES {
                return Err(element.flaw(format_args!("has more attributes than the limit of {MAX_ATTRIBUTES}")));
            }
            let span = place(&attribute.value);
            let value = unescaped(&text[span.clone()]);
            element.attributes.push(Attribute { name: &text[place(attribute.key.0)], span, value });
        }
        element.attributes.shrink_to_fit();
        Ok(element)
    }

    pub(super) fn is(&self, name: &str) -> bool {
        is_named(self.name, name)
    }

    pub(super) fn children<'e>(&'e self, name: &'e str) -> impl Iterator<Item = &'e Self> {
        self.children.iter().filter(move |child| child.is(name))
    }

    pub(super) fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(name))
    }

    /// The elements of this name at any depth below.
    pub(super) fn descendants(&self, name: &str) -> Vec<&Self> {
        let below = |child| if Self::is(child, name) { vec![child] } else { child.descendants(name) };
        self.children.iter().flat_map(below).collect()
    }

    /// The trimmed value of an attribute. A blank one counts as absent.
    pub(super) fn attribute(&self, name: &str) -> Option<&str> {
        let attribute = self.attributes.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name))?;
        Some(attribute.value.trim()).filter(|value| !value.is_empty())
    }

    pub(super) fn flaw(&self, cause: impl std::fmt::Display) -> Flaw {
        Flaw { offset: self.offset, cause: format!("<{}> {cause}", self.name) }
    }
}

fn is_one_of(qualified: &str, names: &[&str]) -> bool {
    names.iter().any(|name| is_named(qualified, name))
}

pub(super) fn is_named(qualified: &str, name: &str) -> bool {
    qualified.rsplit(':').next().is_some_and(|local| local.eq_ignore_ascii_case(name))
}

/// Hand-written URLs often hold a bare `&`, which is then taken as it stands.
fn unescaped(raw: &str) -> Cow<'_, str> {
    unescape(raw).unwrap_or(Cow::Borrowed(raw))
}
