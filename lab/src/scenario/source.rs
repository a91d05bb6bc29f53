//! The text of a scenario: a file, or one that is built in.

use std::path::{Path, PathBuf};

use riffle_dash::ByteSize;
use serde::{Deserialize, Serialize};

use super::error::ScenarioError;
use super::spelling::nearest;

const MAX_FILE: ByteSize = ByteSize::mib(1);

macro_rules! built_in {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*] };
}

const BUILT_IN: &[(&str, &str)] = built_in!(
    "demo",
    "ripple-16",
    "ripple-42",
    "streamcache-20",
    "dacplace-20",
    "predictive-16",
    "transcode-16",
    "layered-3",
    "sabr-4",
    "edge",
    "isp"
);

/// A scenario as it is written.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Source {
    /// The built-in name, or the file's path.
    pub name: String,
    /// The scenario's TOML text, comments included.
    pub text: String,
}

impl Source {
    /// A scenario that is in no file. Paths in it are taken from the folder that `name` would be in.
    pub fn new(name: &str, text: &str) -> Self {
        Self { name: name.to_owned(), text: text.to_owned() }
    }

    /// Every built-in scenario.
    pub fn built_in() -> impl Iterator<Item = Self> {
        BUILT_IN.iter().map(|(name, text)| Self::new(name, text))
    }

    /// The file with this path, or else the built-in scenario of this name.
    pub fn open(name: &str) -> Result<Self, ScenarioError> {
        let path = Path::new(name);
        let built_in = Self::built_in().find(|source| source.name.eq_ignore_ascii_case(name));
        if let Some(source) = built_in.filter(|_| !path.is_file()) {
            return Ok(source);
        }
        if !path.exists() && path.extension().is_none() {
            let names = || BUILT_IN.iter().map(|(name, _)| *name);
            return Err(ScenarioError::new(format_args!(
                "{name:?} is neither a file nor a built-in scenario; did you mean {}? Built in are {}",
                nearest(name, names()),
                names().collect::<Vec<_>>().join(", ")
            )));
        }
        match riffle_net::file::read_text(path, MAX_FILE).map_err(ScenarioError::new)? {
            text if text.trim().is_empty() => Err(ScenarioError::new(format_args!("{name}: the file is empty"))),
            text => Ok(Self::new(name, &text)),
        }
    }

    /// Its opening comment, as one line.
    pub fn description(&self) -> String {
        let lines = self.text.lines().map_while(|line| line.strip_prefix('#')).map(str::trim);
        lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join(" ")
    }

    pub(super) fn resolve(&self, path: &str) -> PathBuf {
        Path::new(&self.name).with_file_name("").join(path)
    }
}
