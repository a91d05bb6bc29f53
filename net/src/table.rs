//! Tables of numbers, as people and spreadsheets write them.

/// Rows of numbers, under a header or not.
#[derive(Debug)]
#[non_exhaustive]
pub struct Table {
    /// The column names in lower case; empty without a header.
    pub columns: Vec<String>,
    /// Each row's line number and values. Rows are equally long, and no value is negative.
    pub rows: Vec<(u64, Vec<f64>)>,
}

impl Table {
    /// Reads cells separated by commas, semicolons, tabs, bars or spaces. Blank rows and `#` comments are skipped, and
    /// of the lines of text above the first number the last is the header. An error starts with its line.
    pub fn parse(text: &str) -> Result<Self, String> {
        let lines = || (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.starts_with('#'));
        let starts_with_number =
            |line: &str| line.trim_start_matches(['"', ' ', '-', '+', '.']).starts_with(|c: char| c.is_ascii_digit());
        let (_, sample) = lines().find(|(_, line)| starts_with_number(line)).ok_or("there is no row of numbers")?;
        let spaced = sample.contains(' ') && !sample.contains(", ") && !sample.contains(" ,");
        let separator =
            [';', '\t', '|'].into_iter().find(|c| sample.contains(*c)).unwrap_or(if spaced { ' ' } else { ',' });

        let mut table = Self { columns: Vec::new(), rows: Vec::new() };
        for (number, line) in lines() {
            let mut cells: Vec<_> =
                split(line, separator).map(|cell| cell.trim_matches(|c: char| c == '"' || c.is_whitespace())).collect();
            cells.retain(|cell| !cell.is_empty() || !separator.is_whitespace());
            cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
            if cells.is_empty() {
                continue;
            }
            if table.rows.is_empty() && !starts_with_number(line) {
                table.columns = cells.into_iter().map(str::to_lowercase).collect();
                continue;
            }
            let values =
                cells.iter().map(|cell| value(cell).map_err(|cause| format!("line {number}: {cell:?} {cause}")));
            let values = values.collect::<Result<Vec<_>, _>>()?;
            let width = table.rows.first().map_or(table.columns.len(), |(_, first)| first.len());
            if width != 0 && width != values.len() {
                return Err(format!("line {number}: there are {} values, but {width} columns above", values.len()));
            }
            table.rows.push((number, values));
        }
        Ok(table)
    }
}

fn split(line: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    line.split(move |c: char| {
        quoted ^= c == '"';
        !quoted && (c == separator || separator.is_whitespace() && c.is_whitespace())
    })
}

fn value(cell: &str) -> Result<f64, &'static str> {
    if cell
        .split_once(',')
        .is_some_and(|(whole, fraction)| fraction.len() == 3 && (1..=3).contains(&whole.len()) && whole != "0")
    {
        return Err("may have a decimal comma or a thousands separator; write it with a point and no separator");
    }
    let number = cell.replace(',', ".").parse().ok();
    number.filter(|number: &f64| (0.0..1e15).contains(number)).ok_or("is not a number from 0 to 10^15")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_same_table_in_many_spellings() {
        let forms = [
            "t,kbps\n0,1.5\n2,30",
            "My trace\n\n\"T\";\"Kbps\";\n0;1,5;\n;;\n2;30;\n",
            "# note\nt \t kbps\n 0\t1.5\n2  30\n",
            "t, kbps\n\"0\", \"1,5\"\n2, 3e1",
        ];
        for text in forms {
            let table = Table::parse(text).unwrap();
            assert_eq!(table.columns, ["t", "kbps"], "{text}");
            assert_eq!(
                table.rows.into_iter().map(|(_, row)| row).collect::<Vec<_>>(),
                [[0.0, 1.5], [2.0, 30.0]],
                "{text}"
            );
        }
    }

    #[test]
    fn names_the_line_of_a_mistake() {
        let cases = [
            ("0,1\n\n1,x", "line 3: \"x\""),
            ("0,1\n1", "line 2: there are 1"),
            ("0;1,500", "thousands"),
            ("0,-1", "line 1"),
            ("a,b", "no row"),
        ];
        for (text, expected) in cases {
            assert!(Table::parse(text).unwrap_err().contains(expected), "{text}");
        }
    }
}
