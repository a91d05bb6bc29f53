//! Version 1 of an object file: a fixed header, a JSON record, the body. `docs/formats.md` gives the layout.

use std::io::{self, Read, Write};
use std::time::SystemTime;

use http::{HeaderName, HeaderValue, StatusCode};
use riffle_dash::ByteRange;
use serde::{Deserialize, Serialize};

use crate::config;
use crate::model::{Head, Key, Notes, Role, Slice, Variant};

pub(super) const VERSION: u32 = 1;
const MAGIC: &[u8; 8] = b"RIFFLOBJ";
const MAX_RECORD: u32 = 8 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    /// The file's own number, so that one file cannot pass for another.
    pub(super) serial: u64,
    pub(super) body_size: u64,
    pub(super) body_crc32: u32,
    key: String,
    status: u16,
    /// Values are bytes, written as the code points 0 to 255.
    headers: Vec<(String, String)>,
    variant: Vec<(String, Option<String>)>,
    /// The first and last byte asked for, and the size of the resource.
    slice: Option<(u64, u64, u64)>,
    role: Role,
    born: SystemTime,
    #[serde(default, skip_serializing_if = "is_blank")]
    notes: Notes,
}

pub(super) fn write(mut file: impl Write, serial: u64, key: &Key, head: &Head, body: &[u8]) -> io::Result<()> {
    let record = serde_json::to_vec(&Record {
        serial,
        body_size: body.len() as u64,
        body_crc32: crc32fast::hash(body),
        key: key.to_string(),
        status: head.status.as_u16(),
        headers: head.headers.iter().map(|(name, value)| (name.to_string(), to_text(value.as_bytes()))).collect(),
        variant: head.variant.0.iter().map(|(name, value)| (name.to_string(), value.as_deref().map(to_text))).collect(),
        slice: head.slice.map(|slice| (slice.range.first(), slice.range.last(), slice.total)),
        role: head.role.clone(),
        born: head.freshness.born,
        notes: head.notes,
    })?;
    file.write_all(&framed(&record))?;
    file.write_all(body)
}

/// A record with the header before it.
pub(super) fn framed(record: &[u8]) -> Vec<u8> {
    let words = [VERSION, record.len() as u32, crc32fast::hash(record)].map(u32::to_le_bytes);
    [MAGIC, words.as_flattened(), record].concat()
}

/// Reads and checks everything before the body.
pub(super) fn read_record(mut file: impl Read) -> io::Result<Record> {
    let (mut magic, mut words) = ([0; 8], [[0; 4]; 3]);
    file.read_exact(&mut magic)?;
    file.read_exact(words.as_flattened_mut())?;
    let [version, length, crc32] = words.map(u32::from_le_bytes);
    if (&magic, version) != (MAGIC, VERSION) || length > MAX_RECORD {
        return Err(damaged("its header is not that of an object file"));
    }
    let mut record = vec![0; length as usize];
    file.read_exact(&mut record)?;
    if crc32fast::hash(&record) != crc32 {
        return Err(damaged("its record fails its checksum"));
    }
    serde_json::from_slice(&record).map_err(|_| damaged("its record is malformed"))
}

pub(super) fn damaged(how: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, how)
}

impl Record {
    pub(super) fn into_entry(self, defaults: &config::Cache) -> Option<(Key, Head)> {
        let header = |(name, value): &(String, String)| {
            Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(&to_bytes(value)).ok()?))
        };
        let varied =
            |(name, value): &(String, Option<String>)| Some((name.parse().ok()?, value.as_deref().map(to_bytes)));
        let headers = self.headers.iter().map(header).collect::<Option<_>>()?;
        let mut head = Head::new(StatusCode::from_u16(self.status).ok()?, headers, self.role, self.born, defaults);
        head.notes = self.notes;
        head.recheck_after(self.notes.recheck_after);
        head.variant = Variant(self.variant.iter().map(varied).collect::<Option<_>>()?);
        if let Some((first, last, total)) = self.slice {
            head.slice = Some(Slice { range: ByteRange::new(first, last).filter(|_| first < total)?, total });
        }
        Some((Key::from_stored(&self.key)?, head))
    }
}

fn is_blank(notes: &Notes) -> bool {
    *notes == Notes::default()
}

fn to_text(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn to_bytes(text: &str) -> Vec<u8> {
    text.chars().map(|c| c as u8).collect()
}
