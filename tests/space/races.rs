//! Writes, truncations, unlinks and reads while the collector runs without a pause.

use std::cell::Cell;
use std::time::Duration;

use format::BLOCK;
use futures_lite::future::zip;
use runtime::MAX_IO;

use crate::rig::{MIB, ROOT, Rig, Setup};
use crate::stamped::{paint, read};

const FILES: usize = 40;
const STEPS: usize = 1500;

/// A client with files of its own, and what they must hold.
struct Client {
    id: u64,
    files: Vec<Vec<u8>>,
    random: fastrand::Rng,
}

impl Client {
    fn new(id: u64) -> Client {
        Client { id, files: vec![Vec::new(); FILES], random: fastrand::Rng::with_seed(id) }
    }

    async fn step(&mut self, rig: &Rig) {
        let (index, random) = (self.random.usize(..FILES), &mut self.random);
        let (path, model) = (format!("/{}-{index}", self.id), &mut self.files[index]);
        let file = rig.open(&path).await.unwrap();
        // Every other file is small enough to be packed.
        let longest = if index % 2 == 0 { MAX_IO } else { BLOCK };
        match random.u32(..20) {
            0 => {
                rig.fs.unlink(&ROOT, path.as_bytes()).await.unwrap();
                assert!(read(&file, 0, MAX_IO).await[..] == std::mem::take(model), "{path}");
            }
            1 | 2 => {
                model.resize(random.usize(..longest), 0);
                file.set_len(model.len() as u64).await.unwrap();
            }
            3 => file.sync().await.unwrap(),
            4..12 => {
                let start = random.usize(..longest);
                let end = longest.min(start + random.usize(1..longest / 2));
                model.resize(model.len().max(end), 0);
                paint(&mut model[start..end], random.u64(..));
                file.write(Some(start as u64), &model[start..end]).await.unwrap();
            }
            _ => assert!(read(&file, 0, MAX_IO).await[..] == model[..], "{path}"),
        }
    }

    async fn verify(&self, rig: &Rig) {
        for (index, model) in self.files.iter().enumerate() {
            let file = rig.open(&format!("/{}-{index}", self.id)).await.unwrap();
            assert!(read(&file, 0, MAX_IO).await[..] == model[..]);
        }
    }
}

fn race(seed: u64, change: impl FnOnce(&mut Setup)) {
    let mut setup = Setup { jitter: Some(seed), ..Setup::of(64 * MIB) };
    setup.sizes.section = Some((2 * MIB) << (seed % 2));
    change(&mut setup);
    setup.run(async |rig| {
        let mut clients = [0, 1, 2, 3].map(|id| Client::new(4 * seed + id));
        let (running, overlapped) = (Cell::new(clients.len()), Cell::new(0));
        let work = async |client: &mut Client| {
            for _ in 0..STEPS {
                let segments = rig.fs.status().gc.segments;
                client.step(rig).await;
                rig.reactor.sleep(Duration::from_micros(100)).await;
                overlapped.update(|sum| sum + u32::from(rig.fs.status().gc.segments > segments));
            }
            running.update(|count| count - 1);
        };
        let collect = async {
            while running.get() > 0 {
                rig.fs.collect().await.unwrap();
                rig.reactor.sleep(Duration::from_millis(1)).await;
            }
        };
        let [a, b, c, d] = clients.each_mut().map(work);
        zip(zip(zip(a, b), zip(c, d)), collect).await;
        assert!(overlapped.get() > 20, "only {} steps met a remap", overlapped.get());

        rig.restart().await;
        for client in &clients {
            client.verify(rig).await;
        }
    });
}

#[test]
fn with_migration_in_the_drive() {
    (0..4).for_each(|seed| race(seed, |_| {}));
}

#[test]
fn with_migration_through_the_host() {
    (4..6).for_each(|seed| race(seed, |setup| setup.config.host_gc = true));
}

#[test]
fn with_block_maps_leaving_the_cache() {
    (6..8).for_each(|seed| race(seed, |setup| setup.config.cache_bytes = 256 << 10));
}

#[test]
fn with_one_head_and_ordered_replay() {
    race(8, |setup| (setup.config.separate_heat, setup.config.coalesce) = (false, false));
}
