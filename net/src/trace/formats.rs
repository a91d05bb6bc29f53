//! The files that traces come in.

use serde::Deserialize;

use super::Trace;
use crate::table::Table;

const MAHIMAHI_PACKET_BITS: f64 = 1500.0 * 8.0;
const HEADER_HELP: &str = "the header needs a time or duration column and one bandwidth column with its unit, as in \
                           time_s,bandwidth_kbps,latency_ms";

pub(super) fn parse(text: &str) -> Result<Trace, String> {
    if text.trim_start().starts_with(['[', '{']) {
        return sabre(text);
    }
    let table = Table::parse(text)?;
    if table.width() == 1 && table.header().is_empty() { mahimahi(&table) } else { samples(&table) }
}

fn sabre(text: &str) -> Result<Trace, String> {
    #[derive(Deserialize)]
    struct Period {
        duration_ms: f64,
        bandwidth_kbps: f64,
        #[serde(default)]
        latency_ms: f64,
    }
    let periods: Vec<Period> = serde_json::from_str(text).map_err(|error| error.to_string())?;
    let is_wrong =
        |p: &Period| [p.duration_ms, p.bandwidth_kbps, p.latency_ms].iter().any(|value| !(0.0..1e15).contains(value));
    if let Some(position) = periods.iter().position(is_wrong) {
        return Err(format!("entry {} has a value that is not from 0 to 10^15", position + 1));
    }
    Trace::from_steps(periods.iter().map(|p| (p.duration_ms / 1e3, p.bandwidth_kbps * 1e3, p.latency_ms / 1e3)))
}

/// Each line is a millisecond at whose end one packet can be delivered.
fn mahimahi(table: &Table<'_>) -> Result<Trace, String> {
    let times = rising(table, 0)?;
    if let Some(row) = times.iter().position(|time| time.fract() != 0.0) {
        return Err(format!(
            "line {}: one column is read as Mahimahi's whole milliseconds; {HEADER_HELP}",
            table.line(row)
        ));
    }
    let mut previous = 0.0;
    let steps = times.chunk_by(|a, b| a.max(1.0) == b.max(1.0)).flat_map(|packets| {
        let at = packets[0].max(1.0);
        let silence = at - 1.0 - std::mem::replace(&mut previous, at);
        [(silence / 1e3, 0.0, 0.0), (1e-3, packets.len() as f64 * MAHIMAHI_PACKET_BITS * 1e3, 0.0)]
    });
    Trace::from_steps(steps)
}

/// Without a header, the columns are seconds and Mbit/s. A row holds from its time until the next row's; the last one
/// for as long as the one before it.
fn samples(table: &Table<'_>) -> Result<Trace, String> {
    let names_a_rate = table.header().iter().any(|name| bits_per_unit(name).is_some());
    let names = match table.header() {
        names if names_a_rate || !names.is_empty() && table.comment().is_empty() => names,
        _ if names_another_unit(table.comment()) => {
            return Err(format!(
                "the comment above line {} names a unit, but is not a header; {HEADER_HELP}",
                table.line(0)
            ));
        }
        _ if table.width() == 2 => &["time_s", "mbps"],
        _ => return Err(format!("line {}: with more than two columns, {HEADER_HELP}", table.line(0))),
    };
    let rates: Vec<_> =
        names.iter().enumerate().filter_map(|(column, name)| Some((column, bits_per_unit(name)?))).collect();
    let [(rate, unit)] = rates[..] else { return Err(HEADER_HELP.to_owned()) };
    let find = |wanted: &[&str]| names.iter().position(|name| words(name).any(|word| wanted.contains(&word.as_str())));
    let unit_of = |column: usize| {
        // A plain `time` or `duration` is in seconds. Timestamps and latencies come in too many units to guess.
        let plain = words(names[column]).all(|word| ["time", "t", "duration"].contains(&word.as_str()));
        seconds_per_unit(names[column])
            .or(plain.then_some(1.0))
            .ok_or_else(|| format!("the column {:?} needs a unit: s, ms or us", names[column]))
    };
    let in_seconds = |column: usize| Ok::<_, String>(scaled(table.numbers(column)?, unit_of(column)?));

    let (latency, duration) = (find(&["latency", "rtt", "delay"]), find(&["duration"]));
    let time =
        find(&["time", "timestamp", "t", "seconds"]).filter(|column| ![latency, duration].contains(&Some(*column)));
    let lengths = match (duration, time) {
        (None, None) => return Err(HEADER_HELP.to_owned()),
        (Some(_), Some(_)) => {
            return Err("there is both a time and a duration column; keep the one that gives the steps".to_owned());
        }
        (Some(column), None) => in_seconds(column)?,
        (None, Some(column)) => {
            let times = rising(table, column)?;
            let gaps = scaled(times.windows(2).map(|pair| pair[1] - pair[0]).collect(), unit_of(column)?);
            let last = gaps.iter().copied().rfind(|gap| *gap > 0.0).unwrap_or(1.0);
            [gaps, vec![last]].concat()
        }
    };
    let latencies = latency.map(in_seconds).transpose()?.unwrap_or_default();
    let rows = lengths
        .into_iter()
        .zip(scaled(table.numbers(rate)?, unit))
        .zip(latencies.into_iter().chain(std::iter::repeat(0.0)));
    Trace::from_steps(rows.map(|((length, rate), latency)| (length, rate, latency)))
}

