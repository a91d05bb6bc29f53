//! Child processes that end with their handle.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, channel};
use std::thread::JoinHandle;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Connection, PATIENCE, Response, eventually};

pub(crate) struct Process {
    child: Child,
    stdout: Option<JoinHandle<Vec<u8>>>,
    stderr: Mutex<Receiver<String>>,
}

#[derive(Debug)]
pub(crate) struct Finished {
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// A running `riffle origin`, `riffle proxy` or `riffle controller`.
pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) address: SocketAddr,
    pub(crate) admin: Option<SocketAddr>,
}

/// Runs `riffle` to its end. Arguments are separated by spaces.
pub(crate) fn riffle(arguments: &str) -> Finished {
    Process::riffle(arguments).finish()
}

impl Process {
    pub(crate) fn riffle(arguments: &str) -> Self {
        Self::spawn(&mut Self::command(arguments))
    }

    pub(crate) fn command(arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_riffle"));
        command.args(arguments.split_whitespace()).env_clear();
        command
    }

    /// The same under a shell's `ulimit`.
    pub(crate) fn limited(ulimit: &str, arguments: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-c", &format!("ulimit {ulimit} && exec \"$@\""), "-", env!("CARGO_BIN_EXE_riffle")]);
        command.args(arguments.split_whitespace());
        command
    }

    pub(crate) fn spawn(command: &mut Command) -> Self {
        let spawned = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs what is needed"));
        let (mut stdout, stderr) = (child.stdout.take().unwrap(), BufReader::new(child.stderr.take().unwrap()));
        let (sender, lines) = channel();
        std::thread::spawn(move || stderr.lines().map_while(Result::ok).for_each(|line| drop(sender.send(line))));
        let stdout = std::thread::spawn(move || {
            let mut bytes = Vec::new();
            stdout.read_to_end(&mut bytes).unwrap();
            bytes
        });
        Self { child, stdout: Some(stdout), stderr: Mutex::new(lines) }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Reads standard error up to the line that holds `text`, and returns all of that.
    pub(crate) fn await_log(&self, text: &str) -> String {
        let mut log = String::new();
        while !log.contains(text) {
            log += &(self
                .stderr
                .lock()
                .unwrap()
                .recv_timeout(PATIENCE)
                .unwrap_or_else(|_| panic!("no {text:?} in: {log}"))
                + "\n");
        }
        log
    }

    /// Reads standard error as far as it has come, or up to the line that holds `text`.
    pub(crate) fn has_logged(&self, text: &str) -> bool {
        self.stderr.lock().unwrap().try_iter().any(|line| line.contains(text))
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub(crate) fn finish(mut self) -> Finished {
        eventually("the process ends", || self.has_ended());
        let stdout = String::from_utf8_lossy(&self.stdout.take().unwrap().join().unwrap()).into_owned();
        let stderr = self.stderr.lock().unwrap().iter().map(|line| line + "\n").collect();
        Finished { status: self.child.wait().unwrap().code(), stdout, stderr }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Finished {
    #[track_caller]
    pub(crate) fn with_status(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}{}", self.stdout, self.stderr);
        self
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{self:?}"))
    }

    /// A figure of the first row.
    #[track_caller]
    pub(crate) fn figure(&self, name: &str) -> f64 {
        self.json()["results"][0][name].as_f64().unwrap_or_else(|| panic!("no {name} in {}", self.stdout))
    }
}

impl Server {
    pub(crate) fn origin(arguments: &str) -> Self {
        Self::of(Process::riffle(&format!("origin --listen 127.0.0.1:0 {arguments}")), "origin")
    }

    pub(crate) fn proxy(upstream: SocketAddr, arguments: &str) -> Self {
        Self::of(Process::riffle(&Self::proxy_arguments(upstream, arguments)), "proxy")
    }

    pub(crate) fn proxy_arguments(upstream: SocketAddr, more: &str) -> String {
        format!("proxy --listen 127.0.0.1:0 --admin 127.0.0.1:0 --upstream http://{upstream} {more}")
    }

    /// Waits until the process says where it listens.
    pub(crate) fn of(process: Process, role: &str) -> Self {
        let log = process.await_log(&format!("{role} listening on"));
        let address = |role: &str| {
            log.lines().find(|line| line.contains(&format!("{role} listening on")))?.rsplit('/').next()?.parse().ok()
        };
        Self { address: address(role).unwrap(), admin: address("admin"), process }
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub(crate) fn get(&self, path: &str) -> Response {
        self.ask(&format!("GET {path}"))
    }

    /// `request` is a method and a target, then any header lines.
    pub(crate) fn ask(&self, request: &str) -> Response {
        self.open(request).finish()
    }

    pub(crate) fn open(&self, request: &str) -> Connection {
        Connection::open(self.address, request)
    }

    pub(crate) fn ask_admin(&self, request: &str) -> Response {
        Connection::open(self.admin.unwrap(), request).finish()
    }

    /// The sum of the samples whose name and labels start with `prefix`.
    pub(crate) fn metric(&self, prefix: &str) -> u64 {
        let text = self.ask_admin("GET /metrics").text();
        let samples: Vec<_> = text.lines().filter(|line| line.starts_with(&format!("riffle_{prefix}"))).collect();
        assert!(!samples.is_empty(), "no metric {prefix}");
        samples.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// Drains it, so that everything is on disk.
    pub(crate) fn stop(self) -> Finished {
        self.process.signal(Signal::TERM);
        self.process.finish().with_status(0)
    }
}
