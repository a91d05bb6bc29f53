//! One process's part of a workload.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_SHARDS: u32 = 100_000;

/// Part `I` of `N`: the players whose number leaves `I` when divided by `N`. `N/N` is the same part as `0/N`, so shards
/// can be counted from 0 or from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Shard {
    index: u32,
    count: u32,
}

impl Shard {
    /// The part that a scheduler's variables give this process, read with `variable`.
    ///
    /// Slurm's job arrays give the index and the count. Kubernetes' indexed jobs give only the index, so
    /// `RIFFLE_SHARDS` has to give the count.
    pub fn from_scheduler(variable: impl Fn(&str) -> Option<String>) -> Result<Option<Self>, String> {
        let number = |name: &str| {
            let read = |text: String| {
                text.trim().parse::<u32>().map_err(|_| format!("{name} is {text:?}, not a whole number"))
            };
            variable(name).map(read).transpose()
        };
        let given_count = number("RIFFLE_SHARDS")?;
        let (index, count) = if let Some(task) = number("SLURM_ARRAY_TASK_ID")? {
            let step = number("SLURM_ARRAY_TASK_STEP")?.unwrap_or(1).max(1);
            let tasks = number("SLURM_ARRAY_TASK_COUNT")?;
            // Slurm gives a list such as 0,2,4,6 a step of 1, and does not say where in the list a task stands.
            if let (None, Some(tasks), Some(first), Some(last)) =
                (given_count, tasks, number("SLURM_ARRAY_TASK_MIN")?, number("SLURM_ARRAY_TASK_MAX")?)
                && last.saturating_sub(first) / step >= tasks
            {
                return Err(format!(
                    "the job array has {tasks} tasks from {first} to {last}, so its numbers have gaps: give --array a \
                     range, set RIFFLE_SHARDS, or give --shard"
                ));
            }
            (task / step, given_count.or(tasks))
        } else if let Some(index) = number("JOB_COMPLETION_INDEX")? {
            (index, given_count)
        } else {
            return Ok(None);
        };
        let count =
            count.ok_or("a scheduler gave this job an index but no count: set RIFFLE_SHARDS, or give --shard")?;
        // An array may start at any number; its tasks still leave every remainder once.
        Self::new(if index > count { index % count.max(1) } else { index }, count).map(Some)
    }

    /// Whether the player or the run with this number belongs to this shard.
    pub fn owns(self, number: u32) -> bool {
        number % self.count == self.remainder()
    }

    /// The warning for results that cover only this shard.
    pub fn warning(self) -> String {
        format!("this is shard {self} alone; riffle report merges the shards")
    }

    /// The number of parts.
    pub fn count(self) -> u32 {
        self.count
    }

    /// The shard's index, from 0.
    pub fn remainder(self) -> u32 {
        self.index % self.count
    }

    fn new(index: u32, count: u32) -> Result<Self, String> {
        if !(1..=MAX_SHARDS).contains(&count) || index > count {
            return Err(format!(
                "shard {index}/{count} does not exist: I is at most N, and N is from 1 to {MAX_SHARDS}"
            ));
        }
        Ok(Self { index, count })
    }
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers =
            text.split_once('/').and_then(|(index, count)| index.trim().parse().ok().zip(count.trim().parse().ok()));
        let (index, count) = numbers.ok_or_else(|| format!("{text:?} is not a shard such as 0/4"))?;
        Self::new(index, count)
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

impl TryFrom<String> for Shard {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Shard> for String {
    fn from(shard: Shard) -> Self {
        shard.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_schedulers() {
        let read = |variables: &str| {
            let value = |name: &str| {
                variables.split(' ').find_map(|pair| Some(pair.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
            };
            Shard::from_scheduler(value).map(|shard| shard.map(|shard| shard.to_string()).unwrap_or_default())
        };
        assert_eq!(read("").unwrap(), "");
        assert_eq!(read("SLURM_ARRAY_TASK_ID=4 SLURM_ARRAY_TASK_COUNT=4").unwrap(), "4/4");
        assert_eq!(read("SLURM_ARRAY_TASK_ID=70 SLURM_ARRAY_TASK_STEP=10 SLURM_ARRAY_TASK_COUNT=4").unwrap(), "3/4");
        assert_eq!(read("JOB_COMPLETION_INDEX=0 RIFFLE_SHARDS=2").unwrap(), "0/2");
        let array = "SLURM_ARRAY_TASK_ID=4 SLURM_ARRAY_TASK_COUNT=4 SLURM_ARRAY_TASK_MIN=0 SLURM_ARRAY_TASK_MAX=6";
        assert!(read(array).unwrap_err().contains("gaps"));
        assert_eq!(read(&format!("{array} SLURM_ARRAY_TASK_STEP=2")).unwrap(), "2/4");
        assert_eq!(read(&format!("{array} RIFFLE_SHARDS=8")).unwrap(), "4/8");
        assert!(read("JOB_COMPLETION_INDEX=0").unwrap_err().contains("RIFFLE_SHARDS"));
        assert!(["5/4", "0/0", "1", "a/b"].iter().all(|text| text.parse::<Shard>().is_err()));
    }
}
