//! The parts of `steady` that can be switched off.

use std::str::FromStr;

/// A part of `steady` that can be switched off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lever {
    /// Foreseeing a segment's rung from its last viewers and its title, so that runs of one rung come and go as a whole.
    Runs,
    /// Letting viewers climb to a rung that the caches lack, but would keep.
    Growth,
    /// Telling the proxies below what is held, and what the links above have to spare.
    Outlook,
    /// Pooling the counts of viewings along a chain.
    Audience,
    /// Slowing responses that would make a player climb too far.
    Pacing,
    /// Telling players the highest bitrate to ask for.
    Cmsd,
    /// Fetching a viewer's next segment while the links are idle.
    Prefetch,
    /// Valuing a segment by the viewers who are on their way to it, and not only by its popularity.
    Lookahead,
}

/// The levers that are on; by default, all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Levers {
    off: u8,
}

impl Lever {
    const ALL: [Self; 8] = [
        Self::Runs,
        Self::Growth,
        Self::Outlook,
        Self::Audience,
        Self::Pacing,
        Self::Cmsd,
        Self::Prefetch,
        Self::Lookahead,
    ];

    /// The lever's name in settings.
    pub fn name(self) -> &'static str {
        ["runs", "growth", "outlook", "audience", "pacing", "cmsd", "prefetch", "lookahead"][self as usize]
    }
}

impl FromStr for Lever {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let unknown = || format!("unknown lever {name:?}; choose from {}", Self::ALL.map(Self::name).join(", "));
        Self::ALL.into_iter().find(|lever| lever.name().eq_ignore_ascii_case(name.trim())).ok_or_else(unknown)
    }
}

impl Levers {
    /// Every lever but these.
    pub fn without(levers: &[Lever]) -> Self {
        Self { off: levers.iter().fold(0, |off, lever| off | 1 << *lever as u8) }
    }

    /// The levers that are switched off.
    pub fn off(self) -> impl Iterator<Item = Lever> {
        Lever::ALL.into_iter().filter(move |lever| !self.has(*lever))
    }

    pub(crate) fn has(self, lever: Lever) -> bool {
        self.off >> lever as u8 & 1 == 0
    }
}
