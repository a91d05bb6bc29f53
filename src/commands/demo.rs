use std::path::{Path, PathBuf};

use riffle_lab::{demo, report};

use crate::exit::{Failure, Outcome};
use crate::{output, process, progress};

const NEXT: &str = "
The same in front of your own content, each in a terminal of its own:

  riffle origin --listen 127.0.0.1:8000 --dir path/to/your/dash
  riffle proxy  --listen 127.0.0.1:8080 --upstream http://127.0.0.1:8000 \\
      --policy partition
  riffle play   http://127.0.0.1:8080/manifest.mpd \\
      --players 12 --abr festive --rate 6M
";

#[derive(clap::Args)]
#[command(after_help = "Example:\n  riffle demo --out results")]
pub(crate) struct Args {
    /// Keep the results, and a report.html that compares them, in this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Outcome {
    let scratch = tempfile::tempdir()
        .map_err(|error| Failure::failed(format_args!("cannot make a temporary folder: {error}")))?;
    if let Some(out) = &args.out {
        std::fs::create_dir_all(out).map_err(|error| Failure::bad_input(format_args!("{}: {error}", out.display())))?;
    }
    output::note(format_args!("{}\n", demo::description()));
    let folders = process::run(None, run_each_policy(scratch.path()))?;
    let summary = report::merge(&folders, args.out.as_deref()).map_err(Failure::failed)?.summary;
    output::print(format_args!("\n{}", output::summary_table(&summary)))?;
    if summary.runs.iter().any(|run| run.machine.is_some_and(|machine| machine.is_overloaded())) {
        output::note("\nwarning: the machine did not keep up; run the demo again when it is idle");
    }
    output::print(NEXT)?;
    if let Some(out) = &args.out {
        output::note(format_args!("\nreport: {}", report::draw(out, &[]).map_err(Failure::failed)?.display()));
    }
    Failure::any_of(summary.failures.iter().map(Failure::of_viewings))
}

async fn run_each_policy(scratch: &Path) -> Outcome<Vec<PathBuf>> {
    let (stop, mut folders) = (process::stop_on_signal()?, Vec::new());
    for policy in demo::POLICIES.into_iter().take_while(|_| !stop.is_cancelled()) {
        let progress = progress::display(&format!("{policy:<10}"), u64::MAX, Some(demo::WALL_TIME));
        folders.push(scratch.join(policy));
        demo::run(policy, &scratch.join(policy), &stop, progress).await.map_err(Failure::failed)?;
    }
    Ok(folders)
}
