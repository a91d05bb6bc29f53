use std::path::PathBuf;
use std::time::Duration;

use riffle_analyze::{Capacity, Error, Format, ManifestSource, Mapping, Options, PathPattern, Policy};
use riffle_dash::text::printable;

use crate::exit::{Failure, Outcome};
use crate::{flags, output, progress};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  riffle analyze /var/log/nginx/access.log* --capacity 10GiB,50GiB,200GiB\n  \
    riffle analyze cloudfront/*.gz --capacity 1%,2%,5%,10% --policy lru,steady,belady --out report\n  \
    riffle analyze edge.csv --field bytes=octets --ignore-query token --capacity 1TB --json")]
pub(crate) struct Args {
    /// Access logs, plain or gzipped, in any order; - is the standard input
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// The sizes of cache to try, such as 50GiB, or 5% of all the distinct bytes in the logs
    #[arg(long, required = true, value_delimiter = ',', value_name = "SIZE")]
    capacity: Vec<Capacity>,
    /// The policies to replay: those that work in a lone cache, and belady, which knows the future
    #[arg(long, value_delimiter = ',', value_name = "A,B", default_value = "lru,lfu,steady")]
    policy: Vec<Policy>,
    /// Let the cache fill for this long before anything is counted
    #[arg(long, value_parser = flags::duration, value_name = "TIME")]
    warm_up: Option<Duration>,
    /// Write summary.json and report.html into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// riffle, nginx, varnish, cloudfront, json or csv [default: told from the lines]
    #[arg(long, value_name = "NAME", help_heading = READING)]
    format: Option<Format>,
    /// The column or JSON member that holds a field, as in bytes=octets or url=http.target
    #[arg(long, value_delimiter = ',', value_name = "FIELD=NAME", help_heading = READING)]
    field: Vec<Mapping>,
    /// The run to take from a segments.csv [default: the first]
    #[arg(long, value_name = "N", help_heading = READING)]
    run: Option<u64>,
    /// An MPD, or a folder of them, to say what the URLs are. Add =URL if the logs do not show where it is served
    #[arg(long, value_name = "PATH[=URL]", help_heading = URLS)]
    manifest: Vec<ManifestSource>,
    /// Query parameters, such as tokens, that do not split the cache key; '*' for all
    #[arg(long, value_delimiter = ',', value_name = "NAMES", help_heading = URLS)]
    ignore_query: Vec<String>,
    /// A part of the path that does not split the cache key, as in '/t/*/'
    #[arg(long, value_name = "PATTERN", help_heading = URLS)]
    ignore_path: Vec<PathPattern>,
    /// Take all hosts to serve the same files
    #[arg(long, help_heading = URLS)]
    ignore_host: bool,
}

const READING: &str = "Reading the logs";
const URLS: &str = "URLs";

pub(crate) fn run(args: Args) -> Outcome {
    let mut options = Options::default();
    (options.policies, options.capacities) = (args.policy, args.capacity);
    (options.format, options.fields, options.run) = (args.format, args.field, args.run);
    (options.manifests, options.warm_up) = (args.manifest, args.warm_up.unwrap_or_default());
    (options.ignored.query, options.ignored.path) = (args.ignore_query, args.ignore_path);
    options.ignored.host = args.ignore_host;
    if let Some(out) = &args.out {
        riffle_lab::report::prepare_for_analysis(out).map_err(Failure::bad_input)?;
    }

    let blame = |error: Error| {
        let message = printable(&error.to_string());
        if matches!(error, Error::Spool(_)) { Failure::failed(message) } else { Failure::bad_input(message) }
    };
    let summary = riffle_analyze::analyze(&args.logs, &options, progress::of_analysis()).map_err(blame)?;
    output::analysis::notes(&summary);
    output::print(if args.json { summary.to_json() } else { output::analysis::tables(&summary) })?;
    if let Some(out) = &args.out {
        let page = riffle_lab::report::draw_analysis(out, &summary).map_err(Failure::failed)?;
        output::note(format_args!("report: {}", page.display()));
    }
    Ok(())
}
