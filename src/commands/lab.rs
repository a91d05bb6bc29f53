use std::path::{Path, PathBuf};

use riffle_lab::{Comparison, Options, Setting, Source, Study, StudyError};
use riffle_player::swarm::Shard;

use crate::exit::{Failure, Outcome};
use crate::{flags, output, process, progress};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  riffle lab --list\n  \
    riffle lab ripple-16 --engine sim --policy lru,lfu,lcd --set cache.omega=0.1,0.2,0.4 --out results\n  \
    riffle lab ripple-16 --print > mine.toml")]
pub(crate) struct Args {
    /// A TOML file, or a built-in name
    #[arg(required_unless_present = "list")]
    scenario: Option<String>,
    /// The policies to compare: those of riffle proxy, transcode, and the installed nginx and varnish
    #[arg(long, value_name = "A,B")]
    policy: Vec<String>,
    /// The policy that the others are set against [default: the first]
    #[arg(long, value_name = "NAME")]
    baseline: Option<String>,
    /// The ABR rules to compare; + joins a mix, as in 'festive@3+bola'
    #[arg(long, value_name = "A,B")]
    abr: Vec<String>,
    /// sockets, sim or netns, or several with commas [default: sockets]
    #[arg(long, value_name = "NAME")]
    engine: Option<String>,
    /// Runs of each combination, each with the next seed [default: 30 in sim, otherwise 1]
    #[arg(long, value_name = "N")]
    runs: Option<u64>,
    /// The seed of the first run [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many times faster than real time sockets and netns run [default: what the cores should bear]
    #[arg(long, value_name = "N")]
    speed: Option<u64>,
    /// Override a key, or sweep it over several values; a list goes in square brackets
    #[arg(long, value_name = "KEY=VALUE[,VALUE...]")]
    set: Vec<Setting>,
    /// Do only part I of N of the runs, counted from 0 or 1 [default: from Slurm's or Kubernetes' variables]
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Simulations at once [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024), value_name = "N")]
    threads: Option<u16>,
    /// Write the results, report.html and its plots into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Keep the events and segments of every run, not only of each combination's first
    #[arg(long, requires = "out")]
    all_events: bool,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Print the scenario's file, as a starting point for your own
    #[arg(long, conflicts_with_all = ["set", "policy", "abr", "engine", "out", "json"])]
    print: bool,
    /// List the built-in scenarios
    #[arg(long, exclusive = true)]
    list: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let Some(name) = &args.scenario else {
        let rows = Source::built_in().map(|source| format!("{}\n    {}\n", source.name, source.description()));
        return output::print(rows.collect::<String>());
    };
    let source = Source::open(name).map_err(Failure::bad_input)?;
    if args.print {
        return output::print(source.text);
    }
    let mut options = Options::default();
    (options.out, options.all_events) = (args.out.clone(), args.all_events);
    (options.shard, options.threads) = (flags::shard(args.shard)?, args.threads.map(usize::from));
    let comparison = carry_out(Study::new(source, &args.settings(), options).map_err(Failure::bad_input)?)?;
    conclude(&comparison, args.json, args.out.as_deref(), &[])
}

/// Shows the progress, and stops at a signal.
pub(crate) fn carry_out(study: Study) -> Outcome<Comparison> {
    if !study.wall_time().is_zero() {
        let (seconds, advice) = (study.wall_time().as_secs(), "; --engine sim is far quicker");
        let time = if seconds < 120 { format!("{seconds} s") } else { format!("{} min{advice}", seconds / 60) };
        output::note(format_args!("the runs with real proxies will take about {time}"));
    }
    process::run(Some(1), async {
        let stop = process::stop_on_signal()?;
        let result = tokio::task::spawn_blocking(move || study.run(&stop, progress::of_study())).await;
        result.map_err(Failure::failed)?.map_err(|error| match error {
            StudyError::Folder(_) => Failure::bad_input(error),
            _ => Failure::failed(error),
        })
    })
}

/// Prints the results, draws the report, and fails if a viewing did, a run is missing or a gate was breached.
pub(crate) fn conclude(comparison: &Comparison, json: bool, out: Option<&Path>, breaches: &[String]) -> Outcome {
    let summary = &comparison.summary;
    output::print(if json { comparison.to_json() } else { output::comparison_tables(comparison) })?;
    output::warnings(summary);
    if let Some(out) = out {
        let page = riffle_lab::report::draw_comparison(comparison, out, breaches).map_err(Failure::failed)?;
        output::note(format_args!("report: {}", page.display()));
    }
    let partial =
        summary.runs.iter().any(|run| run.partial).then(|| Failure::failed("some of the study's runs are missing"));
    Failure::any_of(Failure::of_results(summary, breaches).chain(partial))
}

pub(crate) fn host() -> Outcome {
    riffle_net::server::raise_file_limit();
    riffle_lab::host(&std::env::current_exe().map_err(Failure::failed)?).map_err(Failure::failed)
}

impl Args {
    /// Each flag is short for a key.
    fn settings(&self) -> Vec<Setting> {
        let list = |items: &[String]| (!items.is_empty()).then(|| format!("[{}]", items.join(",")));
        let number = |number: Option<u64>| number.map(|number| number.to_string());
        let flags = [
            ("--policy", "run.policies", list(&self.policy)),
            ("--baseline", "run.baseline", self.baseline.clone()),
            ("--abr", "players.abr", list(&self.abr)),
            ("--engine", "run.engine", self.engine.clone()),
            ("--runs", "run.runs", number(self.runs)),
            ("--seed", "run.seed", number(self.seed)),
            ("--speed", "run.speed", number(self.speed)),
        ];
        let by_flags = flags.into_iter().filter_map(|(flag, key, value)| Some(Setting::of_flag(flag, key, &value?)));
        self.set.iter().cloned().chain(by_flags).collect()
    }
}
