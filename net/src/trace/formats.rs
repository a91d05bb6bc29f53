//! The files that traces come in.

use serde::Deserialize;

use super::Trace;
use crate::table::Table;

const MAHIMAHI_PACKET_BITS: f64 = 1500.0 * 8.0;
const HEADER_HELP: &str = "the header needs a time or duration column and a bandwidth column with its unit, as in \
                           time_s,bandwidth_kbps,latency_ms";

pub(super) fn parse(text: &str) -> Result<Trace, String> {
    if text.trim_start().starts_with(['[', '{']) {
        return sabre(text);
    }
    let table = Table::parse(text)?;
    match table.rows.first().map_or(0, |(_, row)| row.len()) {
        1 if table.columns.is_empty() => mahimahi(&table),
        _ => samples(&table),
    }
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
fn mahimahi(table: &Table) -> Result<Trace, String> {
    check_order(table, 0)?;
    let millisecond = |(_, row): &(u64, Vec<f64>)| row[0].ceil().max(1.0);
    let mut previous = 0.0;
    let steps = table.rows.chunk_by(|a, b| millisecond(a) == millisecond(b)).flat_map(|packets| {
        let at = millisecond(&packets[0]);
        let silence = at - 1.0 - std::mem::replace(&mut previous, at);
        [(silence / 1e3, 0.0, 0.0), (1e-3, packets.len() as f64 * MAHIMAHI_PACKET_BITS * 1e3, 0.0)]
    });
    Trace::from_steps(steps)
}

/// Without a header, the columns are seconds and Mbit/s. A row holds from its time until the next row's; the last one
/// for as long as the one before it.
fn samples(table: &Table) -> Result<Trace, String> {
    let default = ["time_s", "mbps"].map(String::from);
    let columns = match &table.rows[0] {
        _ if !table.columns.is_empty() => &table.columns[..],
        (_, row) if row.len() == 2 => &default,
        (line, _) => return Err(format!("line {line}: with more than two columns, {HEADER_HELP}")),
    };
    let words: Vec<Vec<&str>> =
        columns.iter().map(|name| name.split(|c: char| !c.is_alphanumeric()).collect()).collect();
    let find = |names: &[&str]| words.iter().position(|words| names.iter().any(|name| words.contains(name)));
    let seconds =
        |column: usize| if words[column].iter().any(|word| ["ms", "milliseconds"].contains(word)) { 1e-3 } else { 1.0 };
    let units = [(["gbps", "gbit"], 1e9), (["mbps", "mbit"], 1e6), (["kbps", "kbit"], 1e3), (["bps", "bit"], 1.0)];
    let (rate, unit) = units.iter().find_map(|(names, unit)| Some((find(names)?, unit))).ok_or(HEADER_HELP)?;
    let latency = find(&["latency", "rtt"]);

    let lengths: Vec<f64> = if let Some(column) = find(&["duration"]) {
        table.rows.iter().map(|(_, row)| row[column] * seconds(column)).collect()
    } else {
        let column = find(&["time", "timestamp", "t", "seconds"]).ok_or(HEADER_HELP)?;
        check_order(table, column)?;
        let gaps = table.rows.windows(2).map(|pair| (pair[1].1[column] - pair[0].1[column]) * seconds(column));
        gaps.clone().chain([gaps.rev().find(|gap| *gap > 0.0).unwrap_or(1.0)]).collect()
    };
    let step = |(length, (_, row)): (f64, &(u64, Vec<f64>))| {
        (length, row[rate] * unit, latency.map_or(0.0, |column| row[column] * seconds(column)))
    };
    Trace::from_steps(lengths.into_iter().zip(&table.rows).map(step))
}

fn check_order(table: &Table, column: usize) -> Result<(), String> {
    match table.rows.windows(2).find(|pair| pair[1].1[column] < pair[0].1[column]) {
        Some(pair) => Err(format!("line {}: the time goes backwards", pair[1].0)),
        None => Ok(()),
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
        fn whatever_is_accepted_carries_data(text in "(duration,kbps,rtt\n)?(([0-9]{1,3}(e-?[0-9]{1,2})?[ ,]){0,2}[0-9.]{1,4}\n){1,4}") {
            if let Ok(trace) = parse(&text) {
                let start = trace.after_latency(Duration::from_secs(3));
                prop_assert!(trace.after_transfer(start, 1e6) >= start);
                prop_assert!(trace.bits_between(Duration::ZERO, trace.period() * 2) > 0.0);
            }
        }
    }
}
