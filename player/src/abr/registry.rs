//! Rules by name, with settings and weights: `festive@3,bola:buffer=30s:abandon=false`.

use std::str::FromStr;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use super::Rule;
use super::bba::Bba;
use super::bola::{Bola, Variant};
use super::dynamic::Dynamic;
use super::festive::Festive;
use super::fixed::Fixed;
use super::mpc::Mpc;
use super::settings::Settings;
use super::squad::Squad;
use super::vlc::Vlc;

type Build = fn(&mut Settings<'_>) -> Result<Box<dyn Rule>, String>;

const RULES: &[(&str, Build)] = &[
    ("festive", |settings| Ok(Box::new(Festive::new(settings)?))),
    ("bola", |settings| Ok(Box::new(Bola::new(Variant::Oscillation, settings)?))),
    ("bola-o", |settings| Ok(Box::new(Bola::new(Variant::Oscillation, settings)?))),
    ("bola-u", |settings| Ok(Box::new(Bola::new(Variant::Utility, settings)?))),
    ("squad", |settings| Ok(Box::new(Squad::new(settings)?))),
    ("vlc", |settings| Ok(Box::new(Vlc::new(settings)?))),
    ("bba", |settings| Ok(Box::new(Bba::new(settings)?))),
    ("mpc", |settings| Ok(Box::new(Mpc::new(settings)?))),
    ("dynamic", |settings| Ok(Box::new(Dynamic::new(settings)?))),
    ("fixed", |settings| Ok(Box::new(Fixed::new(settings)?))),
];
const MAX_RULES: usize = 64;

static ADDED: RwLock<Vec<(&str, Maker)>> = RwLock::new(Vec::new());

#[derive(Clone, Copy, Debug)]
enum Maker {
    BuiltIn(Build),
    Added(fn() -> Box<dyn Rule>),
}

/// A rule with settings that have been checked.
#[derive(Clone, Debug)]
pub struct RuleSpec {
    label: String,
    maker: Maker,
    settings: Vec<(String, String)>,
}

/// Rules, each with its share of the players.
#[derive(Clone, Debug)]
pub struct Mix(Vec<(RuleSpec, f64)>);

/// Why a rule or a mix was refused.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct RuleError(String);

impl Maker {
    fn all() -> Vec<(&'static str, Self)> {
        let built_in = RULES.iter().map(|(name, build)| (*name, Self::BuiltIn(*build)));
        built_in.chain(ADDED.read().unwrap_or_else(PoisonError::into_inner).iter().copied()).collect()
    }

    fn make(self, settings: &mut Settings<'_>) -> Result<Box<dyn Rule>, String> {
        match self {
            Self::BuiltIn(build) => build(settings),
            Self::Added(make) => Ok(make()),
        }
    }
}

impl RuleSpec {
    /// Makes a rule, which takes no settings, known by `name` to this process's swarms and scenarios.
    pub fn add(name: &'static str, make: fn() -> Box<dyn Rule>) -> Result<Self, RuleError> {
        if name.parse::<Self>().is_ok() || name.contains([':', ',', '@', '+']) {
            return Err(RuleError(format!("the name {name:?} is taken, or holds one of : , @ +")));
        }
        ADDED.write().unwrap_or_else(PoisonError::into_inner).push((name, Maker::Added(make)));
        name.parse()
    }

    /// The name and settings, as results show them.
    pub fn label(&self) -> &str {
        &self.label
    }

    /// The rule's name and settings, which together decide how it behaves.
    pub(crate) fn settings(&self) -> (&str, &[(String, String)]) {
        (&self.label, &self.settings)
    }

    /// A new instance, for one viewing.
    pub fn build(&self) -> Box<dyn Rule> {
        self.maker.make(&mut Settings::new(&self.settings)).expect("the settings were checked")
    }

    /// Validates the settings, and returns the keys that the rule knows.
    fn check(&self) -> Result<Vec<&'static str>, RuleError> {
        let mut settings = Settings::new(&self.settings);
        self.maker.make(&mut settings).map_err(|cause| RuleError(format!("{}: {cause}", self.label)))?;
        Ok(settings.known)
    }
}

