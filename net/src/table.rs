//! Tables of numbers, as people and spreadsheets write them.

/// Rows of equal length, under a header or not. There is at least one. Only the columns that are read need be numbers.
#[derive(Debug, Default)]
pub struct Table<'a> {
    header: Vec<&'a str>,
    comment: &'a str,
    /// The marks that may be a decimal mark or a thousands separator here.
    doubtful_marks: &'static [char],
    cells: Vec<&'a str>,
    lines: Vec<u32>,
}

impl<'a> Table<'a> {
    /// Reads cells separated by commas, semicolons, tabs, bars or spaces. Blank rows and `# ` comments are skipped. The
    /// header is the last line of text above the numbers, or else a comment there that has a word for each column. An
    /// error starts with its line.
    pub fn parse(text: &'a str) -> Result<Self, String> {
        let (first, sample) = lines(text).find(|(_, line)| is_data(line)).ok_or("there is no row of numbers")?;
        let (separator, mut table) = (separator_of(sample), Self::default());
        let mut width = split(sample, separator).len();

        let above = || lines(text).take_while(|(number, _)| *number < first);
        if let Some((number, line)) = above().filter(|(_, line)| !line.starts_with('#')).last() {
            table.header = split(line, separator);
            // Where there are separators, a row may leave its last cells empty.
            if table.header.len() < width || table.header.len() > width && separator == ' ' {
                return Err(format!(
                    "line {first}: there are {width} values, but line {number} names {} columns",
                    table.header.len()
                ));
            }
            width = table.header.len();
        } else if let Some((_, comment)) = above().last() {
            table.comment = comment.trim_start_matches(['#', ' ']);
            table.header =
                Some(split(table.comment, separator)).filter(|words| words.len() == width).unwrap_or_default();
        }
        table.with_rows(text, first, separator, width)
    }

    /// As [`Self::parse`], under the first line that has all these `names`, in any order and letter case. Also returns
    /// their columns.
    pub fn parse_under<const N: usize>(text: &'a str, names: [&str; N]) -> Result<(Self, [usize; N]), String> {
        let as_header = |(number, line): (u32, &'a str)| {
            let (separator, line) = (separator_of(line), line.trim_start_matches(['#', ' ']));
            let header = split(line, separator);
            let places = names.map(|name| header.iter().position(|own| own.eq_ignore_ascii_case(name)));
            places
                .iter()
                .all(Option::is_some)
                .then(|| (number, separator, header, places.map(Option::unwrap_or_default)))
        };
        let found = lines(text).find_map(as_header);
        let (number, separator, header, places) =
            found.ok_or_else(|| format!("there is no header with {}", names.join(", ")))?;
        let width = header.len();
        let table = Self { header, ..Self::default() }.with_rows(text, number + 1, separator, width)?;
        if table.lines.is_empty() {
            Err(format!("line {number}: there is no row under the header"))
        } else {
            Ok((table, places))
        }
    }

    fn with_rows(mut self, text: &'a str, first: u32, separator: char, width: usize) -> Result<Self, String> {
        self.doubtful_marks = if separator == ';' { &[',', '.'] } else { &[','] };
        for (number, line) in lines(text).filter(|(number, line)| *number >= first && !line.starts_with("# ")) {
            let mut cells = split(line, separator);
            if cells.len() > width {
                return Err(format!("line {number}: there are {} values, but {width} columns above", cells.len()));
            }
            cells.resize(width, "");
            self.cells.extend(cells);
            self.lines.push(number);
        }
        Ok(self)
    }

    /// The columns' names; none without a header.
    pub fn header(&self) -> &[&'a str] {
        &self.header
    }

    /// The comment just above the numbers, if there is no other header. It may or may not name the columns.
    pub(crate) fn comment(&self) -> &str {
        self.comment
    }

    /// The number of columns.
    pub(crate) fn width(&self) -> usize {
        self.cells.len() / self.lines.len()
    }

    /// The line on which a row stands.
    pub fn line(&self, row: usize) -> u32 {
        self.lines[row]
    }

