//! The same requests give the same figures, however they are written and stored.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use riffle_analyze::{Format, Summary};

use crate::{figures, options, try_analyze};

/// The second, the object and its size.
type Request = (u64, u64, u64);

const NGINX: &str = r#"10.0.0.1 - - [31/Mar/2024:14:00:<ss> +0200] "GET <url> HTTP/1.1" 200 <bytes> "-" "VLC/3.0""#;
const CSV: (&str, &str) = ("time,url,bytes", "17118864<ss>,<url>,<bytes>");
/// The format, the header and a line.
const FORMS: [(Format, &str, &str); 21] = [
    (Format::Nginx, "", NGINX),
    (Format::Nginx, "", r#"::1 - ann [31/Mar/2024:12:00:<ss> +0000] "GET <url> HTTP/2.0" 200 <bytes>"#),
    (
        Format::Nginx,
        "",
        r#"a.example:443 ::1 - - [31/Mar/2024:12:00:<ss> +0000] "GET <url>" 200 <bytes> "-" "a \"b\" [c]" "-" rt=0.1 HIT"#,
    ),
    (
        Format::Nginx,
        "",
        r#"Mar 31 12:00:00 edge nginx[7]: ::1 - - [2024-03-31T12:00:<ss>+00:00] "GET <url> HTTP/1.1" 200 <bytes> "-" "-""#,
    ),
    (
        Format::Varnish,
        "",
        r#"::1 - - [31/Mar/2024:12:00:<ss> +0000] "GET http://a.example<url> HTTP/1.1" 200 <bytes> "-" "-""#,
    ),
    (
        Format::Riffle,
        "",
        r#"{"time":"2024-03-31T12:00:<ss>.250Z","client":"::1","protocol":"HTTP/1.1","method":"GET","url":"<url>","range":null,"cmcd":"br=300,ot=v","status":200,"cache":"miss","class":"250k-500k","bytes":<bytes>,"seconds":0.5}"#,
    ),
    (
        Format::CloudFront,
        "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes cs-method cs-uri-stem sc-status cs-uri-query sc-content-len",
        "2024-03-31\t12:00:<ss>\tLAX1\t<bytes + header>\tGET\t<url>\t200\t-\t<bytes>",
    ),
    (
        Format::CloudFront,
        "",
        "2024-03-31\t12:00:<ss>\tLAX1\t<bytes>\t::1\tGET\td1.cloudfront.net\t<url>\t200\t-\tA%20\"B\t-\t-\tHit",
    ),
    (
        Format::CloudFront,
        "",
        r#"{"date":"2024-03-31","time":"12:00:<ss>","sc-bytes":"<bytes>","cs(Host)":"d1.cloudfront.net","cs-uri-stem":"<url>","sc-status":"200","cs-uri-query":"-","sc-content-len":"-"}"#,
    ),
    (
        Format::Json,
        "",
        r#"{"time_local":"31/Mar/2024:12:00:<ss> +0000","request":"GET <url> HTTP/1.1","status":"200","bytes_sent":"<bytes + header>","body_bytes_sent":"<bytes>","request_time":"0.003"}"#,
    ),
    (
        Format::Json,
        "",
        r#"{"msec":17118864<ss>.125,"uri":"/rewritten","request_uri":"<url>","body_bytes_sent":<bytes>}"#,
    ),
    (
        Format::Json,
        "",
        r#"{"ClientIP":"::1","ClientRequestMethod":"GET","ClientRequestURI":"<url>","EdgeResponseBytes":<bytes>,"EdgeResponseStatus":200,"EdgeStartTimestamp":17118864<ss>000000000}"#,
    ),
    (
        Format::Json,
        "",
        r#"<134>2024-03-31T12:00:00Z cache-lhr1 logs[9]: {"timestamp":"2024-03-31T12:00:<ss>+0000","url":"<url>","request_method":"GET","response_status":200,"response_body_size":<bytes>,"fastly_is_edge":true}"#,
    ),
    (
        Format::Json,
        "",
        r#"{"ts":17118864<ss>.5,"request":{"method":"GET","uri":"<url>","headers":{"User-Agent":["a","b"]}},"bytes_read":0,"size":<bytes>,"status":200,"resp_headers":{"Date":["Sun, 31 Mar 2024 00:00:00 GMT"]}}"#,
    ),
    (
        Format::Json,
        "[",
        r#"  {"@timestamp": 17118864<ss>000, "url": {"path": "<url>"}, "http": {"response": {"body": {"bytes": <bytes>.0}}}},"#,
    ),
    (Format::Csv, CSV.0, CSV.1),
    (Format::Csv, "Size;Note;Path;Time Stamp;", "<bytes>;\"a;\"\"b\"\"\";<url>;<ss>,5;"),
    (Format::Csv, "# timestamp\trequest_uri\tbytes\treferrer", "2024-03-31 12:00:<ss>\t<url>\t<bytes>"),
    (Format::Csv, "\"time_ms\", \"url\", \"bytes\"", "\"<ss>\", \"<url>\", \"<bytes>\""),
    (Format::Csv, "time url bytes", "<ss>  <url>  <bytes>"),
    (Format::Csv, "run,time_s,number,bytes,download_s,url", "0,90,1,<bytes>,<60 - ss>,<url>"),
];

fn written(header: &str, line: &str, requests: &[Request]) -> String {
    let fill = |&(second, object, size): &Request| {
        let values = [
            ("<ss>", format!("{second:02}")),
            ("<60 - ss>", (60 - second).to_string()),
            ("<url>", format!("/film/{object}.m4s")),
            ("<bytes>", size.to_string()),
            ("<bytes + header>", (size + 300 + second).to_string()),
        ];
        values.iter().fold(line.to_owned(), |line, (name, value)| line.replace(name, value)) + "\n"
    };
    format!("{header}\n{}", requests.iter().map(fill).collect::<String>())
}

fn requests(objects: &[u64]) -> Vec<Request> {
    (0..).zip(objects).map(|(second, object)| (second, *object, 1000 + 100 * object)).collect()
}

/// The figures of a plain LRU of 5,000 bytes.
fn expected(requests: &[Request]) -> (u64, u64, u64) {
    let mut held: Vec<(u64, u64)> = Vec::new();
    let mut figures = (requests.len() as u64, 0, 0);
    for &(_, object, size) in requests {
        if held.contains(&(object, size)) {
            figures.1 += 1
        } else {
            figures.2 += size
        }
        held.retain(|(other, _)| *other != object);
        held.push((object, size));
        while held.iter().map(|(_, size)| size).sum::<u64>() > 5000 {
            held.remove(0);
        }
    }
    figures
}

fn read(logs: &[impl AsRef<[u8]>]) -> Summary {
    try_analyze(logs, &options("lru", "5000")).unwrap()
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn every_format_gives_the_same_figures(objects in prop::collection::vec(0..8u64, 1..60)) {
        let requests = requests(&objects);
        for (format, header, line) in FORMS {
            let log = [written(header, line, &requests)];
            let mut forced = options("lru", "5000");
            forced.format = Some(format);
            for summary in [read(&log), try_analyze(&log, &forced).unwrap()] {
                prop_assert_eq!((summary.logs[0].format, summary.traffic.bad_lines), (Some(format), 0), "{}", line);
                prop_assert_eq!(figures(&summary), expected(&requests), "{}", line);
            }
        }
    }

    #[test]
    fn neither_the_order_of_lines_nor_their_division_into_files_matters(
        (objects, order) in (prop::collection::vec(0..8u64, 50), Just((0..50).collect::<Vec<usize>>()).prop_shuffle())
    ) {
        let requests = requests(&objects);
        let shuffled: Vec<_> = order.iter().map(|place| requests[*place]).collect();
        let logs = [written("", NGINX, &shuffled[..20]), written("", FORMS[4].2, &shuffled[20..40]), written(CSV.0, CSV.1, &shuffled[40..])];
        prop_assert_eq!(figures(&read(&logs)), expected(&requests));
    }

    #[test]
    fn a_damaged_line_costs_only_itself(place in 0..200usize, noise in "[^\r\n]{0,9}|[\"\\\\\\[\\]{},\t ]{1,4}") {
        for (_, header, line) in FORMS {
            let good = written(header, line, &requests(&[1, 2]));
            let last = good.lines().last().unwrap();
            let (start, end) = last.split_at(place % last.len());
            let summary = read(&[format!("{good}{start}{noise}{end}\n{start}\n{last}")]);
            prop_assert!((3..=5).contains(&summary.traffic.requests), "{}", line);
        }
    }
}

#[test]
fn a_log_reads_alike_however_it_was_saved() {
    let requests = requests(&[1, 2, 1, 7, 6, 5, 1, 5]);
    for text in [written("", NGINX, &requests), written(CSV.0, CSV.1, &requests)] {
        let (first, second) = text.as_bytes().split_at(100);
        let saved = [
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            text.replace('\n', "\n \n,,\n").into_bytes(),
            format!("\u{feff}{}", text.trim_end()).into_bytes(),
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            gzipped(&text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>()),
            [gzipped(first), gzipped(second)].concat(),
        ];
        for (place, bytes) in saved.into_iter().enumerate() {
            let summary = read(&[bytes]);
            assert_eq!((figures(&summary), summary.traffic.bad_lines), (expected(&requests), 0), "{place}");
        }
    }
}

#[test]
fn json_need_not_have_a_line_for_each_object() {
    let object = |time| serde_json::json!({"time": time, "url": "/a\"},{\\", "sent": {"bytes": 5}});
    let array = serde_json::json!([object(1), object(2)]);
    for text in [array.to_string(), format!("{array:#}\n"), format!("{:#}\r\n{:#}", object(1), object(2))] {
        let summary = read(&[&text]);
        assert_eq!((figures(&summary), summary.traffic.bad_lines), ((2, 1, 5), 0), "{text}");
    }
}

#[test]
fn rotated_logs_that_share_a_second_keep_their_order() {
    let requests = [(0, 1, 3000), (1, 1, 3000), (1, 2, 3000), (2, 2, 3000)];
    let [old, new] = [&requests[..2], &requests[2..]].map(|part| written("", NGINX, part));
    assert_eq!(figures(&read(&[new, old])), (4, 2, 6000));
}

#[test]
fn bad_lines_are_counted_and_the_first_are_explained() {
    let long = "x".repeat(300_000);
    let log = format!("time,url,bytes\r\n1,/a,5\r\n{long}\n2,/a\nnoon,/a,5\n3,/a,-5\n4,/a,1,000\n5,/a,1.000\n0,/a,5");
    let summary = read(&[log]);
    assert_eq!((figures(&summary), summary.traffic.bad_lines, summary.traffic.out_of_order), ((2, 1, 5), 6, 1));
    let expected = [(3, "64KiB"), (4, "this line has 2"), (5, "\"noon\" is not a time"), (6, "\"-5\""), (7, "has 4")];
    assert_eq!(summary.first_bad_lines().count(), expected.len());
    for ((_, bad), (line, cause)) in summary.first_bad_lines().zip(expected) {
        assert!(bad.line == line && bad.cause.contains(cause), "{bad:?}");
    }
}

#[test]
fn an_archive_that_was_cut_short_is_good_up_to_there() {
    let whole = gzipped(written("", NGINX, &requests(&[1, 2, 1])).as_bytes());
    let summary = read(&[[&whole[..], &whole[..15]].concat()]);
    assert_eq!((summary.traffic.requests, summary.traffic.bad_lines), (3, 1));
}

#[test]
fn logs_without_a_request_are_refused_with_the_cause() {
    let cases: [(&[u8], &str); 6] = [
        (b"", "no request"),
        (b"time,url,bytes\n", "no request"),
        (b"Dear diary\n", "line 1: this is not"),
        (b"Export of May\ntime,url,octets\n1,/a,5\n", "--field bytes=NAME"),
        (b"{\"time\":1,\"where\":\"/a\",\"bytes\":5}", "--field url=NAME"),
        (b"\x28\xb5\x2f\xfd....", "zstd"),
    ];
    for (log, cause) in cases {
        let error = try_analyze(&[log], &options("lru", "1")).unwrap_err().to_string();
        assert!(error.contains("0.log: ") && error.contains(cause), "{error}");
    }
    assert_eq!(read(&["", "time,url,bytes\n1,/a,5"]).traffic.requests, 1);
}

#[test]
fn a_named_field_takes_the_place_of_the_usual_names() {
    let mut options = options("lru", "1MB");
    options.fields = ["bytes=Out.Octets", "time=when"].map(|field| field.parse().unwrap()).into();
    let logs =
        ["when,url,bytes,out octets\n1,/a,1,500", r#"{"when":2,"time":"x","url":"/a","size":1,"out":{"octets":500}}"#];
    assert_eq!(figures(&try_analyze(&logs, &options).unwrap()), (2, 1, 500));
}
