//! A JSON object on a line, with its fields at any depth.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::fields::{Column, Names, Record};

/// Members that lie deeper are skipped.
const MAX_DEPTH: usize = 4;
/// Further members are looked up anew on every line.
const MAX_REMEMBERED: usize = 256;
/// A longer name is no field's, and is cut so that deep paths stay short.
const MAX_NAME: usize = 64;

/// Lines mostly have the same members in the same order, so the meaning of each is kept in that order.
#[derive(Default)]
pub(super) struct Json {
    members: Vec<Member>,
    /// The place in `members` at which the search for the next name starts.
    place: usize,
    /// Whether the line has a member that only CloudFront writes.
    pub(super) is_cloudfront: bool,
}

struct Member {
    /// The place of the member whose object it is in.
    parent: Option<usize>,
    name: String,
    /// The names from the outermost member to this one, joined by dots.
    path: String,
    column: Option<Column>,
}

/// Reads one value into the record.
struct Value<'a> {
    json: &'a mut Json,
    names: &'a Names,
    record: &'a mut Record,
    /// The place of the value's member; `None` for the line itself.
    member: Option<usize>,
    depth: usize,
}

/// Reads the name of a member, and gives its place.
struct Name<'a> {
    json: &'a mut Json,
    names: &'a Names,
    parent: Option<usize>,
}

impl Json {
    pub(super) fn read(&mut self, line: &str, names: &Names, record: &mut Record) -> Result<(), String> {
        self.members.truncate(MAX_REMEMBERED);
        (self.place, self.is_cloudfront) = (0, false);
        let mut reader = serde_json::Deserializer::from_str(line);
        let read = Value { json: self, names, record, member: None, depth: 0 }.deserialize(&mut reader);
        read.and_then(|()| reader.end()).map_err(|error| {
            let cause = error.to_string();
            format!("bad JSON at column {}: {}", error.column(), cause.split(" at line ").next().unwrap_or_default())
        })
    }
}

impl Value<'_> {
    fn column(&self) -> Option<Column> {
        self.json.members[self.member?].column
    }
}

impl<'de> DeserializeSeed<'de> for Value<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        if self.depth > MAX_DEPTH {
            reader.deserialize_ignored_any(IgnoredAny).map(drop)
        } else {
            reader.deserialize_any(self)
        }
    }
}

impl<'de> Visitor<'de> for Value<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<(), E> {
        if let Some(column) = self.column() {
            self.record.offer(column, text);
        }
        Ok(())
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<(), E> {
        self.visit_str(itoa::Buffer::new().format(number))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<(), E> {
        self.visit_str(itoa::Buffer::new().format(number))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<(), E> {
        if self.column().is_some() { self.visit_str(&number.to_string()) } else { Ok(()) }
    }

    fn visit_bool<E: Error>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        self.visit_str("")
    }

    /// Caddy writes a header as a list of its values. The first counts.
    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if items.next_element_seed(Value { depth: self.depth + 1, ..self })?.is_some() {
            while items.next_element::<IgnoredAny>()?.is_some() {}
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let Self { json, names, record, member, depth } = self;
        while let Some(place) = members.next_key_seed(Name { json, names, parent: member })? {
            members.next_value_seed(Value { json, names, record, member: Some(place), depth: depth + 1 })?;
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Name<'_> {
    type Value = usize;

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<usize, D::Error> {
        reader.deserialize_str(self)
    }
}

impl Visitor<'_> for Name<'_> {
    type Value = usize;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<usize, E> {
        let Self { json, names, parent } = self;
        let name = &name[..name.floor_char_boundary(MAX_NAME)];
        json.is_cloudfront |= name == "cs-uri-stem";
        let remembered = json.members.len().min(MAX_REMEMBERED);
        let start = json.place.min(remembered);
        let is_same = |place: &usize| json.members[*place].parent == parent && json.members[*place].name == name;
        let place = (start..remembered).chain(0..start).find(is_same).unwrap_or_else(|| {
            let path = parent.map_or_else(|| name.to_owned(), |parent| format!("{}.{name}", json.members[parent].path));
            json.members.push(Member { parent, name: name.to_owned(), column: names.find(&path), path });
            json.members.len() - 1
        });
        json.place = place + 1;
        Ok(place)
    }
}
