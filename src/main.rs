//! The `riffle` command line. Each subcommand is a file that turns flags into calls to the libraries.

mod commands;
mod exit;
mod flags;
mod output;
mod process;
mod progress;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// A caching proxy that understands MPEG-DASH, with an origin, headless players and a lab to measure it.
#[derive(Parser)]
#[command(version, after_help = "Examples:\n  riffle demo\n  riffle proxy --help")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Compare two cache policies on a small chain, in about a minute
    Demo(commands::demo::Args),
    /// Serve a folder or a synthetic catalogue, on demand or live
    Origin(commands::origin::Args),
    /// Cache an origin, or another proxy
    Proxy(Box<commands::proxy::Args>),
    /// Tell players which cache to use, from forecasts of the links and a map of the caches
    Controller(commands::controller::Args),
    /// Watch titles with headless players, and measure what viewers would see
    Play(Box<commands::play::Args>),
    /// Play a table of segment sizes over a bandwidth trace, in virtual time
    Replay(commands::replay::Args),
    /// Show the segments that a manifest describes
    Inspect(commands::inspect::Args),
    /// Compare cache policies in a scenario, on real sockets or in virtual time
    Lab(Box<commands::lab::Args>),
    #[command(name = riffle_lab::HOST_COMMAND, hide = true)]
    LabHost,
    /// Solve a scenario's placement offline, and show it
    Plan(commands::plan::Args),
    /// Merge or compare folders of results
    Report(commands::report::Args),
    /// Replay access logs through cache policies, to see what each size of cache would save
    Analyze(commands::analyze::Args),
    /// Print a script that completes commands and flags in a shell
    Completions(commands::completions::Args),
    /// Write the man pages
    Man(commands::man::Args),
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    process::start_logging();
    exit::conclude(match command {
        Command::Demo(args) => commands::demo::run(args),
        Command::Origin(args) => commands::origin::run(args),
        Command::Proxy(args) => commands::proxy::run(*args),
        Command::Controller(args) => commands::controller::run(args),
        Command::Play(args) => commands::play::run(*args),
        Command::Replay(args) => commands::replay::run(args),
        Command::Inspect(args) => commands::inspect::run(args),
        Command::Lab(args) => commands::lab::run(*args),
        Command::LabHost => commands::lab::host(),
        Command::Plan(args) => commands::plan::run(args),
        Command::Report(args) => commands::report::run(args),
        Command::Analyze(args) => commands::analyze::run(args),
        Command::Completions(args) => commands::completions::run(args, Cli::command()),
        Command::Man(args) => commands::man::run(args, Cli::command()),
    })
}