    /// A column's cells as they are written.
    pub fn texts(&self, column: usize) -> impl Iterator<Item = &'a str> {
        self.cells.iter().skip(column).step_by(self.width()).copied()
    }

    /// A column's values, none of which is negative.
    pub fn numbers(&self, column: usize) -> Result<Vec<f64>, String> {
        self.read(column, self.doubtful_marks)
    }

    /// As [`Self::numbers`], for whole numbers, where `90.000` is as ambiguous as `90,000`.
    pub fn counts(&self, column: usize) -> Result<Vec<f64>, String> {
        let counts = self.read(column, &[',', '.'])?;
        match counts.iter().position(|count| count.fract() != 0.0) {
            Some(row) => Err(format!("line {}: {} is not a whole number", self.line(row), counts[row])),
            None => Ok(counts),
        }
    }

    fn read(&self, column: usize, doubtful_marks: &[char]) -> Result<Vec<f64>, String> {
        let value = |(cell, line): (&&str, &u32)| {
            let groups =
                |(whole, rest): (&str, &str)| rest.len() == 3 && (1..=3).contains(&whole.len()) && whole != "0";
            if cell.split_once(doubtful_marks).is_some_and(groups) {
                return Err(format!(
                    "line {line}: {cell:?} may have a decimal mark or a thousands separator; write it without a separator"
                ));
            }
            let value = number(cell).filter(|value| (0.0..1e16).contains(value));
            value.ok_or_else(|| format!("line {line}: {cell:?} is not a number from 0 to 10^16"))
        };
        self.cells.iter().skip(column).step_by(self.width()).zip(&self.lines).map(value).collect()
    }
}

/// The lines that are not blank, with their numbers.
fn lines(text: &str) -> impl Iterator<Item = (u32, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| line.contains(char::is_alphanumeric))
}

fn is_data(line: &str) -> bool {
    let cells = split(line, separator_of(line));
    let numbers = cells.iter().filter(|cell| number(cell).is_some()).count();
    let starts_like_data = cells.first().is_some_and(|first| first.is_empty() || number(first).is_some());
    !line.starts_with("# ") && numbers > 0 && (starts_like_data || numbers > 1)
}

fn separator_of(line: &str) -> char {
    let spaced = line.contains(' ')
        && line.split(' ').all(|word| word.is_empty() || number(word).is_some() && !word.ends_with(','));
    [';', '\t', '|'].into_iter().find(|mark| line.contains(*mark)).unwrap_or(if spaced || !line.contains(',') {
        ' '
    } else {
        ','
    })
}

fn split(line: &str, separator: char) -> Vec<&str> {
    let (mut quoted, mut rest) = (false, line);
    let cells = line.split(|c: char| {
        quoted ^= c == '"';
        rest = &rest[c.len_utf8()..];
        // A unit in brackets belongs to the word before it.
        !quoted && c == separator && !(c == ' ' && rest.starts_with(['(', '[']))
    });
    let mut cells: Vec<_> = cells.map(|cell| cell.trim_matches(|c: char| c == '"' || c.is_whitespace())).collect();
    cells.retain(|cell| !cell.is_empty() || !separator.is_whitespace());
    cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
    cells
}

fn number(cell: &str) -> Option<f64> {
    cell.parse().ok().or_else(|| cell.replacen(',', ".", 1).parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_same_table_in_many_spellings() {
        let forms = [
            "t,kbps\n0,1.5\n2,30",
            "4G trace\n\n\"t\";\"kbps\";\n0;1,5;\n;;\n2;30;\n",
            "# note\nt   kbps\n 0 1.5\n# more\n2  30\n",
            "t, kbps\n\"0\", \"1,5\"\n2, 3e1",
            "t,kbps,note\n0,1.5,\n2,30,tunnel",
            "# t,kbps,cell\n0,1.5,near the lake\n2,30,town",
        ];
        for text in forms {
            let table = Table::parse(text).unwrap();
            assert_eq!(table.header()[..2], ["t", "kbps"], "{text}");
            assert_eq!([0, 1].map(|column| table.numbers(column).unwrap()), [[0.0, 2.0], [1.5, 30.0]], "{text}");
        }
    }

    #[test]
    fn names_the_line_of_a_mistake() {
        let cases = [
            ("0,1\n\n1,x", "line 3: \"x\""),
            ("0,1\n1", "line 2: \"\" is not"),
            ("0,1\n1,2,3", "line 2: there are 3"),
            ("0,1.5", "not a whole number"),
            ("1.000;1", "thousands"),
            ("0,1\n#DIV/0!,2", "line 2"),
            ("a,b\nNaN,1", "line 2"),
            ("0;1,500", "thousands"),
            ("0;90.000", "thousands"),
            ("0,-1", "line 1"),
            ("a,b", "no row"),
        ];
        for (text, expected) in cases {
            let read = Table::parse(text).and_then(|table| table.numbers(0).and(table.counts(1)));
            assert!(read.unwrap_err().contains(expected), "{text}");
        }
    }
}
