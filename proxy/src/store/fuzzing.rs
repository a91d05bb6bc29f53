//! The fuzzer's way into the disk format.

use std::time::SystemTime;

use http::HeaderMap;

use super::format;
use super::interface::Store;
use crate::config;
use crate::rules::{Directives, Trouble, born, may_store};

/// Reads `bytes` as an object file, and as the record of one whose checksum is right, and uses what they say.
pub fn fuzz_object_file(bytes: &[u8]) {
    let defaults = config::Cache::default();
    for file in [bytes, &format::framed(bytes)] {
        let Some((key, head)) = format::read_record(file).ok().and_then(|record| record.into_entry(&defaults)) else {
            continue;
        };
        let (now, asked) = (SystemTime::now(), Directives::of_request(&head.headers));
        head.freshness.judge(&asked, now);
        head.freshness.may_stand_in(Trouble::ServerError, &asked, now);
        let _ = (born(&head.headers, now, now), may_store(&HeaderMap::new(), &head, false, now), key.without_query());
        Store::footprint(&key, &head, 0);
        assert!(head.slice.is_none_or(|slice| slice.range.first() < slice.end()));

        let mut written = Vec::new();
        format::write(&mut written, 0, &key, &head, &[]).unwrap();
        let (same_key, same) = format::read_record(&written[..]).unwrap().into_entry(&defaults).unwrap();
        assert!(same_key == key && (same.headers, same.variant, same.role) == (head.headers, head.variant, head.role));
    }
}
