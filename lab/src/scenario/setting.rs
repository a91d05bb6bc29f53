//! `--set KEY=VALUE[,VALUE...]`, and the points of the sweep that several of them span.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::error::ScenarioError;

const MAX_POINTS: usize = 1000;

/// One key, with the value that overrides the file's or the values to sweep.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setting {
    pub(crate) key: String,
    pub(crate) values: Vec<String>,
    /// The flag that gave the setting, for error messages.
    pub(super) flag: String,
}

impl Setting {
    /// The setting that a dedicated flag, such as `--policy`, makes for `key`.
    pub fn of_flag(flag: &str, key: &str, values: &str) -> Self {
        Self { key: canonical(key), values: split(values), flag: flag.to_owned() }
    }

    /// Every choice of one value for each setting. The last setting changes fastest.
    pub(crate) fn points(settings: &[Self]) -> Result<Vec<Vec<Self>>, ScenarioError> {
        let mut points = vec![Vec::new()];
        for (position, setting) in settings.iter().enumerate() {
            if let Some(twin) = settings[..position].iter().find(|other| other.key == setting.key) {
                let cause = "sets the same key; give several values to one flag, with commas";
                return Err(ScenarioError::new(format_args!("{}: {} {cause}", setting.flag, twin.flag)));
            }
            if points.len() * setting.values.len() > MAX_POINTS {
                return Err(ScenarioError::new(format_args!(
                    "the sweep has more points than the limit of {MAX_POINTS}"
                )));
            }
            let one = |value: &String| Self { values: vec![value.clone()], ..setting.clone() };
            let extended = |point: &Vec<Self>| {
                setting.values.iter().map(|value| [point.clone(), vec![one(value)]].concat()).collect::<Vec<_>>()
            };
            points = points.iter().flat_map(extended).collect();
        }
        Ok(points)
    }

    /// The first value, as the items of a list if it is written as one.
    pub(super) fn items(&self) -> Vec<String> {
        let value = &self.values[0];
        value.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).map_or_else(|| vec![value.clone()], split)
    }
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (key, values) = text.split_once('=').ok_or("write KEY=VALUE, as in cache.omega=0.1,0.2")?;
        Ok(Self::of_flag(&format!("--set {}", key.trim()), key, values))
    }
}

/// Letter case, and `-` for `_`, make no difference to a key.
pub(super) fn canonical(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

/// Splits at the commas that are outside brackets and quotes. A value that is given twice counts once.
fn split(text: &str) -> Vec<String> {
    let (mut depth, mut quoted, mut values) = (0, false, Vec::<String>::new());
    let is_separator = |c| {
        quoted ^= c == '"';
        depth += i32::from(c == '[') - i32::from(c == ']');
        c == ',' && depth == 0 && !quoted
    };
    for value in text.split(is_separator).map(|value| value.trim().trim_matches(['"', '\''])) {
        if !values.iter().take(MAX_POINTS).any(|known| known == value) {
            values.push(value.to_owned());
        }
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_sweep_unless_they_are_in_a_list() {
        let settings = ["A-b=1, 2,1", r#"c=[1M, 2M],"x,y""#].map(|text| text.parse::<Setting>().unwrap());
        let points = Setting::points(&settings).unwrap();
        let shown: Vec<_> =
            points.iter().map(|point| [point[0].items(), point[1].items()].concat().join(" ")).collect();
        assert_eq!(shown, ["1 1M 2M", "1 x,y", "2 1M 2M", "2 x,y"]);
        assert_eq!(settings[0].key, "a_b");
    }
}
