//! The clients. Each is a thread of the test, which connects again whenever its node has gone.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use libfs::{Client, File, OpenOptions, XattrMode};
use testkit::cluster::tree::Tree;
use testkit::files::pattern;

use super::history::{Register, Span, Write, check_count, check_log};

const REGISTERS: usize = 4;
/// A register spans two blocks, and some records of the log do.
const REGISTER_WORDS: usize = 700;
const RECORD_WORDS: usize = 13;
/// The files that each node's churning client keeps.
const KEPT: usize = 24;

#[derive(Clone, Copy)]
pub enum Role {
    /// It never syncs, so only the fence keeps it from stale reads.
    Reader,
    Writer,
    /// It appends, moves the token and counts under a lock.
    Sharer,
    /// It makes and removes files of its own.
    Churner,
}

#[derive(Default)]
struct Noted {
    registers: [Register; REGISTERS],
    appends: Vec<(Write, Option<usize>)>,
    moves: Vec<u64>,
    counts: Vec<u64>,
    /// Acknowledged files, each with the seed and the length of its contents.
    files: BTreeMap<String, (u64, usize)>,
    torn: Vec<String>,
}

pub struct Load {
    began: Instant,
    next_value: AtomicU64,
    noted: Mutex<Noted>,
    /// Writes of registers acknowledged on each node.
    pub progress: [AtomicU64; 3],
    pub is_over: AtomicBool,
}

fn words(value: u64, count: usize) -> Vec<u8> {
    value.to_le_bytes().repeat(count)
}

/// The value that all of `bytes` repeat.
fn value_of(bytes: &[u8]) -> Option<u64> {
    let value = u64::from_le_bytes(*bytes.first_chunk()?);
    (words(value, bytes.len() / 8) == bytes).then_some(value)
}

/// The token's directory and its number, if this node sees it in one pass.
fn find_token(fs: &Client) -> io::Result<Option<(usize, u64)>> {
    for dir in 0..3 {
        if let Some(entry) = fs.read_dir(format!("/subtree{dir}/tokens"))?.next() {
            return Ok(Some((dir, entry?.file_name().to_str().unwrap().parse().unwrap())));
        }
    }
    Ok(None)
}

impl Load {
    pub fn prepare(fs: &Client) -> Load {
        (0..REGISTERS).for_each(|index| {
            fs.write(format!("/register{index}"), words(0, REGISTER_WORDS)).unwrap()
        });
        (0..3).for_each(|dir| fs.create_dir_all(format!("/subtree{dir}/tokens")).unwrap());
        fs.write("/log", "")
            .and(fs.write("/count", words(0, 1)))
            .and(fs.write("/subtree0/tokens/0", ""))
            .unwrap();
        fs.sync().unwrap();
        let (noted, progress, is_over) = Default::default();
        Load { began: Instant::now(), next_value: 1.into(), noted, progress, is_over }
    }

    fn now(&self) -> u64 {
        self.began.elapsed().as_nanos() as u64 + 1
    }

    fn note<T>(&self, note: impl FnOnce(&mut Noted) -> T) -> T {
        note(&mut self.noted.lock().unwrap())
    }

