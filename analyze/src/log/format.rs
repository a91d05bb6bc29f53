//! The formats of logs, and telling them apart line by line.

use std::borrow::Cow;
use std::str::FromStr;

use serde::Serialize;

use super::combined;
use super::fields::{Field, Mapping, Names, Record};
use super::json::Json;
use super::request::Request;
use super::table::{CLOUDFRONT, Table};
use super::time::Calendar;

/// Trying a bad line as a header costs far more than reading a good one, so it stops after this many.
const MAX_FALSE_HEADERS: u32 = 1000;

/// The way that a log is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// The access log of `riffle proxy`.
    Riffle,
    /// The common or the combined log format.
    Nginx,
    /// The same with absolute URLs, as `varnishncsa` writes it.
    Varnish,
    /// CloudFront's standard log, with tabs or as JSON.
    CloudFront,
    /// A JSON object on each line.
    Json,
    /// Rows under a header.
    Csv,
}

/// Reads the lines of one log.
pub(super) struct Parser {
    forced: Option<Format>,
    names: Names,
    record: Record,
    calendar: Calendar,
    json: Json,
    table: Option<Table>,
    /// How many lines have been tried as a header, and were none.
    false_headers: u32,
}

impl Format {
    const ALL: [Self; 6] = [Self::Riffle, Self::Nginx, Self::Varnish, Self::CloudFront, Self::Json, Self::Csv];

    /// The format's name on the command line.
    pub fn name(self) -> &'static str {
        ["riffle", "nginx", "varnish", "cloudfront", "json", "csv"][self as usize]
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|format| format.name().eq_ignore_ascii_case(text.trim()));
        found.ok_or_else(|| format!("choose from {}", Self::ALL.map(Self::name).join(", ")))
    }
}

impl Parser {
    pub(super) fn new(forced: Option<Format>, mappings: &[Mapping]) -> Self {
        let (record, calendar, json) = Default::default();
        Self { forced, names: Names::new(mappings), record, calendar, json, table: None, false_headers: 0 }
    }

    /// Hands the line's request to `take`. A blank line, a comment or a header has none.
    pub(super) fn read(&mut self, line: &str, take: impl FnOnce(Format, &Request<'_>)) -> Result<(), String> {
        // Tabs at either end stand for empty cells, and NULs are what a truncated file is padded with.
        let line = line.trim_matches([' ', '\0']);
        if !line.bytes().any(|byte| byte.is_ascii_alphanumeric()) {
            return Ok(());
        }
        if line.starts_with('#') {
            return if self.table.is_none() || line.starts_with("#Fields:") {
                self.try_header(line).map(drop)
            } else {
                Ok(())
            };
        }
        self.record.clear();
        let read =
            self.fill_record(line).and_then(|format| Ok((format, Request::new(&self.record, &mut self.calendar)?)));
        match read {
            Ok((Format::CloudFront, request)) => {
                take(
                    Format::CloudFront,
                    &Request { path: &once_encoded(request.path), query: &once_encoded(request.query), ..request },
                );
            }
            Ok((Format::Nginx, request)) if !request.host.is_empty() && !self.record.has(Field::Host) => {
                take(Format::Varnish, &request)
            }
            Ok((format, request)) => take(format, &request),
            Err(cause) => return if self.try_header(line)? { Ok(()) } else { Err(cause) },
        }
        Ok(())
    }

    fn fill_record(&mut self, line: &str) -> Result<Format, String> {
        let object = line.trim_start_matches(['[', ',', ' ', '\t']);
        match self.forced {
            Some(Format::Riffle | Format::Json) => return self.read_json(&line[line.find('{').unwrap_or(0)..]),
            Some(Format::Nginx | Format::Varnish) => {
                return Ok(combined::read(line, &mut self.record).map(|()| Format::Nginx)?);
            }
            None | Some(Format::CloudFront) if object.starts_with('{') => return self.read_json(object),
            _ => {}
        }
        let is_like_cloudfront = || line.as_bytes().get(10) == Some(&b'\t') && line.matches('\t').count() >= 11;
        if self.table.is_none() && self.forced != Some(Format::Csv) && is_like_cloudfront() {
            self.table = Table::under(CLOUDFRONT, &self.names);
        }
        if let Some(table) = &mut self.table {
            table.read(line, &mut self.record)?;
            return Ok(if table.is_cloudfront { Format::CloudFront } else { Format::Csv });
        }
        if self.forced.is_some() {
            return Err("no header above it names the columns".to_owned());
        }
        let Err(cause) = combined::read(line, &mut self.record) else { return Ok(Format::Nginx) };
        self.record.clear();
        match line.find("{\"") {
            // Syslog and container runtimes put a header of their own before the object.
            Some(start) => self.read_json(&line[start..]),
            None if line.contains('[') && line.contains('"') => Err(cause.to_owned()),
            None => Err("this is not the combined log format, a JSON object, or a row under a known header".to_owned()),
        }
    }

    fn read_json(&mut self, object: &str) -> Result<Format, String> {
        self.json.read(object.trim_end_matches([',', ']', ' ', '\t']), &self.names, &mut self.record)?;
        let is_riffle = self.record.has(Field::Class) && self.record.has(Field::Cache);
        Ok(match (self.json.is_cloudfront, is_riffle) {
            (true, _) => Format::CloudFront,
            (_, true) => Format::Riffle,
            _ => Format::Json,
        })
    }

    /// Tells whether the line is a header. If so, the lines that follow are read under it.
    fn try_header(&mut self, line: &str) -> Result<bool, String> {
        if !matches!(self.forced, None | Some(Format::Csv | Format::CloudFront)) || line.contains('{') {
            return Ok(false);
        }
        if self.false_headers >= MAX_FALSE_HEADERS && !line.starts_with("#Fields:") {
            return Ok(false);
        }
        let Some(table) = Table::under(line, &self.names) else {
            self.false_headers += 1;
            return Ok(false);
        };
        let lacking = [(Field::Url, "url"), (Field::Bytes, "bytes")].into_iter().find(|(field, _)| !table.has(*field));
        match lacking {
            None => self.table = Some(table),
            Some(_) if line.starts_with("# ") => return Ok(false),
            Some((_, name)) => {
                return Err(format!("the header has no column for {name}; name it with --field {name}=NAME"));
            }
        }
        Ok(true)
    }
}

/// CloudFront encodes the `%` of a URL once more.
fn once_encoded(text: &str) -> Cow<'_, str> {
    if text.contains('%') { text.replace("%25", "%").into() } else { text.into() }
}
