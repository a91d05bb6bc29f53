//! The `netns` engine: a `riffle` process for each origin and router, each in a network namespace of its own, with
//! links that the kernel shapes.
//!
//! A trial runs in a *host*, a child that is the first process of new network, mount and process namespaces. When it
//! ends, the kernel ends every process in them and frees every link; and it ends as soon as its input closes. Nothing
//! is left, however the lab exits.

mod fabric;
mod processes;

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use riffle_net::BoxError;
use riffle_placement::planning::Model;
use riffle_player::event::Record;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use self::processes::Namespaces;
use super::conductor::{conduct, in_fresh_runtime};
use super::programs::search_path;
use crate::scenario::{Scenario, Setting, Source};
use crate::trial::{Finished, Observer, Outcome, Readings, Trial};

/// The subcommand of `riffle` that has to call [`host`].
pub const HOST_COMMAND: &str = "lab-host";

/// What the host needs to make the trial for itself.
#[derive(Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) source: Source,
    pub(crate) settings: Vec<Setting>,
    /// This and `rules` are indexes into the scenario's lists.
    pub(crate) strategy: usize,
    pub(crate) rules: usize,
    pub(crate) seed: u64,
    pub(crate) speed: u32,
    pub(crate) model: Option<Arc<Model>>,
}

/// A line of the host's output.
#[derive(Serialize, Deserialize)]
enum Message {
    Progress(Duration),
    Done(Box<Outcome>, Vec<Record>),
}

/// Runs a trial in a host process; `None` if it was stopped. `program` is the `riffle` binary.
pub(crate) fn run(
    trial: &Trial,
    job: &Job,
    program: &Path,
    stop: &CancellationToken,
    mut on_progress: impl FnMut(Duration),
) -> Result<Option<Finished>, BoxError> {
    let mut command = Command::new("unshare");
    command.args((!rustix::process::geteuid().is_root()).then_some("--map-root-user"));
    command.args(["--net", "--mount", "--pid", "--fork", "--kill-child"]).arg(program).arg(HOST_COMMAND);
    // In a group of its own, a Ctrl-C reaches only the lab, which then stops it.
    command
        .env("PATH", search_path())
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut host =
        command.spawn().map_err(|error| format!("the netns engine needs Linux and util-linux's unshare: {error}"))?;
    let (mut input, output) = host.stdin.take().zip(host.stdout.take()).ok_or("the pipes are missing")?;
    // If this fails, the host has ended and says why.
    let _ = writeln!(input, "{}", serde_json::to_string(job)?);
    let mut done = None;
    for line in BufReader::new(output).lines().take_while(|_| !stop.is_cancelled()) {
        match serde_json::from_str(&line?)? {
            Message::Progress(time) => on_progress(time),
            Message::Done(outcome, records) => done = Some((outcome, records)),
        }
    }
    drop(input);
    let complaint = host.wait_with_output()?.stderr;
    let Some((outcome, records)) = done else {
        let complaint = String::from_utf8_lossy(&complaint);
        let cause = format!("the network namespaces failed: {}", complaint.trim().trim_start_matches("error: "));
        return if stop.is_cancelled() { Ok(None) } else { Err(cause.into()) };
    };
    let mut observer = Observer::new(trial);
    records.into_iter().for_each(|record| observer.observe(record));
    Ok(Some(Finished {
        outcome: Outcome { run: trial.number, ..*outcome },
        ..observer.finish(Readings::default(), false)
    }))
}

/// Runs one trial for the `netns` engine, which starts this process. `program` is the `riffle` binary.
pub fn host(program: &Path) -> Result<(), BoxError> {
    // Anywhere else it would rewire the machine's own network.
    if std::process::id() != 1 || std::fs::read_to_string("/proc/net/route")?.lines().count() > 1 {
        return Err("this command is for `riffle lab --engine netns` to run".into());
    }
    let job: Job = serde_json::from_str(&std::io::stdin().lines().next().ok_or("no job was given")??)?;
    std::thread::spawn(|| {
        let _ = std::io::stdin().read(&mut [0]);
        std::process::exit(1);
    });
    let scenario = Arc::new(Scenario::read(&job.source, &job.settings)?);
    let strategy = scenario.run.strategies[job.strategy];
    let mut trial = Trial::new(scenario, strategy, job.rules, job.seed);
    trial.logged = true;
    job.model.iter().for_each(|model| trial.set_model(model));
    let trial = Arc::new(trial);
    let say =
        |message| writeln!(std::io::stdout(), "{}", serde_json::to_string(&message).expect("every key is a string"));
    let finished = in_fresh_runtime(async {
        let testbed = Namespaces::new(Arc::clone(&trial), program, job.speed).await?;
        conduct(&trial, testbed, job.speed, &CancellationToken::new(), |time| drop(say(Message::Progress(time)))).await
    })?;
    Ok(finished.into_iter().try_for_each(|finished| say(Message::Done(finished.outcome.into(), finished.records)))?)
}
