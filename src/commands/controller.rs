use std::net::SocketAddr;
use std::path::PathBuf;

use riffle_controller::{Config, ControllerError, Server};
use riffle_net::server::parse_address;

use crate::exit::{Failure, Outcome};
use crate::{output, process};

#[derive(clap::Args)]
#[command(
    after_help = "Set RIFFLE_SECRET, to the same as the proxies'. docs/controller.md describes the file and the API.\n\n\
    Example:\n  riffle controller --listen 127.0.0.1:7000 --config deploy/controller.toml"
)]
pub(crate) struct Args {
    /// The address of the REST API; port 0 takes a free one
    #[arg(long, value_parser = parse_address, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The TOML file that describes the caches, the groups of clients and the links
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The address at which OpenFlow 1.3 switches connect
    #[arg(long, value_parser = parse_address, value_name = "ADDR")]
    openflow: Option<SocketAddr>,
    /// The file with the secret that writers must have; or set RIFFLE_SECRET
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Worker threads [default: one for each core]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1024), value_name = "N")]
    threads: Option<u16>,
    /// Check the settings and exit
    #[arg(long)]
    check: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let mut config = Config::read(&args.config).map_err(Failure::bad_input)?;
    (config.listen, config.openflow) = (args.listen.or(config.listen), args.openflow.or(config.openflow));
    config.secret = std::env::var("RIFFLE_SECRET").ok().or(config.secret);
    config.secret_file = args.secret_file.or(config.secret_file);
    let failure = |error| match error {
        ControllerError::Config(cause) => Failure::bad_input(format_args!("{}: {cause}", args.config.display())),
        ControllerError::File(error) => Failure::bad_input(error),
        error => Failure::failed(error),
    };
    if args.check {
        Server::check(&config).map_err(failure)?;
        return output::print("the configuration is valid\n");
    }
    process::run(args.threads.map(usize::from), async {
        let (stop, server) = (process::stop_on_signal()?, Server::start(config).map_err(failure)?);
        server.openflow_address().inspect(|address| tracing::info!("openflow listening on tcp://{address}"));
        tracing::info!("controller listening on http://{}", server.address());
        server.serve(stop).await;
        Ok(())
    })
}