fn words(name: &str) -> impl Iterator<Item = String> {
    name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase)
}

/// A capital B beside small letters is bytes, as in `KBps` or `MB/s`.
fn bits_per_unit(name: &str) -> Option<f64> {
    let per_unit = if name.contains("Bps") || name.contains("B/s") { 8.0 } else { 1.0 };
    words(&name.replace("/s", "ps").replace("/S", "ps")).find_map(|word| {
        let prefix = ["bitps", "bitsps", "bps", "bit"].iter().find_map(|ending| word.strip_suffix(ending))?;
        Some(per_unit * 1e3f64.powi(["", "k", "m", "g"].iter().position(|known| *known == prefix)? as i32))
    })
}

fn seconds_per_unit(name: &str) -> Option<f64> {
    words(name).find_map(|word| match word.as_str() {
        "s" | "sec" | "secs" | "seconds" => Some(1.0),
        "ms" | "msec" | "millis" | "milliseconds" => Some(1e-3),
        "us" | "µs" | "usec" | "microseconds" => Some(1e-6),
        _ => None,
    })
}

/// Whether a comment speaks of other units than the seconds and Mbit/s of a table without a header.
fn names_another_unit(comment: &str) -> bool {
    comment.split_whitespace().any(|word| {
        bits_per_unit(word).is_some_and(|unit| unit != 1e6) || seconds_per_unit(word).is_some_and(|unit| unit != 1.0)
    })
}

fn scaled(values: Vec<f64>, factor: f64) -> Vec<f64> {
    values.into_iter().map(|value| value * factor).collect()
}

fn rising(table: &Table<'_>, column: usize) -> Result<Vec<f64>, String> {
    let times = table.numbers(column)?;
    match times.windows(2).position(|pair| pair[1] < pair[0]) {
        Some(row) => Err(format!("line {}: the time goes backwards", table.line(row + 1))),
        None => Ok(times),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn every_format_can_say_the_same() {
        let expected = Trace::from_steps([(2.0, 3e6, 0.0), (2.0, 0.0, 0.0)]).unwrap();
        let forms = [
            "10 3\n12 0\n",
            "Time (ms);Bandwidth (kbit/s)\n0;3000\n2000;0",
            "mbps,duration_s\n3,2\n0,2",
            "# time_us,KBps\n0,375\n2000000,0",
            "# my trace\n0 3\n2 0",
            "# time (s)  bandwidth (kbps)\n0 3000\n2 0",
            "city,net,ms_time,kbps\na,b,0,3000\na,b,2000,0",
            "t,Bandwidth (Mb/s),place\n0,3,home\n2,0,lift",
            r#"[{"duration_ms": 2000, "bandwidth_kbps": 3000, "latency_ms": 0}, {"duration_ms": 2000, "bandwidth_kbps": 0}]"#,
        ];
        for text in forms {
            assert_eq!(parse(text).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn mahimahi_lines_are_packets() {
        let trace = parse("0\n1\n4\n4\n10\n").unwrap();
        let packets = |until| (trace.bits_between(Duration::ZERO, Duration::from_millis(until)) / 12_000.0).round();
        assert_eq!([1, 3, 4, 9, 10, 21].map(packets), [2.0, 2.0, 4.0, 4.0, 5.0, 12.0]);
    }

    #[test]
    fn says_what_is_wrong() {
        let cases = [
            ("0 0\n1 0", "no data"),
            ("0 1\n5 1\n4 1", "line 3: the time goes backwards"),
            ("time,bandwidth\n0,1", "with its unit"),
            ("t,ul_kbps,dl_kbps\n0,1,2", "one bandwidth column"),
            ("t,kbps,rtt\n0,1,40", "\"rtt\" needs a unit"),
            ("timestamp,kbps\n1700000000000,1", "needs a unit"),
            ("1.5\n2.5", "line 1: one column"),
            ("# time bandwidth in kbps\n0 1", "names a unit"),
            ("t,kbps,download_duration_ms\n0,1,2", "both a time and a duration"),
            ("t,kbps,delay_time\n0,1,20", "needs a unit"),
            ("0,1,2", "more than two columns"),
            (r#"[{"duration_ms": 1}]"#, "missing field `bandwidth_kbps` at line 1"),
            (r#"[{"duration_ms": -1, "bandwidth_kbps": 1}]"#, "entry 1"),
        ];
        for (text, expected) in cases {
            assert!(parse(text).unwrap_err().contains(expected), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn whatever_is_accepted_carries_data(text in "(duration,kbps,rtt_ms\n)?(([0-9]{1,3}(e-?[0-9]{1,2})?[ ,]){0,2}[0-9.]{1,4}\n){1,4}") {
            if let Ok(trace) = parse(&text) {
                let start = trace.after_latency(Duration::from_secs(3));
                prop_assert!(trace.after_transfer(start, 1e6) >= start);
                prop_assert!(trace.bits_between(Duration::ZERO, trace.period() * 2) > 0.0);
            }
        }
    }
}
