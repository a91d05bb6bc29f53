use std::path::PathBuf;

use riffle_dash::{Bitrate, ByteSize};
use riffle_lab::{Placement, Setting, Source};

use crate::exit::{Failure, Outcome};
use crate::output;

#[derive(clap::Args)]
#[command(after_help = "The demand is that of one simulated run under LFU.\n\nExample:\n  \
    riffle plan ripple-16 --policy ripple-classic --set cache.omega=0.1 --export models")]
pub(crate) struct Args {
    /// A scenario: a TOML file, or a built-in name
    problem: String,
    /// Among ripple-classic, dascache and dacplace [default: all three]
    #[arg(long, value_name = "A,B")]
    policy: Vec<String>,
    /// Override a key, as in plan.solver=highs
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,
    /// Write each exact model into this folder, in the LP format
    #[arg(long, value_name = "DIR")]
    export: Option<PathBuf>,
    /// Print JSON, with every segment's place, instead of tables
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let unusable = |path: &PathBuf, error| Failure::bad_input(format_args!("{}: {error}", path.display()));
    let source = Source::open(&args.problem).map_err(Failure::bad_input)?;
    args.export
        .iter()
        .try_for_each(|folder| std::fs::create_dir_all(folder).map_err(|error| unusable(folder, error)))?;
    let placements = Placement::solve(&source, &args.policy, &args.set).map_err(Failure::bad_input)?;
    for (folder, placement) in
        args.export.iter().flat_map(|folder| placements.iter().map(move |placement| (folder, placement)))
    {
        let file = folder.join(format!("{}-{}.lp", placement.policy, placement.root));
        std::fs::write(&file, placement.to_lp()).map_err(|error| unusable(&file, error))?;
        output::note(format_args!("model: {}", file.display()));
    }
    if args.json {
        return output::print(format_args!("{:#}\n", serde_json::json!({"schema": 1, "results": placements})));
    }
    output::print(placements.iter().map(describe).collect::<Vec<_>>().join("\n"))
}

fn describe(placement: &Placement) -> String {
    let Placement { policy, objective, bound, seconds, solver, root, candidates, nodes, .. } = placement;
    let mut bitrates: Vec<_> =
        nodes.iter().flat_map(|node| &node.bitrates).map(|(kbps, _)| Bitrate((kbps * 1e3).round() as u64)).collect();
    bitrates.sort_unstable();
    bitrates.dedup();
    let header = ["Router".to_owned(), "Room".to_owned()]
        .into_iter()
        .chain(bitrates.iter().map(|bitrate| format!("{bitrate}bit/s")))
        .collect();
    let rows = nodes.iter().map(|node| {
        let held = |bitrate: &Bitrate| {
            node.bitrates
                .iter()
                .find(|(kbps, _)| *kbps == bitrate.kbps())
                .map_or("-".to_owned(), |(_, bytes)| ByteSize(*bytes).to_string())
        };
        [node.name.to_string(), ByteSize(node.capacity_bytes).to_string()]
            .into_iter()
            .chain(bitrates.iter().map(held))
            .collect()
    });
    let gap = 100.0 * (bound - objective).abs() / objective.max(f64::MIN_POSITIVE);
    format!(
        "{policy} at {root}: objective {objective:.4}, within {gap:.2}% of its bound {bound:.4}\n\
         {candidates} segments considered in {seconds:.2} s; solver: {solver}\n\n{}",
        output::table([header].into_iter().chain(rows), |column| column > 0)
    )
}
