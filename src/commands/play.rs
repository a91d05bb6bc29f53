use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use riffle_dash::Bitrate;
use riffle_net::client::parse_url;
use riffle_net::clock::Clock;
use riffle_net::trace::Trace;
use riffle_player::swarm::{self, Arrivals, Shard, Workload};
use riffle_player::{Assist, CmcdMode};
use url::Url;

use crate::exit::{Failure, Outcome};
use crate::flags::{self, HttpFlags, ResultFlags, ViewerFlags};
use crate::{output, process, progress};

/// Descriptors for everything but the players' connections.
const SPARE_FILES: u64 = 64;
/// A shard that starts later than this after `--start-at` is not aligned with the others.
const START_TOLERANCE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(
    after_help = "Examples, with `riffle origin --listen 8080 --synthetic` running and a folder of traces:\n  riffle play http://127.0.0.1:8080/title-1/manifest.mpd --rate 5M\n  \
    riffle play http://127.0.0.1:8080/title-{1..25}/manifest.mpd --players 500 --zipf 0.8 --ramp-up 30s \\\n      \
    --abr festive,bola --trace traces/ --fail-if 'rebuffer_percent>1' --out results"
)]
pub(crate) struct Args {
    /// The manifests, the most popular first
    #[arg(value_parser = manifest_url, value_name = "MPD_URL", required = true)]
    urls: Vec<Url>,
    /// The number of players, over all shards
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=10_000_000), value_name = "N", default_value_t = 1)]
    players: u32,
    /// Stop after this much wall time
    #[arg(long, value_parser = flags::positive_duration, value_name = "TIME")]
    duration: Option<Duration>,
    /// Titles that each player watches, one after another
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..), value_name = "N", default_value_t = 1)]
    viewings: u32,
    /// Choose titles by Zipf's law with this shape, instead of in turn
    #[arg(long, value_parser = |text: &str| number(text, 0.0, 10.0), value_name = "SHAPE")]
    zipf: Option<f64>,
    /// Let players arrive evenly over this time, instead of all at once
    #[arg(long, value_parser = flags::duration, value_name = "TIME")]
    ramp_up: Option<Duration>,
    /// Let players arrive at random (Poisson), so many a second on average
    #[arg(long, value_parser = |text: &str| number(text, 1e-4, 1e6), value_name = "PER_SECOND", conflicts_with = "ramp_up")]
    arrival_rate: Option<f64>,
    /// Limit each player's link to this rate, such as 5M
    #[arg(long, value_parser = flags::rate, value_name = "BITRATE")]
    rate: Option<Bitrate>,
    /// Let each player's link follow this trace, or one of those in this folder
    #[arg(long, value_name = "FILE", conflicts_with = "rate")]
    trace: Option<PathBuf>,
    /// Start each player at a random place in its trace
    #[arg(long, requires = "trace")]
    random_trace_start: bool,
    /// Play this far behind a live edge, instead of as the manifest suggests
    #[arg(long, value_parser = flags::positive_duration, value_name = "TIME")]
    live_delay: Option<Duration>,
    /// How CMCD is sent
    #[arg(long, value_enum, value_name = "MODE", default_value = "headers")]
    cmcd: Cmcd,
    /// Act on CMSD: keep to the server's mb, and average its etp into each throughput sample
    #[arg(long)]
    cmsd: bool,
    /// Take forecasts and the cache map from this riffle controller
    #[arg(long, value_parser = manifest_url, value_name = "URL")]
    controller: Option<Url>,
    /// The players' group at the controller [default: by their address, or by the manifest's cache]
    #[arg(long, value_name = "NAME", requires = "controller")]
    group: Option<String>,
    /// Ask the controller only for this much of each viewing
    #[arg(long, value_parser = flags::positive_duration, value_name = "TIME", requires = "controller")]
    assist_for: Option<Duration>,
    /// Run only part I of N, counted from 0 or 1 [default: from Slurm's or Kubernetes' variables]
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Wait until this time: a date such as 2030-01-01T12:00:00Z, or Unix seconds
    #[arg(long, value_parser = start_time, value_name = "TIME")]
    start_at: Option<SystemTime>,
    /// Worker threads [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024), value_name = "N")]
    threads: Option<u16>,
    #[command(flatten)]
    viewers: ViewerFlags,
    #[command(flatten)]
    http: HttpFlags,
    #[command(flatten)]
    results: ResultFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Cmcd {
    #[value(alias = "header")]
    Headers,
    Query,
    Off,
}

