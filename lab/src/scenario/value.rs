//! The kinds of value that a scenario's keys take.

use std::time::Duration;

use riffle_dash::units::parse_duration;
use riffle_dash::{Bitrate, ByteSize};
use riffle_placement::steady::Lever;
use riffle_placement::{Eviction, Shares};
use serde::de::value::Error;
use serde::de::{Deserializer, Error as _, IntoDeserializer, Visitor};

pub(super) trait Value: Sized {
    fn read(text: &str) -> Result<Self, String>;

    /// As a user would write it, for the values that have a range.
    fn show(&self) -> String {
        String::new()
    }
}

impl Value for String {
    fn read(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Value for bool {
    fn read(text: &str) -> Result<Self, String> {
        text.to_lowercase().parse().map_err(|_| format!("{text:?} is not true or false"))
    }
}

impl Value for u64 {
    fn read(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| format!("{text:?} is not a whole number of 0 or more"))
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

/// `20%` is 0.2.
impl Value for f64 {
    fn read(text: &str) -> Result<Self, String> {
        let (digits, whole) = text.strip_suffix('%').map_or((text, 1.0), |digits| (digits.trim(), 100.0));
        let number = digits.parse().ok().filter(|number: &f64| number.is_finite());
        number.map(|number| number / whole).ok_or_else(|| format!("{text:?} is not a number such as 0.2"))
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl Value for Duration {
    fn read(text: &str) -> Result<Self, String> {
        parse_duration(text).map_err(|error| error.to_string())
    }

    fn show(&self) -> String {
        if self.as_secs() >= 86_400 { format!("{}d", self.as_secs() / 86_400) } else { format!("{self:?}") }
    }
}

/// Implements `Value` by `FromStr`. A type that has ranges also names the function that shows it.
macro_rules! parsed {
    ($($kind:ty $(=> $show:path)?),*) => {$(
        impl Value for $kind {
            fn read(text: &str) -> Result<Self, String> {
                text.parse::<Self>().map_err(|error| error.to_string())
            }

            $(fn show(&self) -> String {
                $show(self)
            })?
        }
    )*};
}

parsed!(Bitrate => ToString::to_string, ByteSize => ToString::to_string, Lever, Eviction, Shares);

/// A key's value for serde, which takes numbers and flags in the spellings of [`Value`] and anything else as text.
#[derive(Clone)]
pub(super) struct Text(pub(super) String);

impl<'de> Deserializer<'de> for Text {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_string(self.0)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(Value::read(&self.0).map_err(Error::custom)?)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_u64(visitor)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u64(Value::read(&self.0).map_err(Error::custom)?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(Value::read(&self.0).map_err(Error::custom)?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 f32 char str string bytes byte_buf unit unit_struct newtype_struct seq tuple tuple_struct
        map struct enum identifier ignored_any
    }
}

impl IntoDeserializer<'_> for Text {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
