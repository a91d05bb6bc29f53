//! Adding content steering (ETSI TS 103 998) to a manifest.

use std::ops::Range;

use quick_xml::escape::escape;

use super::xml::{self, Element};
use crate::url::resolve;

/// The pathways by which a player can get a title, and the steering server that ranks them.
#[derive(Clone, Copy, Debug)]
pub struct Steering<'a> {
    /// The steering server's URL.
    pub server: &'a str,
    /// Each pathway's name, and the manifest's URL there. The first is the default.
    pub pathways: &'a [(&'a str, String)],
}

impl Steering<'_> {
    /// The manifest with a `BaseURL` for each pathway, and a `ContentSteering`. All other bytes, and the encoding, stay
    /// as they were. `None` if it cannot be read, or if it steers or names hosts of its own.
    pub fn add_to(self, bytes: &[u8]) -> Option<Vec<u8>> {
        let text = super::decode(bytes).ok()?;
        let (root, (default, _)) = (xml::parse(&text).ok()?, self.pathways.first()?);
        let bases: Vec<_> = root.children("BaseURL").collect();
        let names_a_host = |base: &&Element<'_>| base.text.contains("://") || base.text.trim().starts_with("//");
        if !root.descendants("ContentSteering").is_empty() || bases.len() > 1 || bases.iter().any(names_a_host) {
            return None;
        }
        let prefix = &root.name[..root.name.len() - "MPD".len()];
        // The schema wants the base URLs after these and before all else.
        let place = root.children.iter().find(|child| !child.is("ProgramInformation"))?.offset;
        let old = bases.first().map_or(place..place, |base| span(base, &text));
        let attributes = bases.iter().flat_map(|base| &base.attributes);
        let kept: String = attributes
            .filter(|attribute| !attribute.name.eq_ignore_ascii_case("serviceLocation"))
            .map(|attribute| format!(r#" {}="{}""#, attribute.name, escape(&*attribute.value)))
            .collect();
        let reference = bases.first().map(|base| base.text.trim()).filter(|text| !text.is_empty()).unwrap_or("./");
        let base = |(name, url): &(&str, String)| {
            let (name, url) = (escape(*name), resolve(url, reference));
            format!(r#"<{prefix}BaseURL serviceLocation="{name}"{kept}>{}</{prefix}BaseURL>"#, escape(url))
        };
        let element = format!(
            r#"<{prefix}ContentSteering defaultServiceLocation="{}">{}</{prefix}ContentSteering>"#,
            escape(*default),
            escape(self.server)
        );
        let bases: String = self.pathways.iter().map(base).collect();
        let end = root.content.end;
        let edited = [&text[..old.start], &bases, &text[old.end..end], &element, &text[end..]].concat();
        Some(crate::text::encode_like(bytes, &edited))
    }
}

/// An element's byte range in the text, with its tags.
fn span(element: &Element<'_>, text: &str) -> Range<usize> {
    let (content, is_empty) = (&element.content, text[..element.content.start].ends_with("/>"));
    let end_tag = if is_empty { 0 } else { text[content.end..].find('>').map_or(0, |at| at + 1) };
    element.offset..content.end + end_tag
}

#[cfg(test)]
mod tests {
    use super::*;

    fn steer(inside: &str) -> Option<String> {
        let pathways = [("a", "http://a/t/m.mpd".to_owned()), ("b", "http://b:81/t/m.mpd".to_owned())];
        let steered = Steering { server: "http://s/?x&y", pathways: &pathways }
            .add_to(format!("<x:MPD>{inside}</x:MPD>").as_bytes())?;
        Some(String::from_utf8(steered).unwrap().replace("x:", ""))
    }

    #[test]
    fn each_pathway_leads_where_the_manifest_did() {
        let expected = |before: &str, attributes: &str, path: &str| {
            Some(format!(
                "<MPD>{before}<BaseURL serviceLocation=\"a\"{attributes}>http://a{path}</BaseURL>\
                 <BaseURL serviceLocation=\"b\"{attributes}>http://b:81{path}</BaseURL><Period/>\
                 <ContentSteering defaultServiceLocation=\"a\">http://s/?x&amp;y</ContentSteering></MPD>"
            ))
        };
        assert_eq!(steer("<ProgramInformation/><Period/>"), expected("<ProgramInformation/>", "", "/t/"));
        assert_eq!(steer("<BaseURL/><Period/>"), expected("", "", "/t/"));
        assert_eq!(
            steer("<BaseURL n='1' serviceLocation='z'> ../v/ </BaseURL><Period/>"),
            expected("", " n=\"1\"", "/v/")
        );
    }

    #[test]
    fn a_manifest_that_goes_its_own_way_is_left_alone() {
        let nested = "<ServiceDescription><ContentSteering/></ServiceDescription><Period/>";
        for inside in ["<BaseURL>//cdn/</BaseURL><Period/>", "<Period/><ContentSteering/>", nested, "", "<Period>"] {
            assert_eq!(steer(inside), None, "{inside}");
        }
    }
}
