//! Groups of flags that several subcommands share.

use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use riffle_dash::Bitrate;
use riffle_dash::units::parse_duration;
use riffle_net::tls::Trust;
use riffle_player::HttpSettings;
use riffle_player::abr::Mix;
use riffle_player::playback::ViewerBehaviour;
use riffle_player::results::{Gate, Recorder, RunInfo, Summary, Viewing};
use riffle_player::swarm::Shard;

use crate::exit::{Failure, Outcome};
use crate::output;

const YEAR: Duration = Duration::from_secs(365 * 86_400);

#[derive(clap::Args)]
#[command(next_help_heading = "Viewers")]
pub(crate) struct ViewerFlags {
    /// ABR rules: festive, bola, bola-o, bola-u, squad, vlc, bba, mpc, dynamic or fixed, with settings and, for play,
    /// weights, as in 'festive@3,bola:buffer=30s@1'
    #[arg(long, value_name = "NAME", default_value = "bola")]
    abr: Mix,
    /// The buffer size of every rule that does not set its own
    #[arg(long, value_parser = positive_duration, value_name = "TIME")]
    buffer: Option<Duration>,
    /// Never give up a download for a lower bitrate
    #[arg(long)]
    no_abandon: bool,
    /// Leave after watching this long on average (exponentially distributed)
    #[arg(long, value_parser = positive_duration, value_name = "TIME")]
    leave_after: Option<Duration>,
    /// Jump to a random place after watching this long on average (exponentially distributed)
    #[arg(long, value_parser = positive_duration, value_name = "TIME")]
    seek_every: Option<Duration>,
    /// Let the buffer fill for at least this long before the first picture
    #[arg(long, value_parser = duration, value_name = "TIME")]
    prebuffer: Option<Duration>,
    /// The source of all randomness
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) seed: u64,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Requests")]
pub(crate) struct HttpFlags {
    /// A header for every request, as 'Name: value'; {player} becomes the player's number
    #[arg(long = "header", short = 'H', value_parser = header, value_name = "HEADER")]
    headers: Vec<(HeaderName, HeaderValue)>,
    /// Send Authorization, Cookie and Host headers to every server that a manifest names, not only to its own
    #[arg(long)]
    credentials_anywhere: bool,
    /// Also trust the certificate authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The longest wait for a connection, a response, or more of a body
    #[arg(long, value_parser = positive_duration, value_name = "TIME", default_value = "10s")]
    timeout: Duration,
    /// How often a failed request is made again
    #[arg(long, value_parser = clap::value_parser!(u32).range(..=100), value_name = "N", default_value_t = 3)]
    retries: u32,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub(crate) struct ResultFlags {
    /// Exit with 1 if this holds, as in 'rebuffer_percent>1' or 'p95:startup_s>2'
    #[arg(long, value_name = "CONDITION")]
    fail_if: Vec<Gate>,
    /// Write summary.json, viewings.csv, segments.csv, events.jsonl and report.html into this folder
    #[arg(long, value_name = "DIR")]
    pub(crate) out: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    pub(crate) json: bool,
}

impl ViewerFlags {
    pub(crate) fn rules(&self) -> Outcome<Mix> {
        self.abr.clone().with_defaults(self.buffer, self.no_abandon).map_err(Failure::bad_input)
    }

    pub(crate) fn behaviour(&self) -> ViewerBehaviour {
        let mut behaviour = ViewerBehaviour::default();
        (behaviour.leave_after, behaviour.seek_every) = (self.leave_after, self.seek_every);
        behaviour.prebuffer = self.prebuffer.unwrap_or_default();
        behaviour
    }
}

impl HttpFlags {
    pub(crate) fn settings(self) -> Outcome<HttpSettings> {
        let mut settings = HttpSettings::default();
        settings.trust = Trust::new(self.ca_file.as_deref()).map_err(Failure::bad_input)?;
        (settings.headers, settings.timeout, settings.retries) = (self.headers, self.timeout, self.retries);
        settings.credentials_anywhere = self.credentials_anywhere;
        Ok(settings)
    }
}

impl ResultFlags {
    pub(crate) fn recorder(&self, run: RunInfo) -> Outcome<Recorder> {
        let mut recorder = Recorder::new(vec![run], self.out.as_deref()).map_err(Failure::bad_input)?;
        if self.fail_if.iter().any(Gate::needs_viewings) {
            recorder.keep_viewings();
        }
        Ok(recorder)
    }

    /// Prints the results, draws the report, and fails if a viewing or a gate did.
    pub(crate) fn conclude(&self, summary: &Summary, viewings: &[Viewing]) -> Outcome {
        output::print(if self.json { summary.to_json() } else { output::summary_table(summary) })?;
        output::warnings(summary);
        let breaches = self.breaches(summary, viewings);
        if let Some(out) = &self.out {
            let page = riffle_lab::report::draw(out, &breaches).map_err(Failure::failed)?;
            output::note(format_args!("report: {}", page.display()));
        }
        Failure::any_of(Failure::of_results(summary, &breaches))
    }

    pub(crate) fn breaches(&self, summary: &Summary, viewings: &[Viewing]) -> Vec<String> {
        self.fail_if.iter().flat_map(|gate| gate.breaches(summary, viewings)).collect()
    }
}

/// The one that was given, or else the scheduler's.
pub(crate) fn shard(given: Option<Shard>) -> Outcome<Option<Shard>> {
    if given.is_some() {
        return Ok(given);
    }
    let shard = Shard::from_scheduler(|name| std::env::var(name).ok()).map_err(Failure::bad_input)?;
    Ok(shard.inspect(|shard| {
        output::note(format_args!("running shard {shard}, as the scheduler says; --shard 1/1 runs all"))
    }))
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text).map_err(|error| error.to_string())?;
    if duration > YEAR { Err("the limit is 365d".to_owned()) } else { Ok(duration) }
}

pub(crate) fn positive_duration(text: &str) -> Result<Duration, String> {
    duration(text).and_then(|duration| {
        if duration < Duration::from_millis(1) { Err("it must be 1ms or more".to_owned()) } else { Ok(duration) }
    })
}

pub(crate) fn rate(text: &str) -> Result<Bitrate, String> {
    riffle_net::settings::ParsedSetting::read(text)
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let parsed = text.split_once(':').and_then(|(name, value)| name.trim().parse().ok().zip(value.trim().parse().ok()));
    parsed.ok_or_else(|| "a header is written 'Name: value', on one line".to_owned())
}