pub(crate) fn run(args: Args) -> Outcome {
    let workload = args.workload()?;
    let mut http = args.http.settings()?;
    http.cmcd = match args.cmcd {
        Cmcd::Headers => CmcdMode::Headers,
        Cmcd::Query => CmcdMode::Query,
        Cmcd::Off => CmcdMode::Off,
    };
    check_file_limit(&workload)?;
    let mut recorder = args.results.recorder(workload.describe())?;
    let players = u64::from(workload.own_players());
    let expected = players * u64::from(workload.viewings);

    let (mut recorder, interrupted) = process::run(args.threads.map(usize::from), async {
        let stop = process::stop_on_signal()?;
        match args.start_at.map(|time| time.duration_since(SystemTime::now())) {
            Some(Ok(wait)) => drop(stop.run_until_cancelled(tokio::time::sleep(wait)).await),
            Some(Err(late)) if late.duration() > START_TOLERANCE => {
                recorder.runs_mut()[0]
                    .warnings
                    .push(format!("this process started {} s after --start-at", late.duration().as_secs()));
            }
            _ => {}
        }
        let progress = progress::of_swarm(expected, workload.duration);
        let recorder =
            swarm::run(workload, http, Clock::start(1), recorder, &stop, progress).await.map_err(Failure::failed)?;
        Ok((recorder, stop.is_cancelled()))
    })?;
    recorder.runs_mut()[0]
        .warnings
        .extend(interrupted.then(|| "the run was interrupted; these are the results so far".to_owned()));
    let tallied = recorder.tallied();
    let absent = (tallied.arrived < players)
        .then(|| format!("the run ended when only {} of {players} players had come", tallied.arrived));
    let unused = (players == 0).then(|| "this shard has no players".to_owned());
    recorder.runs_mut()[0].warnings.extend(absent.or(unused));
    args.results.conclude(&recorder.finish().map_err(Failure::failed)?, recorder.viewings())?;
    if players > 0 && !tallied.played && !interrupted {
        return Err(Failure::failed("the run ended before any viewing began to play"));
    }
    Ok(())
}

impl Args {
    fn workload(&self) -> Outcome<Workload> {
        let mut workload = Workload::new(self.urls.clone(), self.viewers.rules()?);
        (workload.players, workload.viewings, workload.zipf) = (self.players, self.viewings, self.zipf);
        (workload.duration, workload.live_delay, workload.seed) = (self.duration, self.live_delay, self.viewers.seed);
        workload.arrivals =
            self.arrival_rate.map_or(Arrivals::Ramp(self.ramp_up.unwrap_or_default()), Arrivals::Poisson);
        workload.habits = self.viewers.behaviour();
        workload.habits.heed_cmsd = self.cmsd;
        workload.assist = self.controller.clone().map(Assist::new);
        if let Some(assist) = &mut workload.assist {
            (assist.group, assist.lasts) = (self.group.clone(), self.assist_for);
        }
        let traces = self.trace.as_deref().map(Trace::read_all).transpose().map_err(Failure::bad_input)?;
        workload.traces = traces.into_iter().flatten().chain(self.rate.map(Trace::constant)).map(Arc::new).collect();
        workload.random_trace_start = self.random_trace_start;
        workload.shard = flags::shard(self.shard)?;
        Ok(workload)
    }
}

/// A player needs a connection for video and one for audio.
fn check_file_limit(workload: &Workload) -> Outcome {
    let (limit, players) = (riffle_net::server::raise_file_limit(), u64::from(workload.own_players()));
    let wanted = 2 * players + SPARE_FILES;
    let advice = format!(
        "{players} players may need {wanted} open files, but the hard limit is {limit}: raise it (`ulimit -n {wanted}` as \
         root, or LimitNOFILE), or divide the players with --shard"
    );
    let all_at_once = matches!(workload.arrivals, Arrivals::Ramp(Duration::ZERO));
    if all_at_once && limit < players + SPARE_FILES {
        return Err(Failure::failed(advice));
    }
    if limit < wanted {
        output::note(format_args!("warning: {advice}"));
    }
    Ok(())
}

/// URLs are written into the results, so they must hold no password.
fn manifest_url(text: &str) -> Result<Url, String> {
    let url = parse_url(text)?;
    let has_user = !url.username().is_empty() || url.password().is_some();
    if has_user { Err("give credentials with -H 'Authorization: ...', not in the URL".to_owned()) } else { Ok(url) }
}

fn number(text: &str, low: f64, high: f64) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|value| (low..=high).contains(value))
        .ok_or_else(|| format!("it must be a number from {low} to {high}"))
}

fn start_time(text: &str) -> Result<SystemTime, String> {
    let unix = number(text.trim_start_matches('@'), 0.0, 1e11)
        .ok()
        .map(|seconds| SystemTime::UNIX_EPOCH + Duration::from_secs_f64(seconds));
    let time = unix.or_else(|| riffle_dash::mpd::parse_date(text)).ok_or("it is neither a date nor Unix seconds")?;
    if time > SystemTime::now() + Duration::from_secs(30 * 86_400) {
        Err("it is more than 30 days away".to_owned())
    } else {
        Ok(time)
    }
}