impl FromStr for RuleSpec {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        let mut parts = text.split(':').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let all = Maker::all();
        let Some(&(name, maker)) = all.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) else {
            let names: Vec<_> = all.iter().map(|(name, _)| *name).collect();
            return Err(RuleError(format!("unknown ABR rule {name:?}; choose from {}", names.join(", "))));
        };
        let mut spec = Self { label: name.to_owned(), maker, settings: Vec::new() };
        for part in parts {
            let (key, value) =
                part.split_once('=').ok_or_else(|| RuleError(format!("{name}: {part:?} is not key=value")))?;
            spec.label += &format!(":{part}");
            spec.settings.push((key.trim().to_ascii_lowercase(), value.trim().to_owned()));
        }
        let known = spec.check()?;
        match spec.settings.iter().find(|(key, _)| !known.contains(&key.as_str())) {
            Some(_) if known.is_empty() => Err(RuleError(format!("{name} has no settings"))),
            Some((key, _)) => Err(RuleError(format!("{name} has no setting {key:?}; it has {}", known.join(", ")))),
            None => Ok(spec),
        }
    }
}

impl Mix {
    /// Each rule, with its weight.
    pub fn rules(&self) -> &[(RuleSpec, f64)] {
        &self.0
    }

    /// Sets the buffer size, and turns abandonment off, in every rule that does not say otherwise itself.
    pub fn with_defaults(mut self, buffer: Option<Duration>, no_abandon: bool) -> Result<Self, RuleError> {
        for (spec, _) in &mut self.0 {
            spec.settings.extend(buffer.map(|size| ("buffer".to_owned(), format!("{}s", size.as_secs_f64()))));
            spec.settings.extend(no_abandon.then(|| ("abandon".to_owned(), "false".to_owned())));
            spec.check()?;
        }
        Ok(self)
    }

    /// The rule at a point from 0 to 1, where each takes a stretch as long as its share.
    pub fn at(&self, point: f64) -> &RuleSpec {
        let mut left = point * self.0.iter().map(|(_, weight)| weight).sum::<f64>();
        let chosen = self.0.iter().find(|(_, weight)| {
            left -= weight;
            left < 0.0
        });
        &chosen.unwrap_or(&self.0[0]).0
    }
}

impl FromStr for Mix {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        let weighted = |item: &str| {
            let (rule, weight) = item.rsplit_once('@').unwrap_or((item, "1"));
            let valid = weight.trim().trim_end_matches('%').parse().ok().filter(|weight| (1e-9..=1e9).contains(weight));
            Ok((
                rule.parse()?,
                valid.ok_or_else(|| RuleError(format!("the weight {weight:?} is not a number above 0")))?,
            ))
        };
        let rules = text.split(',').map(weighted).collect::<Result<Vec<_>, _>>()?;
        if rules.len() > MAX_RULES {
            return Err(RuleError(format!("there are more rules than the limit of {MAX_RULES}")));
        }
        Ok(Self(rules))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mix_divides_by_weight() {
        let mix: Mix = "FESTIVE@3, bola:buffer=30s".parse().unwrap();
        assert_eq!([0.0, 0.74, 0.76].map(|point| mix.at(point).label()), ["festive", "festive", "bola:buffer=30s"]);
    }

    #[test]
    fn mistakes_are_explained() {
        let cases = [
            ("bolo", "choose from festive, bola"),
            ("bola:bufer=3s", "no setting \"bufer\"; it has buffer"),
            ("bola:gamma=-1", "gamma must be a number from"),
            ("bola:abandon", "is not key=value"),
            ("bola@0", "not a number above 0"),
            ("", "unknown ABR rule"),
        ];
        for (text, expected) in cases {
            assert!(text.parse::<Mix>().unwrap_err().to_string().contains(expected), "{text}");
        }
    }
}
