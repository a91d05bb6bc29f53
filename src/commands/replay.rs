use std::path::PathBuf;
use std::time::Duration;

use riffle_net::trace::Trace;
use riffle_player::event::{Event, Record, ViewingId};
use riffle_player::programme::SizeTable;
use riffle_player::replay::replay;
use riffle_player::results::RunInfo;

use crate::exit::{Failure, Outcome};
use crate::flags::{ResultFlags, ViewerFlags};

#[derive(clap::Args)]
#[command(after_help = "Every rule plays every trace once.\n\nExample:\n  \
    riffle replay --sizes movie.json --trace traces/ --abr bola-u,bola-o --buffer 25s --no-abandon")]
pub(crate) struct Args {
    /// The segments' sizes: Sabre's JSON, or CSV
    #[arg(long, value_name = "FILE")]
    sizes: PathBuf,
    /// A bandwidth trace, or a folder of them
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    #[command(flatten)]
    viewers: ViewerFlags,
    #[command(flatten)]
    results: ResultFlags,
}

pub(crate) fn run(Args { sizes, trace, viewers, results }: Args) -> Outcome {
    let table = SizeTable::read(&sizes).map_err(Failure::bad_input)?;
    let (traces, mix) = (Trace::read_all(&trace).map_err(Failure::bad_input)?, viewers.rules()?);
    if mix.rules().iter().any(|(_, weight)| *weight != 1.0) {
        return Err(Failure::bad_input("replay takes no weights: every rule plays every trace"));
    }
    let mut recorder = results.recorder(RunInfo::new("replay", viewers.seed, traces.len() as u32))?;
    for (player, trace) in (0..).zip(&traces) {
        for (viewing, (rule, _)) in (0..).zip(mix.rules()) {
            let start = Event::Start {
                url: sizes.display().to_string(),
                abr: rule.label().to_owned(),
                trace: trace.name().to_owned(),
            };
            let mut record =
                |time, event| recorder.record(&Record::new(time, ViewingId { run: 0, player, viewing }, event));
            let seed = viewers.seed.wrapping_add(player.into());
            let events = [(Duration::ZERO, start)].into_iter().chain(replay(
                &table,
                trace,
                rule.build(),
                viewers.behaviour(),
                seed,
            ));
            events.into_iter().try_for_each(|(time, event)| record(time, event)).map_err(Failure::failed)?;
        }
    }
    results.conclude(&recorder.finish().map_err(Failure::failed)?, recorder.viewings())
}
