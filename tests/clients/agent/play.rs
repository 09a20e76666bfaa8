//! Carrying out steps through libfs, and timing them.

use std::collections::HashMap;
use std::fs::Permissions;
use std::io::{self, Seek, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use libfs::{Client, File, Metadata, OpenOptions};
use rustix::time::{ClockId, clock_gettime};

use crate::history::{Answer, Event, Op, Step};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Access {
    Read,
    Write,
    Append,
}

/// One thread's descriptors, which it opens as it comes to need them.
#[derive(Default)]
pub struct Player(HashMap<(String, Access), File>);

pub fn together<'a>(
    client: &Client,
    players: &'a mut Vec<Player>,
    scripts: Vec<Vec<Step>>,
) -> Vec<Vec<Event>> {
    players.resize_with(players.len().max(scripts.len()), Player::default);
    let start = &Barrier::new(scripts.len());
    thread::scope(|scope| {
        let spawn = |(player, script): (&'a mut Player, Vec<Step>)| {
            scope.spawn(move || {
                start.wait();
                script.into_iter().map(|step| player.play(client, step)).collect()
            })
        };
        let threads: Vec<_> = players.iter_mut().zip(scripts).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Nanoseconds on a clock that all processes share.
fn now() -> u64 {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap().as_nanos() as u64
}

impl Player {
    fn play(&mut self, client: &Client, step: Step) -> Event {
        thread::sleep(step.pause);
        let mut buffer = vec![0xEE; if let Op::Read { len, .. } = step.op { len } else { 0 }];
        let called = now();
        let result = self.perform(client, &step, &mut buffer);
        let returned = now();
        let errno = |error: io::Error| error.raw_os_error().unwrap_or_else(|| panic!("{error}"));
        Event { step, called, returned, outcome: result.map_err(errno) }
    }

    fn file(&mut self, client: &Client, path: &str, access: Access) -> io::Result<&File> {
        let key = (path.to_owned(), access);
        if !self.0.contains_key(&key) {
            let mut options = OpenOptions::new();
            options.read(access == Access::Read).write(access == Access::Write);
            self.0
                .insert(key.clone(), options.append(access == Access::Append).open(client, path)?);
        }
        Ok(&self.0[&key])
    }

    fn perform(&mut self, client: &Client, step: &Step, buffer: &mut [u8]) -> io::Result<Answer> {
        let path = &*step.path;
        let attrs =
            |of: Metadata| Answer::Attrs { len: of.len() as usize, mode: of.mode() & 0o7777 };
        match step.op {
            Op::Read { offset, len } if step.batched => {
                let (file, mut batch) =
                    (self.file(client, path, Access::Read)?, client.batch(len)?);
                batch.read(0, file, offset as u64, len)?;
                let len = batch.wait()?.unwrap().result?;
                return Ok(Answer::of_data(&batch.buffer(0)?[..len]));
            }
            Op::Write { offset, data } if step.batched => {
                let file = self.file(client, path, Access::Write)?;
                let mut batch = client.batch(data.len)?;
                batch.buffer(0)?.copy_from_slice(data.bytes());
                batch.write(0, file, offset as u64, data.len)?;
                assert_eq!(batch.wait()?.unwrap().result?, data.len);
            }
            Op::Read { offset, .. } => {
                let len = self.file(client, path, Access::Read)?.read_at(buffer, offset as u64)?;
                return Ok(Answer::of_data(&buffer[..len]));
            }
            Op::Write { offset, data } => {
                let file = self.file(client, path, Access::Write)?;
                assert_eq!(file.write_at(data.bytes(), offset as u64)?, data.len);
            }
            Op::Append(data) => {
                let mut file = self.file(client, path, Access::Append)?;
                assert_eq!(file.write(data.bytes())?, data.len);
                return Ok(Answer::End(file.stream_position()? as usize));
            }
            Op::FileStat => return self.file(client, path, Access::Read)?.metadata().map(attrs),
            Op::Stat => return client.metadata(path).map(attrs),
            Op::SetLen(len) => self.file(client, path, Access::Write)?.set_len(len as u64)?,
            Op::Sync => self.file(client, path, Access::Write)?.sync_all()?,
            Op::Close => self.0.retain(|(open, _), _| open != path),
            Op::Checkpoint => client.checkpoint()?,
            Op::Create(mode) => {
                OpenOptions::new().write(true).create_new(true).mode(mode).open(client, path)?;
            }
            Op::Chmod(mode) => client.set_permissions(path, Permissions::from_mode(mode))?,
            Op::Rename(ref to) => client.rename(path, to)?,
            Op::Unlink => client.remove_file(path)?,
        }
        Ok(Answer::Done)
    }
}
