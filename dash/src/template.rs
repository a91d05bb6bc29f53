//! URL templates, in both directions (ISO/IEC 23009-1, 5.3.9.4.4).

use std::fmt::Write;

use crate::{Bitrate, url};

/// The widest padding that a format tag may ask for.
const MAX_WIDTH: usize = 32;
/// Matching backtracks between variables, so their number bounds its cost.
pub(crate) const MAX_VARIABLES: usize = 4;

/// Text with `$Number$` and `$Time$` still open.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Template(Vec<Piece>);

/// What a URL gave for a template's variables.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Values {
    pub(crate) number: Option<u64>,
    pub(crate) time: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Piece {
    Text(String),
    Number { width: usize },
    Time { width: usize },
}

impl Template {
    /// Fills in the representation's own identifiers and resolves the rest against `base`. A `$` that opens no known
    /// identifier stays as text, as it does in players; the flag tells that there was one.
    pub(crate) fn resolve(base: &str, text: &str, id: &str, bandwidth: Bitrate) -> (Self, bool) {
        let (relative, stray) = Self::parse(text, id, bandwidth);
        let absolute = url::resolve(&base.replace('$', "$$"), &relative.source());
        (Self::parse(&absolute, id, bandwidth).0, stray)
    }

    /// A URL without variables.
    pub(crate) fn literal(url: &str) -> Self {
        Self(vec![Piece::Text(url.to_owned())])
    }

    pub(crate) fn expand(&self, number: u64, time: u64) -> String {
        let mut url = String::new();
        for piece in &self.0 {
            let _ = match *piece {
                Piece::Text(ref text) => url.write_str(text),
                Piece::Number { width } => write!(url, "{number:0width$}"),
                Piece::Time { width } => write!(url, "{time:0width$}"),
            };
        }
        url
    }

    pub(crate) fn variables(&self) -> usize {
        self.0.iter().filter(|piece| !matches!(piece, Piece::Text(_))).count()
    }

    pub(crate) fn has_number(&self) -> bool {
        self.0.iter().any(|piece| matches!(piece, Piece::Number { .. }))
    }

    /// This template, which was resolved against `from`, as if against `to`; `None` if it does not depend on its base.
    pub(crate) fn rebased(&self, from: &str, to: &str) -> Option<Self> {
        let source = url::rebase(&self.source(), &from.replace('$', "$$"), &to.replace('$', "$$"))?;
        Some(Self::parse(&source, "", Bitrate(0)).0)
    }

    /// The text before the first variable.
    pub(crate) fn prefix(&self) -> &str {
        match self.0.first() {
            Some(Piece::Text(text)) => text,
            _ => "",
        }
    }

    /// The path and each query parameter as templates of their own, percent-decoded.
    pub(crate) fn split(&self) -> (Self, Vec<Self>) {
        let source = self.source();
        let (path, query) = url::path_and_query(&source);
        let decode = |source: &str| {
            let mut template = Self::parse(source, "", Bitrate(0)).0;
            for piece in &mut template.0 {
                if let Piece::Text(text) = piece {
                    *text = url::decoded(text);
                }
            }
            template
        };
        (decode(path), query.split('&').filter(|parameter| !parameter.is_empty()).map(decode).collect())
    }

    /// The values for which this template expands to `text`, given those that are `known` already.
    pub(crate) fn read(&self, text: &str, known: Values) -> Option<Values> {
        read(&self.0, text, known)
    }

    fn parse(mut text: &str, id: &str, bandwidth: Bitrate) -> (Self, bool) {
        let mut template = Self::default();
        let mut stray = false;
        while let Some((before, after)) = text.split_once('$') {
            template.push(Piece::Text(before.to_owned()));
            let known = after.split_once('$').and_then(|(name, rest)| Some((identifier(name, id, bandwidth)?, rest)));
            stray |= known.is_none();
            let (piece, rest) = known.unwrap_or((Piece::Text("$".to_owned()), after));
            template.push(piece);
            text = rest;
        }
        template.push(Piece::Text(text.to_owned()));
        (template, stray)
    }

