//! Rows under a header: CSV with any usual separator, and the W3C format that CloudFront writes.

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::fields::{Column, Field, Names, Record};

/// CloudFront's standard columns, for lines that have lost their header.
pub(super) const CLOUDFRONT: &str = "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem \
    sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header \
    cs-protocol cs-bytes time-taken x-forwarded-for ssl-protocol ssl-cipher x-edge-response-result-type \
    cs-protocol-version fle-status fle-encrypted-fields c-port time-to-first-byte x-edge-detailed-result-type \
    sc-content-type sc-content-len sc-range-start sc-range-end";
/// Of those that give equally many known columns, the first counts.
const SEPARATORS: [u8; 5] = *b",\t;| ";

pub(super) struct Table {
    columns: Vec<Option<Column>>,
    /// A row with fewer cells has been cut short.
    least_cells: usize,
    /// `None` for the W3C format, which has tabs or spaces, and no quotes.
    splitter: Option<Splitter>,
    pub(super) is_cloudfront: bool,
}

struct Splitter {
    separator: u8,
    reader: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Table {
    /// `None` unless the line names a URL's column or a size's, and one more that is known.
    pub(super) fn under(header: &str, names: &Names) -> Option<Self> {
        let is_cloudfront = header.contains("x-edge-") || header.contains("x_edge_");
        let new = |columns: Vec<Option<Column>>, splitter| {
            let is_vital =
                |field| [Field::Time, Field::Url, Field::Bytes].iter().any(|vital| vital.stands_in_for(field));
            let is_needed = |column: &Option<Column>| {
                column.is_some_and(|Column { field, .. }| {
                    field == Field::Status || field != Field::Length && is_vital(field)
                })
            };
            let least_cells = columns.iter().rposition(is_needed).map_or(0, |last| last + 1);
            Self { columns, least_cells, splitter, is_cloudfront }
        };
        if let Some(fields) = header.strip_prefix("#Fields:") {
            return Some(new(fields.split_ascii_whitespace().map(|name| names.find(name)).collect(), None));
        }
        let header = header.trim_start_matches(['#', ' ']);
        let candidates = SEPARATORS.into_iter().rev().filter(|separator| header.as_bytes().contains(separator));
        let tables = candidates.filter_map(|separator| {
            let mut columns = Vec::new();
            let mut splitter = Splitter::new(separator);
            let mut has_data = false;
            splitter.split(header, |cell| {
                has_data |= cell.starts_with(|c: char| c == '/' || c.is_ascii_digit());
                columns.push(names.find(cell));
            });
            // Prose has spaces too, so with those every word has to be a known name.
            let is_prose = separator == b' ' && columns.contains(&None);
            (!has_data && !is_prose).then(|| new(columns, Some(splitter)))
        });
        let known = |table: &Self| table.columns.iter().flatten().count();
        tables.filter(|table| known(table) >= 2 && (table.has(Field::Url) || table.has(Field::Bytes))).max_by_key(known)
    }

    /// Whether a column gives this field, or another that stands in for it.
    pub(super) fn has(&self, field: Field) -> bool {
        self.columns.iter().flatten().any(|column| field.stands_in_for(column.field))
    }

    pub(super) fn read(&mut self, line: &str, record: &mut Record) -> Result<(), String> {
        let mut cells = 0;
        let mut surplus = false;
        let mut take = |cell: &str| {
            match self.columns.get(cells) {
                Some(Some(column)) => record.offer(*column, cell),
                Some(None) => {}
                None => surplus |= !cell.trim_ascii().is_empty(),
            }
            cells += 1;
        };
        match &mut self.splitter {
            Some(splitter) => splitter.split(line, take),
            None if line.contains('\t') => split_plain(line, b'\t', take),
            None => line.split_ascii_whitespace().for_each(&mut take),
        }
        // CloudFront has added columns over the years. In CSV, a surplus means that a cell has been split.
        if cells < self.least_cells || surplus && self.splitter.is_some() {
            return Err(format!("the header has {} columns, and this line has {cells}", self.columns.len()));
        }
        Ok(())
    }
}

impl Splitter {
    fn new(separator: u8) -> Self {
        Self {
            separator,
            reader: ReaderBuilder::new().delimiter(separator).build(),
            text: Vec::new(),
            ends: Vec::new(),
        }
    }

    fn split(&mut self, line: &str, mut take: impl FnMut(&str)) {
        if !line.contains('"') {
            return match self.separator {
                b' ' => line.split_ascii_whitespace().for_each(take),
                separator => split_plain(line, separator, take),
            };
        }
        self.reader.reset();
        self.text.resize(self.text.len().max(line.len() + 1), 0);
        self.ends.resize(self.ends.len().max(line.len() + 2), 0);
        let (result, _, length, mut cells) = self.reader.read_record(line.as_bytes(), &mut self.text, &mut self.ends);
        if result == ReadRecordResult::InputEmpty {
            cells += self.reader.read_record(&[], &mut self.text[length..], &mut self.ends[cells..]).3;
        }
        // Only whole ASCII characters were taken out of the line.
        let text = str::from_utf8(&self.text[..length]).unwrap_or_default();
        let mut start = 0;
        for &end in &self.ends[..cells] {
            let cell = text.get(start..end).unwrap_or_default().trim_ascii();
            // After a separator and a space, the reader takes quotes for text.
            take(cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell));
            start = end;
        }
    }
}

fn split_plain(line: &str, separator: u8, mut take: impl FnMut(&str)) {
    let mut start = 0;
    for end in memchr::memchr_iter(separator, line.as_bytes()).chain([line.len()]) {
        take(&line[start..end]);
        start = end + 1;
    }
}
