//! A client process that does as its test tells it, in lines of JSON over a socket pair.
//!
//! The process is a copy of the test binary, with one libfs client. `play` runs scripts of timed
//! operations, `stream` writes records without a pause and counts those that returned, and `scribble`
//! corrupts the memory that the client shares with the runtime.

mod play;
pub mod scribble;
pub mod stream;

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, ExitCode};
use std::time::Duration;
use std::{env, thread};

use libfs::Client;
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use rustix::thread::{Gid, Uid, set_thread_gid, set_thread_groups, set_thread_uid};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use testkit::{suspend, wait_until};

use crate::history::{Contents, Data, Event, Op, Outcome, Step};
use crate::setup::Connected;

/// Set in an agent, to its runtime's socket.
const SOCKET: &str = "CSDFS_TEST_AGENT_OF";
const HANG_LIMIT: Duration = Duration::from_secs(120);

/// An agent connects with the first order that needs it to.
#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Gives up root.
    Become { user: u32, groups: Vec<u32> },
    /// Runs each script on a thread of its own, and answers with their events.
    Play(Vec<Vec<Step>>),
    /// Starts a thread that writes for ever.
    Stream(stream::Stream),
    /// Writes random bytes over what it shares with the runtime.
    Scribble(scribble::Scribble),
    /// Connects until it is refused, and answers with the count and the error.
    Hoard,
}

/// Killed with SIGKILL when it is dropped.
pub struct Agent {
    child: Child,
    line: BufReader<UnixStream>,
}

impl Agent {
    pub fn spawn(runtime: &Connected) -> Agent {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(HANG_LIMIT)).unwrap();
        let [input, output] = [theirs.try_clone().unwrap(), theirs].map(OwnedFd::from);
        let mut command = Command::new("/proc/self/exe");
        command.env(SOCKET, runtime.socket()).stdin(input).stdout(output);
        Agent { child: command.spawn().unwrap(), line: BufReader::new(ours) }
    }

    /// An agent whose user and primary group are `user`. This needs root.
    pub fn of_user(runtime: &Connected, user: u32, groups: &[u32]) -> Agent {
        let mut agent = Agent::spawn(runtime);
        agent.ask::<()>(Order::Become { user, groups: groups.into() });
        agent
    }

    pub fn send(&mut self, order: Order) {
        let line = serde_json::to_string(&order).unwrap() + "\n";
        self.line.get_ref().write_all(line.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn receive<T: DeserializeOwned>(&mut self) -> T {
        let mut line = String::new();
        self.line.read_line(&mut line).expect("the client hangs");
        assert!(!line.is_empty(), "the client ended: {:?}", self.child.wait());
        serde_json::from_str(&line).unwrap()
    }

    #[track_caller]
    pub fn ask<T: DeserializeOwned>(&mut self, order: Order) -> T {
        self.send(order);
        self.receive()
    }

    /// Does one operation. Descriptors stay open from one to the next.
    #[track_caller]
    pub fn run(&mut self, path: &str, op: Op) -> Outcome {
        let events: Vec<Vec<Event>> = self.ask(Order::Play(vec![vec![Step::new(path, op)]]));
        events[0][0].outcome
    }

    /// Repeats `op`, on a file that nobody else uses meanwhile, until it takes no round trip.
    #[track_caller]
    pub fn warm_up(&mut self, runtime: &Connected, path: &str, op: Op) {
        let asked =
            || ["sharing.blocking_writes", "sharing.served_reads"].map(|key| runtime.figure(key));
        wait_until("the client needs no round trip", || {
            let before = asked();
            let script = vec![Step::new(path, op.clone()); 32];
            let events: Vec<Vec<Event>> = self.ask(Order::Play(vec![script]));
            assert!(events[0].iter().all(|event| event.outcome.is_ok()), "{events:?}");
            asked() == before
        });
    }

    /// Gets the exclusive lease on `path`, by writing its first byte. The file is made if need be.
    #[track_caller]
    pub fn take_lease(&mut self, runtime: &Connected, path: &str) {
        let _ = self.run(path, Op::Create(Contents::MODE));
        self.warm_up(runtime, path, Op::Write { offset: 0, data: Data::numbered(0, 1) });
    }

    /// Writes 16 pieces, the first at offset 0, and gives what the file then begins with.
    #[track_caller]
    pub fn write_pieces(&mut self, path: &str) -> Vec<u8> {
        let mut written = Vec::new();
        for _ in 0..16 {
            let data = Data::numbered(fastrand::usize(..), 5000);
            self.run(path, Op::Write { offset: written.len(), data }).unwrap();
            written.extend(data.bytes());
        }
        written
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn suspend(&self) {
        suspend(self.pid());
    }

    /// Sends SIGKILL without waiting for the end.
    pub fn kill(&self) {
        kill_process(self.pid(), Signal::KILL).unwrap();
    }

    pub fn resume(&self) {
        kill_process(self.pid(), Signal::CONT).unwrap();
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn is_this_process() -> bool {
    env::var_os(SOCKET).is_some()
}

/// The agent's side.
pub fn obey() -> ExitCode {
    let socket = PathBuf::from(env::var_os(SOCKET).unwrap());
    let client = std::cell::LazyCell::new(|| Client::connect(&socket).unwrap().with_umask(0));
    let (mut players, mut hoard) = (Vec::new(), Vec::new());
    for line in io::stdin().lines().map_while(Result::ok) {
        // A change of user clears this.
        set_parent_process_death_signal(Some(Signal::KILL)).unwrap();
        let answer = match serde_json::from_str(&line).unwrap() {
            Order::Become { user, groups } => {
                let groups: Vec<_> = groups.into_iter().map(Gid::from_raw).collect();
                set_thread_groups(&groups).and(set_thread_gid(Gid::from_raw(user))).unwrap();
                json!(set_thread_uid(Uid::from_raw(user)).unwrap())
            }
            Order::Play(scripts) => json!(play::together(&client, &mut players, scripts)),
            Order::Stream(stream) => {
                let client = Client::clone(&client);
                thread::spawn(move || stream.write_for_ever(&client));
                json!(null)
            }
            Order::Scribble(scribble) => json!(scribble.apply()),
            Order::Hoard => loop {
                match Client::connect(&socket) {
                    Ok(client) => hoard.push(client),
                    Err(error) => break json!((hoard.len(), error.to_string())),
                }
            },
        };
        println!("{answer}");
    }
    ExitCode::SUCCESS
}
