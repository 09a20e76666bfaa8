//! A writer that never ends, and what its file must hold whenever it is interrupted.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use libfs::{Client, OpenOptions};
use serde::{Deserialize, Serialize};
use testkit::wait_until;

use super::{Agent, Order};
use crate::history::Data;
use crate::setup::Connected;

const SLOTS: u64 = 16;

/// Writes numbered records in turn to a few slots of a file, which begin at `start`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stream {
    path: String,
    start: u64,
    record: usize,
    /// Outside csdfs: the number of writes that have returned.
    tally: PathBuf,
}

impl Stream {
    /// Has `agent` write to the `part`th stretch of `path`. Others may write to other parts.
    pub fn start(
        runtime: &Connected,
        agent: &mut Agent,
        path: &str,
        part: u64,
        record: usize,
    ) -> Stream {
        let tally = runtime.path(&format!("{path}.{part}.tally"));
        fs::write(&tally, 0u64.to_ne_bytes()).unwrap();
        let stream =
            Stream { path: path.into(), start: part * SLOTS * record as u64, record, tally };
        agent.ask::<()>(Order::Stream(stream.clone()));
        stream
    }

    pub(super) fn write_for_ever(self, client: &Client) {
        let tally = fs::File::options().write(true).open(&self.tally).unwrap();
        let file = OpenOptions::new().write(true).create(true).open(client, &self.path).unwrap();
        for number in 0.. {
            if file.write_all_at(self.bytes(number), self.offset(number)).is_err() {
                return;
            }
            tally.write_all_at(&(number + 1).to_ne_bytes(), 0).unwrap();
        }
    }

    fn offset(&self, number: u64) -> u64 {
        self.start + number % SLOTS * self.record as u64
    }

    fn bytes(&self, number: u64) -> &'static [u8] {
        Data::numbered((self.start + number) as usize, self.record).bytes()
    }

    fn completed(&self) -> u64 {
        u64::from_ne_bytes(fs::read(&self.tally).unwrap().try_into().unwrap())
    }

    #[track_caller]
    pub fn wait_for_progress(&self) {
        Stream::wait_for_all(std::slice::from_ref(self));
    }

    /// Waits until each has written all of its slots again.
    #[track_caller]
    pub fn wait_for_all(streams: &[Stream]) {
        let goals: Vec<_> = streams.iter().map(|stream| stream.completed() + 2 * SLOTS).collect();
        for (stream, goal) in streams.iter().zip(goals) {
            let what = format!("the writer at {} of {} gets on", stream.start, stream.path);
            wait_until(&what, || stream.completed() >= goal);
        }
    }

    /// With the writer dead or suspended: every write that returned is there, and the one that it
    /// was making is there whole or not at all.
    #[track_caller]
    pub fn assert_kept(&self, client: &Client) {
        let (completed, file) = (self.completed(), client.open(&self.path).unwrap());
        let mut found = vec![0; self.record];
        for number in completed - SLOTS..completed {
            file.read_exact_at(&mut found, self.offset(number)).unwrap();
            let replaced = number + SLOTS == completed && found == self.bytes(completed);
            let kept = found == self.bytes(number);
            assert!(kept || replaced, "{}: write {number} of {completed} is wrong", self.path);
        }
    }
}
