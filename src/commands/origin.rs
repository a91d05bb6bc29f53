use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::ArgGroup;
use riffle_dash::Bitrate;
use riffle_net::server::{bind, parse_address};
use riffle_origin::{LiveSettings, Origin, Synthetic};

use crate::exit::{Failure, Outcome};
use crate::{flags, process};

#[derive(clap::Args)]
#[command(
    group = ArgGroup::new("content").required(true),
    after_help = "Examples:\n  riffle origin --listen 127.0.0.1:8000 --dir media-fixtures\n  \
                  riffle origin --listen 127.0.0.1:8000 --synthetic --titles 1000 --live --low-latency"
)]
pub(crate) struct Args {
    /// The address to listen on; port 0 takes a free one
    #[arg(long, value_parser = parse_address, value_name = "ADDR")]
    listen: SocketAddr,
    /// Serve the files in this folder
    #[arg(long, group = "content")]
    dir: Option<PathBuf>,
    /// Serve /title-1/manifest.mpd and so on, with bytes that players can check
    #[arg(long, group = "content")]
    synthetic: bool,
    /// The number of synthetic titles [default: 25]
    #[arg(long, conflicts_with = "dir", value_name = "N")]
    titles: Option<u64>,
    /// Segments in each; several counts are dealt out among the titles [default: 25]
    #[arg(long, conflicts_with = "dir", value_delimiter = ',', value_name = "K")]
    segments: Option<Vec<u32>>,
    /// Multiply each title's bitrates by one of these, in turn
    #[arg(long, conflicts_with_all = ["dir", "sizes"], value_delimiter = ',', value_name = "FACTORS")]
    scales: Option<Vec<f64>>,
    /// Make each bitrate a layer over those below it, as in SVC
    #[arg(long, conflicts_with = "dir")]
    layered: bool,
    /// The length of a segment [default: 4s]
    #[arg(long, conflicts_with = "dir", value_parser = flags::duration, value_name = "TIME")]
    segment_duration: Option<Duration>,
    /// The video ladder [default: 1M,2.5M,5M,8M]
    #[arg(long, conflicts_with = "dir", value_delimiter = ',')]
    bitrates: Option<Vec<Bitrate>>,
    /// Take the ladder and each segment's size from this table
    #[arg(long, conflicts_with_all = ["dir", "segments", "segment_duration", "bitrates"], value_name = "FILE")]
    sizes: Option<PathBuf>,
    /// Add an audio track of this bitrate
    #[arg(long, conflicts_with = "dir", value_name = "BITRATE")]
    audio: Option<Bitrate>,
    /// Make every title a live stream on the wall clock; a folder's titles play in a loop
    #[arg(long)]
    live: bool,
    /// Send each live segment in chunks while it is being made
    #[arg(long, requires = "live")]
    low_latency: bool,
    /// How long a live segment stays available [default: 60s]
    #[arg(long, requires = "live", value_parser = flags::duration, value_name = "TIME")]
    time_shift: Option<Duration>,
}

pub(crate) fn run(args: Args) -> Outcome {
    let mut live = LiveSettings::default();
    (live.low_latency, live.time_shift) = (args.low_latency, args.time_shift.unwrap_or(live.time_shift));
    let live = args.live.then_some(live);
    let origin = match &args.dir {
        Some(dir) => Origin::folder(dir, live),
        None => {
            let mut catalogue = args
                .sizes
                .as_deref()
                .map_or(Ok(Synthetic::default()), riffle_lab::synthetic_with_sizes)
                .map_err(Failure::bad_input)?;
            catalogue.titles = args.titles.unwrap_or(catalogue.titles);
            catalogue.segments = args.segments.unwrap_or(catalogue.segments);
            catalogue.segment_duration = args.segment_duration.unwrap_or(catalogue.segment_duration);
            catalogue.bitrates = args.bitrates.unwrap_or(catalogue.bitrates);
            catalogue.scales = args.scales.unwrap_or(catalogue.scales);
            (catalogue.audio, catalogue.layered) = (args.audio, args.layered);
            Origin::synthetic(catalogue, live)
        }
    };
    let origin = origin.map_err(Failure::bad_input)?;
    process::run(None, async {
        let (stop, (listener, address)) = (process::stop_on_signal()?, bind(args.listen).map_err(Failure::failed)?);
        tracing::info!("origin listening on http://{address}");
        origin.serve(listener, stop).await;
        Ok(())
    })
}
