use std::path::PathBuf;

use riffle_lab::{Placement, Question, Setting, Source};

use crate::exit::{Failure, Outcome};
use crate::output;

#[derive(clap::Args)]
#[command(
    after_help = "The central planners get the demand of one simulated run under LFU, and the layered ones that \
    which the scenario expects.\n\nExamples:\n  \
    riffle plan ripple-16 --policy ripple-classic --set cache.omega=0.1 --export models\n  \
    riffle plan layered-3 --sizes sizes.csv --demand demand.csv --set cache.capacity=200GB"
)]
pub(crate) struct Args {
    /// A scenario: a TOML file, or a built-in name
    problem: String,
    /// Among ripple-classic, dascache and dacplace, or ic, lcc and femtocaching [default: the first three, or for
    /// layered video the others]
    #[arg(long, value_name = "A,B")]
    policy: Vec<String>,
    /// Override a key, as in plan.solver=highs or plan.f=0.5
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,
    /// Write each central planner's exact model into this folder, in the LP format
    #[arg(long, value_name = "DIR")]
    export: Option<PathBuf>,
    /// Print JSON, with the place of every segment or layer, instead of tables
    #[arg(long)]
    json: bool,
    /// Take the videos from this table of video,layer,bytes
    #[arg(long, value_name = "FILE", help_heading = LAYERED)]
    sizes: Option<PathBuf>,
    /// Take the demand from this table of operator,video,quality,requests
    #[arg(long, value_name = "FILE", help_heading = LAYERED)]
    demand: Option<PathBuf>,
    /// Judge the placement after this percentage of the videos, the most popular, have given way to new ones
    #[arg(long, value_parser = percentage, value_name = "PERCENT", help_heading = LAYERED)]
    aged: Option<f64>,
    /// Judge it after these routers' caches have failed
    #[arg(long, value_delimiter = ',', value_name = "NAMES", help_heading = LAYERED)]
    failed: Vec<String>,
}

const LAYERED: &str = "For ic, lcc and femtocaching";

pub(crate) fn run(args: Args) -> Outcome {
    let unusable = |path: &PathBuf, error| Failure::bad_input(format_args!("{}: {error}", path.display()));
    let (source, mut question) = (Source::open(&args.problem).map_err(Failure::bad_input)?, Question::default());
    (question.policies, question.settings, question.sizes, question.demand) =
        (args.policy, args.set, args.sizes, args.demand);
    (question.aged, question.failed) = (args.aged.unwrap_or(0.0), args.failed);
    args.export
        .iter()
        .try_for_each(|folder| std::fs::create_dir_all(folder).map_err(|error| unusable(folder, error)))?;
    let placements = Placement::solve(&source, &question).map_err(Failure::bad_input)?;
    for (folder, placement) in
        args.export.iter().flat_map(|folder| placements.iter().map(move |placement| (folder, placement)))
    {
        let Some((root, model)) = placement.root.as_ref().zip(placement.to_lp()) else {
            output::note(format_args!("{} has no linear model to export", placement.policy));
            continue;
        };
        let file = folder.join(format!("{}-{root}.lp", placement.policy));
        std::fs::write(&file, model).map_err(|error| unusable(&file, error))?;
        output::note(format_args!("model: {}", file.display()));
    }
    if args.json {
        return output::print(format_args!("{}\n", serde_json::json!({"schema": 1, "results": placements})));
    }
    output::print(placements.iter().map(output::placement::describe).collect::<Vec<_>>().join("\n"))
}

fn percentage(text: &str) -> Result<f64, String> {
    let percent = text.trim_end_matches('%').trim().parse().ok().filter(|percent| (0.0..=100.0).contains(percent));
    percent.map(|percent: f64| percent / 100.0).ok_or("give a percentage from 0 to 100".to_owned())
}
