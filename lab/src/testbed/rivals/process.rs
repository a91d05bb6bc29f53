//! A server that is another's program, and that ends with the lab however the lab ends.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use riffle_net::BoxError;
use tokio::io::{AsyncBufReadExt, BufReader, Split};
use tokio::process::ChildStdout;

use crate::testbed::programs::search_path;

/// Runs a command until its own input closes, which even `kill -9` of the lab brings about. It then ends its process
/// group and removes the folder `$0`. The signal is repeated, as a server that is still starting can miss one.
const WATCHDOG: &str = r#"
"$@" </dev/null 2>&1 &
server=$!
exec >/dev/null 2>&1
read -r _
trap '' TERM
while kill 0 && kill -0 $server; do sleep 0.02; done
rm -rf "$0"
"#;
/// How much of the end of a log an error quotes.
const QUOTED_LINES: usize = 12;

pub(super) struct Process(Child);

/// What a process writes, on either of its outputs.
pub(super) struct Log {
    lines: Split<BufReader<ChildStdout>>,
    latest: std::collections::VecDeque<String>,
}

impl Process {
    /// Starts `program` in `folder`, which is removed when it ends.
    pub(super) fn start(
        program: &Path,
        arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
        folder: &Path,
    ) -> Result<(Self, Log), BoxError> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", WATCHDOG]).arg(folder).arg(program).args(arguments).current_dir(folder);
        command.env("PATH", search_path()).env("TMPDIR", folder);
        // In a group of its own, a Ctrl-C reaches only the lab, and the watchdog's signal only the server.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = Self(command.spawn()?);
        let output = ChildStdout::from_std(process.0.stdout.take().ok_or("the pipe is missing")?)?;
        Ok((process, Log { lines: BufReader::new(output).split(b'\n'), latest: Default::default() }))
    }

    /// Has it end, without waiting for that.
    pub(super) fn stop(&mut self) {
        self.0.stdin = None;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Waiting closes the input first.
        let _ = self.0.wait();
    }
}

impl Log {
    /// The next line. If the process has ended, the error quotes its last ones. It is safe to cancel.
    pub(super) async fn next(&mut self) -> Result<&str, BoxError> {
        let Some(line) = self.lines.next_segment().await? else {
            return Err(
                format!("it has ended, after these lines:\n{}", self.latest.make_contiguous().join("\n")).into()
            );
        };
        if self.latest.len() == QUOTED_LINES {
            self.latest.pop_front();
        }
        Ok(self.latest.push_back_mut(String::from_utf8_lossy(&line).into_owned()))
    }

    pub(super) async fn skip_to(&mut self, text: &str) -> Result<(), BoxError> {
        while !self.next().await?.contains(text) {}
        Ok(())
    }
}
