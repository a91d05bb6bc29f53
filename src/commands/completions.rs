use clap_complete::Shell;

use crate::exit::Outcome;
use crate::output;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(riffle completions bash)")]
pub(crate) struct Args {
    /// The shell to complete for
    shell: Shell,
}

pub(crate) fn run(Args { shell }: Args, mut riffle: clap::Command) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut riffle, "riffle", &mut script);
    output::print(String::from_utf8_lossy(&script))
}