    fn push(&mut self, piece: Piece) {
        match (self.0.last_mut(), piece) {
            (Some(Piece::Text(last)), Piece::Text(text)) => last.push_str(&text),
            (_, piece) => self.0.push(piece),
        }
    }

    fn source(&self) -> String {
        let spell = |piece: &Piece| match piece {
            Piece::Text(text) => text.replace('$', "$$"),
            Piece::Number { width } => format!("$Number%0{width}d$"),
            Piece::Time { width } => format!("$Time%0{width}d$"),
        };
        self.0.iter().map(spell).collect()
    }
}

fn identifier(tag: &str, id: &str, bandwidth: Bitrate) -> Option<Piece> {
    let (name, width) = match tag.split_once('%') {
        None => (tag, 1),
        // The standard has only `%0Nd`; packagers also write C's `%d`, `%u` and `%014llu`.
        Some((name, format)) => match format.strip_suffix(['d', 'i', 'u'])?.trim_end_matches('l') {
            "" => (name, 1),
            digits => (name, digits.parse().ok().filter(|width| *width <= MAX_WIDTH)?),
        },
    };
    match name {
        "" if tag.is_empty() => Some(Piece::Text("$".to_owned())),
        "RepresentationID" => Some(Piece::Text(id.to_owned())),
        "Bandwidth" => Some(Piece::Text(format!("{:0width$}", bandwidth.0))),
        "Number" => Some(Piece::Number { width }),
        "Time" => Some(Piece::Time { width }),
        _ => None,
    }
}

fn read(pieces: &[Piece], text: &str, known: Values) -> Option<Values> {
    let Some((piece, rest)) = pieces.split_first() else {
        return text.is_empty().then_some(known);
    };
    let width = match piece {
        Piece::Text(literal) => return read(rest, text.strip_prefix(literal.as_str())?, known),
        Piece::Number { width } | Piece::Time { width } => (*width).max(1),
    };
    let digits = text.bytes().take(MAX_WIDTH).take_while(u8::is_ascii_digit).count();
    // A value that is longer than its padding has no leading zero.
    let longest = if text.starts_with('0') { digits.min(width) } else { digits };
    (width..=longest).rev().find_map(|length| {
        let value = text[..length].parse().ok()?;
        let mut values = known;
        let slot = if matches!(piece, Piece::Number { .. }) { &mut values.number } else { &mut values.time };
        (*slot.get_or_insert(value) == value).then(|| read(rest, &text[length..], values))?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn template(text: &str) -> Template {
        Template::resolve("http://h/a$b/x.mpd", text, "v$1", Bitrate(500)).0
    }

    #[test]
    fn expands_every_identifier() {
        let cases = [
            ("$RepresentationID$/$Number$.m4s", "http://h/a$b/v$1/7.m4s"),
            ("../$Bandwidth%06d$-$Number%05d$", "http://h/000500-00007"),
            ("/$$Number$$-$Time$", "http://h/$Number$-9000"),
            ("/$Time%08llu$?n=$Number%d$", "http://h/00009000?n=7"),
            ("/$Bandwidth%/$Time$", "http://h/$Bandwidth%/9000"),
        ];
        for (text, expected) in cases {
            assert_eq!(template(text).expand(7, 9000), expected);
        }
    }

    #[test]
    fn reads_only_what_it_would_write() {
        let (path, _) = template("/s$Number%03d$1-$Number$").split();
        let number = |text| path.read(text, Values::default()).and_then(|values| values.number);
        assert_eq!(number("/s0071-7"), Some(7));
        assert_eq!(number("/s12341-1234"), Some(1234));
        for other in ["/s71-7", "/s00071-7", "/s0071-8", "/s0071-07", "/s0071-7x"] {
            assert_eq!(number(other), None, "{other}");
        }
    }
}