    pub fn run(&self, node: usize, socket: PathBuf, role: Role, mut random: Rng) {
        while !self.is_over.load(Relaxed) {
            let _ = self.connected(node, &socket, role, &mut random);
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn connected(
        &self,
        node: usize,
        socket: &Path,
        role: Role,
        random: &mut Rng,
    ) -> io::Result<()> {
        let fs = Client::connect(socket)?;
        let open = |path: String| OpenOptions::new().read(true).write(true).open(&fs, path);
        let registers: Vec<File> = (0..REGISTERS)
            .map(|index| open(format!("/register{index}")))
            .collect::<io::Result<_>>()?;
        let (log, count) =
            (OpenOptions::new().append(true).open(&fs, "/log")?, open("/count".into())?);
        while !self.is_over.load(Relaxed) {
            // The lower ones are rarely written, so that readers come to cache them.
            let (any, busy) =
                (random.usize(..REGISTERS), random.u8(1..).ilog2().saturating_sub(4) as usize);
            match (role, random.u8(..3)) {
                (Role::Reader, _) => (0..4).try_for_each(|_| self.read(any, &registers[any]))?,
                (Role::Writer, _) => self.write(node, busy, &registers[busy], random.usize(..4))?,
                (Role::Sharer, 0) => self.append(&log)?,
                (Role::Sharer, 1) => self.move_token(&fs, random.usize(..3))?,
                (Role::Sharer, _) => self.count(&count)?,
                (Role::Churner, _) => self.churn(&fs, node, random)?,
            }
            std::thread::sleep(Duration::from_millis(
                random.u64(..if matches!(role, Role::Churner) { 150 } else { 50 }),
            ));
        }
        Ok(())
    }

    fn read(&self, index: usize, file: &File) -> io::Result<()> {
        let (began, mut bytes) = (self.now(), words(0, REGISTER_WORDS));
        file.read_exact_at(&mut bytes, 0)?;
        let span = Span { began, ended: self.now() };
        self.note(|noted| match value_of(&bytes) {
            Some(value) => noted.registers[index].reads.push((value, span)),
            None => noted.torn.push(format!("register {index} at {span:?}")),
        });
        Ok(())
    }

    /// Runs `change` with a new value, and then `fsync`s `file` if there is one.
    fn attempt<T>(
        &self,
        file: Option<&File>,
        change: impl FnOnce(u64) -> io::Result<T>,
    ) -> (Write, io::Result<T>) {
        let (value, began) = (self.next_value.fetch_add(1, Relaxed), self.now());
        let changed = change(value);
        let span = Span { began, ended: if changed.is_ok() { self.now() } else { u64::MAX } };
        let synced =
            changed.and_then(|outcome| file.map_or(Ok(()), File::sync_all).map(|()| outcome));
        (Write { value, span, acknowledged: file.is_some() && synced.is_ok() }, synced)
    }

    /// Some writes that are not synced come first, so that the client gets to queue them.
    fn write(&self, node: usize, index: usize, file: &File, unsynced: usize) -> io::Result<()> {
        for synced in std::iter::repeat_n(None, unsynced).chain([Some(file)]) {
            let (write, outcome) =
                self.attempt(synced, |value| file.write_all_at(&words(value, REGISTER_WORDS), 0));
            self.note(|noted| noted.registers[index].writes.push(write));
            outcome?;
        }
        self.progress[node].fetch_add(1, Relaxed);
        Ok(())
    }

    fn append(&self, log: &File) -> io::Result<()> {
        let (append, end) = self
            .attempt(Some(log), |value| libfs::frontend::append(log, &words(value, RECORD_WORDS)));
        let place = end.as_ref().ok().map(|&(len, end)| end as usize / len - 1);
        self.note(|noted| noted.appends.push((append, place)));
        end.map(drop)
    }

    fn move_token(&self, fs: &Client, to: usize) -> io::Result<()> {
        let Some((from, number)) = find_token(fs)? else { return Ok(()) };
        match fs.rename(
            format!("/subtree{from}/tokens/{number}"),
            format!("/subtree{to}/tokens/{}", number + 1),
        ) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            moved => moved
                .and_then(|()| fs.open("/log")?.sync_all())
                .map(|()| self.note(|noted| noted.moves.push(number + 1))),
        }
    }

    fn count(&self, file: &File) -> io::Result<()> {
        let mut bytes = [0; 8];
        file.lock()?;
        file.read_exact_at(&mut bytes, 0)?;
        let step = u64::from_le_bytes(bytes) + 1;
        file.write_all_at(&step.to_le_bytes(), 0).and_then(|()| file.sync_all())?;
        self.note(|noted| noted.counts.push(step));
        file.unlock()
    }

    fn churn(&self, fs: &Client, node: usize, random: &mut Rng) -> io::Result<()> {
        let (seed, top) = (self.next_value.fetch_add(1, Relaxed), format!("/subtree{node}/files"));
        let (dir, len) = (format!("{top}/{seed}"), random.usize(..=1 << random.clone().u32(8..20)));
        fs.create_dir_all(&dir)?;
        let file = fs.create(format!("{dir}/draft"))?;
        file.write_all_at(&pattern(!seed, len + 5000), 0)?;
        file.punch_hole(100, 9000).and_then(|()| file.set_len(len as u64 / 2))?;
        file.write_all_at(&pattern(seed, len), 0)?;
        file.set_xattr("user.seed", seed.to_string(), XattrMode::Any)?;
        fs.symlink("file", format!("{dir}/link"))
            .and_then(|()| fs.hard_link(format!("{dir}/draft"), format!("{dir}/alias")))?;
        fs.rename(format!("{dir}/draft"), format!("{dir}/file"))?;
        if random.u8(..4) > 0 {
            file.sync_all()?;
            self.note(|noted| noted.files.insert(format!("{dir}/file"), (seed, len)));
        }
        let all: Vec<_> =
            fs.read_dir(&top)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
        if all.len() > KEPT {
            let dir = format!("{top}/{}", all[random.usize(..all.len())].display());
            if let Some((seed, len)) = self.note(|noted| noted.files.remove(&format!("{dir}/file")))
            {
                let found = fs.read(format!("{dir}/file"));
                if found.map_or_else(
                    |it| it.kind() == io::ErrorKind::NotFound,
                    |it| it != pattern(seed, len),
                ) {
                    self.note(|noted| {
                        noted.torn.push(format!("{dir}/file, which was acknowledged"))
                    });
                }
            }
            fs.remove_dir_all(dir)?;
        }
        Ok(())
    }

    /// Checks everything against the files that the cluster ends with, and sums it up.
    pub fn check(self, tree: &Tree) -> String {
        let (now, mut noted) = (self.now(), self.noted.into_inner().unwrap());
        let contents = |path: &str| {
            &tree.get(Path::new(path)).unwrap_or_else(|| panic!("{path} is lost")).contents
        };
        assert_eq!(noted.torn, [""; 0], "wrong bytes were read");
        for (index, register) in noted.registers.iter_mut().enumerate() {
            let last =
                value_of(contents(&format!("/register{index}"))).expect("a register is torn");
            register.reads.push((last, Span { began: now, ended: now }));
            register
                .check()
                .unwrap_or_else(|fault| panic!("register {index} is not linearizable: {fault}"));
        }
        let log: Option<Vec<u64>> =
            contents("/log").chunks(8 * RECORD_WORDS).map(value_of).collect();
        check_log(&noted.appends, &log.expect("a record is torn")).unwrap();
        check_count(&noted.counts, value_of(contents("/count")).unwrap()).unwrap();
        let tokens = Vec::from_iter(
            tree.keys().filter(|path| path.parent().is_some_and(|it| it.ends_with("tokens"))),
        );
        assert_eq!(tokens.len(), 1, "{tokens:?}");
        check_count(
            &noted.moves,
            tokens[0].file_name().unwrap().to_str().unwrap().parse().unwrap(),
        )
        .unwrap();
        for (path, &(seed, len)) in &noted.files {
            assert!(*contents(path) == pattern(seed, len), "{path} is not as it was acknowledged");
        }
        let reads: usize = noted.registers.iter().map(|it| it.reads.len()).sum();
        let writes =
            noted.registers.iter().flat_map(|it| &it.writes).filter(|it| it.acknowledged).count();
        let appends = noted.appends.iter().filter(|it| it.0.acknowledged).count();
        let (moves, counts, files) = (noted.moves.len(), noted.counts.len(), noted.files.len());
        assert!([reads, writes, appends, moves, counts, files].iter().all(|&count| count > 0));
        format!(
            "{reads} reads; acknowledged: {writes} writes, {appends} appends, {moves} renames, {counts} locked steps; {files} files kept"
        )
    }
}
