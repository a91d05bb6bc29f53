use std::path::PathBuf;

use riffle_lab::{Options, Source, Study};

use super::lab;
use crate::exit::{Failure, Outcome};
use crate::output;

const SCENARIO: &str = "demo";
const NEXT: &str = "
This was `riffle lab demo`. To make it your own:

  riffle lab demo --print > mine.toml
  riffle lab mine.toml --engine sim --policy lru,lfu,steady --out results

The same in front of your own content, each in a terminal of its own:

  riffle origin --listen 127.0.0.1:8000 --dir path/to/your/dash
  riffle proxy  --listen 127.0.0.1:8080 --upstream http://127.0.0.1:8000 \\
      --policy steady
  riffle play   http://127.0.0.1:8080/manifest.mpd \\
      --players 12 --abr dynamic --rate 6M
";

#[derive(clap::Args)]
#[command(after_help = "Example:\n  riffle demo --out results")]
pub(crate) struct Args {
    /// The folder for the results and their report.html
    #[arg(long, value_name = "DIR", default_value = "riffle-demo")]
    out: PathBuf,
}

pub(crate) fn run(Args { out }: Args) -> Outcome {
    let (source, mut options) = (Source::open(SCENARIO).map_err(Failure::failed)?, Options::default());
    options.out = Some(out.clone());
    output::note(format_args!("{}\n", source.description()));
    let comparison = lab::carry_out(Study::new(source, &[], options).map_err(Failure::failed)?)?;
    lab::conclude(&comparison, false, Some(&out), &[])?;
    output::print(NEXT)
}
