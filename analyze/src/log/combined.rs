//! The common and combined log formats, as nginx, Apache and `varnishncsa` write them.

use memchr::{memchr, memchr2};

use super::fields::{Field, Record};

/// Reads `client - user [time] "request" status bytes`, with what may stand before and after.
pub(super) fn read(line: &str, record: &mut Record) -> Result<(), &'static str> {
    let quote = memchr(b'"', line.as_bytes()).ok_or("there is no request in quotes")?;
    let open = line.as_bytes()[..quote].iter().rposition(|byte| *byte == b'[').ok_or("there is no time in brackets")?;
    let (time, _) = line[open + 1..quote].split_once(']').ok_or("there is no time in brackets")?;
    record.set(Field::Time, time);
    read_start(&line[..open], record);

    let mut words = Words(&line[quote..]);
    record.set(Field::Request, words.next().unwrap_or_default());
    for field in [Field::Status, Field::Bytes] {
        record.set(field, words.next().ok_or("the line ends before the status and the size")?);
    }
    // The common format has no referrer and no agent, so extra fields may start at once.
    for (place, word) in words.enumerate() {
        if word.starts_with("bytes") {
            record.set(Field::Range, word);
        } else if matches!(word, "HIT" | "MISS" | "EXPIRED" | "STALE" | "UPDATING" | "REVALIDATED" | "hit" | "miss") {
            record.set(Field::Cache, word);
        } else if place == 1 {
            record.set(Field::Agent, word);
        }
    }
    Ok(())
}

/// Reads `client - user`, or `host client - user`. A longer start is a syslog header or a list of forwarders.
fn read_start(start: &str, record: &mut Record) {
    let mut words = start.split_ascii_whitespace().rev().skip(2);
    record.set(Field::Client, words.next().unwrap_or(start));
    if let (Some(host), None) = (words.next(), words.next())
        && !host.ends_with([',', ':'])
    {
        record.set(Field::Host, host);
    }
}

/// Words apart by spaces. One in quotes may have spaces and escapes, and runs to the line's end if it is not closed.
struct Words<'a>(&'a str);

impl<'a> Iterator for Words<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let rest = self.0.trim_ascii_start();
        let Some(inside) = rest.strip_prefix('"') else {
            let (word, after) = rest.split_at(rest.bytes().position(|byte| byte <= b' ').unwrap_or(rest.len()));
            self.0 = after.get(1..).unwrap_or_default();
            return (!rest.is_empty()).then_some(word);
        };
        let mut from = 0;
        while let Some(found) = inside.as_bytes().get(from..).and_then(|rest| memchr2(b'"', b'\\', rest)) {
            let at = from + found;
            let is_quote = inside.as_bytes()[at] == b'"';
            // Some writers leave quotes unescaped, so only one before a space closes the word.
            if is_quote && inside.as_bytes().get(at + 1).is_none_or(u8::is_ascii_whitespace) {
                self.0 = &inside[at + 1..];
                return Some(&inside[..at]);
            }
            from = at + if is_quote { 1 } else { 2 };
        }
        self.0 = "";
        Some(inside)
    }
}
