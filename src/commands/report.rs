use std::path::PathBuf;

use riffle_lab::Comparison;

use crate::exit::{Failure, Outcome};
use crate::flags::ResultFlags;

#[derive(clap::Args)]
#[command(
    after_help = "Shards of one workload or study are merged; other runs are shown side by side.\n\nExample:\n  \
    riffle report results/shard-* --out merged"
)]
pub(crate) struct Args {
    /// Folders that --out wrote, or a folder of such folders
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    #[command(flatten)]
    results: ResultFlags,
}

pub(crate) fn run(Args { folders, results }: Args) -> Outcome {
    if let Some(comparison) = Comparison::merge(&folders, results.out.as_deref()).map_err(Failure::bad_input)? {
        let breaches = results.breaches(&comparison.summary, &[]);
        return super::lab::conclude(&comparison, results.json, results.out.as_deref(), &breaches);
    }
    let merged = riffle_lab::report::merge(&folders, results.out.as_deref()).map_err(Failure::bad_input)?;
    results.conclude(&merged.summary, &merged.viewings)?;
    let lacks_shards = merged.summary.runs.iter().any(|run| !run.missing_shards.is_empty());
    Failure::any_of(
        lacks_shards.then(|| Failure::failed("shards are missing, so these figures are of a part of the workload")),
    )
}
