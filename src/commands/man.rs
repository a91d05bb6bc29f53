use std::path::PathBuf;

use crate::exit::{Failure, Outcome};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  riffle man --out ~/.local/share/man/man1")]
pub(crate) struct Args {
    /// The folder for riffle.1, riffle-proxy.1 and so on
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub(crate) fn run(Args { out }: Args, riffle: clap::Command) -> Outcome {
    let written = std::fs::create_dir_all(&out).and_then(|()| clap_mangen::generate_to(riffle, &out));
    written.map_err(|error| Failure::bad_input(format_args!("{}: {error}", out.display())))
}
