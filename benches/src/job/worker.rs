//! A runner in another process, which `csdfs run` has started. Each order and each answer is a line
//! of JSON.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};

use super::pace::Pace;
use super::{Plan, Runner, Threads};
use crate::files::directory::{Access, Directory};
use crate::launch::launcher::Launcher;
use crate::report::latency::Latencies;
use crate::system::child::Child;
use crate::system::interrupt::Interrupt;

#[derive(Serialize, Deserialize)]
enum Order {
    Prepare(Plan, OsString),
    Run(Pace),
    Verify,
}

type Answer = Result<Option<Latencies>, String>;

pub struct Worker {
    _process: Child,
    /// Its standard input, output and error.
    stream: BufReader<UnixStream>,
    interrupt: Interrupt,
}

impl Worker {
    /// Starts `csdfs run`, with `flags`, for the runtime at `socket`.
    pub fn prepare(
        launcher: &Launcher,
        (socket, flags): (&Path, &[&str]),
        plan: &Plan,
        dir: &Path,
    ) -> Result<Worker> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(Duration::from_millis(200)))?;
        let theirs = OwnedFd::from(theirs);
        let mut command = Command::new(&launcher.program);
        command.arg("run").arg("--socket").arg(socket).args(flags).arg("--");
        command.arg(&launcher.program).args(["bench", "--worker"]);
        command.stdin(theirs.try_clone()?).stdout(theirs.try_clone()?).stderr(theirs);
        let process = Child::spawn(&mut command).context("cannot run the csdfs command")?;
        drop(command);
        let mut worker = Worker {
            _process: process,
            stream: BufReader::new(ours),
            interrupt: launcher.interrupt,
        };
        worker.ask(&Order::Prepare(plan.clone(), dir.into())).map(|_| worker)
    }

    fn ask(&mut self, order: &Order) -> Result<Option<Latencies>> {
        // If it has ended, what it said last is the better message.
        let _ = writeln!(self.stream.get_mut(), "{}", serde_json::to_string(order)?);
        let mut line = Vec::new();
        while let Err(error) = self.stream.read_until(b'\n', &mut line) {
            self.interrupt.check()?;
            if error.kind() != io::ErrorKind::WouldBlock {
                break;
            }
        }
        match serde_json::from_slice::<Answer>(&line) {
            Ok(answer) => answer.map_err(|message| anyhow!(message)),
            Err(_) if line.is_empty() => bail!("the process under `csdfs run` ended early"),
            Err(_) => bail!("under `csdfs run`: {}", String::from_utf8_lossy(&line).trim()),
        }
    }
}

impl Runner for Worker {
    fn run(&mut self, pace: Pace) -> Result<Latencies> {
        self.ask(&Order::Run(pace))?.context("the worker gave no latencies")
    }

    fn verify(&mut self) -> Result<()> {
        self.ask(&Order::Verify).map(drop)
    }
}

/// Is the other process, until its standard input ends.
pub fn serve_as_worker() -> Result<()> {
    let mut runner = None;
    for line in io::stdin().lines() {
        let order = serde_json::from_str(&line?).context("--worker is for `csdfs bench` itself")?;
        let answer: Answer = obey(order, &mut runner).map_err(|error| format!("{error:#}"));
        writeln!(io::stdout(), "{}", serde_json::to_string(&answer)?)?;
    }
    Ok(())
}

fn obey(order: Order, runner: &mut Option<Threads>) -> Result<Option<Latencies>> {
    match (order, runner) {
        (Order::Prepare(plan, path), runner) => {
            let dir = Directory { path: path.into(), access: Access::Kernel };
            *runner = Some(Threads::prepare(&plan, &dir, Interrupt::NEVER)?);
            Ok(None)
        }
        (Order::Run(pace), Some(runner)) => runner.run(pace).map(Some),
        (Order::Verify, Some(runner)) => runner.verify().map(|()| None),
        (_, None) => bail!("the worker has no job"),
    }
}
