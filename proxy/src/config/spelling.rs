//! How values are written in the file, for `#[serde(with = "spelling")]`. What is written reads back as the same value.

use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;
use riffle_dash::{Bitrate, ByteSize};
use riffle_net::settings;
use riffle_placement::layered::Sharing;
use riffle_placement::solver::Solver;
use riffle_placement::steady::Lever;
use riffle_placement::{Eviction, PolicyKind, Shares};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use url::Url;

pub(super) trait Spelled: Sized {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error>;

    fn written(&self) -> impl Serialize;
}

pub(super) fn deserialize<'de, D: Deserializer<'de>, T: Spelled>(deserializer: D) -> Result<T, D::Error> {
    T::read(deserializer)
}

pub(super) fn serialize<S: Serializer>(value: &impl Spelled, serializer: S) -> Result<S::Ok, S::Error> {
    value.written().serialize(serializer)
}

/// Each line has a type, the function that reads it, and what is written for a value of it.
macro_rules! spelled {
    ($($kind:ty: $read:path, |$value:ident| $written:expr;)*) => {$(
        impl Spelled for $kind {
            fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $read(deserializer)
            }

            fn written(&self) -> impl Serialize {
                let $value = self;
                $written
            }
        }
    )*};
}

spelled! {
    bool: Deserialize::deserialize, |flag| flag;
    u32: Deserialize::deserialize, |number| number;
    f64: Deserialize::deserialize, |number| number;
    ByteSize: Deserialize::deserialize, |size| size.0;
    Bitrate: settings::one, |rate| rate.0;
    Duration: settings::one, |time| format!("{}s", time.as_secs_f64());
    SocketAddr: settings::one, |address| address;
    Url: settings::one, |url| url.as_str();
    PolicyKind: settings::parsed, |policy| policy.name();
    Eviction: settings::parsed, |eviction| eviction.name();
    Shares: settings::parsed, |shares| shares.to_string();
    Sharing: settings::parsed, |sharing| sharing.to_string();
    Solver: settings::parsed, |solver| format!("{solver:?}").to_lowercase();
    Vec<Url>: settings::many, |urls| urls.iter().map(Url::as_str).collect::<Vec<_>>();
    Vec<IpNet>: settings::many, |networks| networks.iter().map(IpNet::to_string).collect::<Vec<_>>();
    Vec<Lever>: settings::many_parsed, |levers| levers.iter().copied().map(Lever::name).collect::<Vec<_>>();
}

/// TOML has no null: `None` is a key that is left out.
impl<T: Spelled> Spelled for Option<T> {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::read(deserializer).map(Some)
    }

    fn written(&self) -> impl Serialize {
        self.as_ref().map(T::written)
    }
}
