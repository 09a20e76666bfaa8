//! Running the runtime's requests.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use bdev::{Budget, Mover, RetryCounts};
use format::Owner;
use format::transaction::Ring;
use format::{BLOCK_BYTES, Segment};
use protocol::command::{self, Move, OnDamage, Opened, Refusal, Reply, Request};
use protocol::scrub::Damage;
use protocol::status::ReadFaults;
use reactor::Event;

use crate::backlog::{self, Backlog, Break};
use crate::error::{Error, Result};
use crate::media::Media;
use crate::query::Queries;
use crate::space_map::end_in_segment;
use crate::volume::Volume;
use crate::{checkpoint, gc, query, salvage, scrub};

/// The most items in the reply to one scan.
const MAX_SCAN: u32 = 1024;

pub struct Service {
    media: Rc<Media>,
    mover: Mover,
    cache_pages: usize,
    query_memory: query::Memory,
    loaded: RefCell<Option<Loaded>>,
    writer: Cell<Writer>,
    /// What has been migrated from each segment, and awaits a remap.
    migrated: RefCell<BTreeMap<Segment, Vec<Move>>>,
    pub owner: Cell<Owner>,
    /// Nothing that it writes lasts, so it may give up what is damaged.
    pub salvaging: Cell<bool>,
    /// The damaged transaction at which it gave up the backlog.
    cut_at: Cell<Option<(Ring, u64)>>,
    /// The runtime believes the file system to be open, so the first request loads it.
    resuming: Cell<bool>,
    resumed: Event,
}

/// An open file system, and the queries on it.
#[derive(Clone)]
struct Loaded {
    volume: Rc<Volume>,
    queries: Rc<Queries>,
}

#[derive(Clone, Copy, PartialEq)]
enum Writer {
    Idle,
    Busy,
    /// An update stopped half-way, and not for a read. The committed state can still be read, and opened afresh.
    Failed,
}

impl Service {
    pub fn new(media: Rc<Media>, cache_pages: usize, query_memory: Budget) -> io::Result<Service> {
        let mover = Mover::new(media.reactor.clone(), media.device.clone(), format::checksum)?;
        Ok(Service {
            media,
            mover,
            cache_pages,
            query_memory: query::Memory::new(query_memory),
            loaded: RefCell::default(),
            writer: Cell::new(Writer::Idle),
            migrated: RefCell::default(),
            owner: Cell::default(),
            cut_at: Cell::default(),
            salvaging: Cell::default(),
            resuming: Cell::default(),
            resumed: Event::default(),
        })
    }

    pub fn resume(&self) {
        self.resuming.set(true);
    }

    /// Runs an encoded request, and gives the encoded reply.
    pub async fn answer(&self, request: &[u8]) -> Vec<u8> {
        let request = command::decode(request).map_err(|_| Error::Request("it is malformed"));
        let refusal = match async { self.run(request?).await }.await {
            Ok(reply) => return reply,
            Err(error) if error.may_pass() => Refusal::Unread {
                may_be_done: self.resuming.get()
                    || self.loaded.borrow().as_ref().is_some_and(|it| it.volume.resumed.get()),
                cause: error.to_string(),
                outage: self.media.is_in_outage().await,
            },
            Err(error) => Refusal::Failed(error.to_string()),
        };
        command::encode(&self.reply(Err::<(), _>(refusal)))
    }

    fn reply<T>(&self, result: std::result::Result<T, Refusal>) -> Reply<T> {
        let RetryCounts { retries, recovered, unrecovered } = self.media.retrier.take_counts();
        Reply { read_faults: ReadFaults { retries, recovered, unrecovered }, result }
    }

    /// The long commands are boxed, since every command pays for copying the largest future here.
    async fn run(&self, request: Request) -> Result<Vec<u8>> {
        macro_rules! reply {
            ($value:expr) => {
                command::encode(&self.reply(Ok($value)))
            };
        }
        if request == Request::Open {
            self.writer
                .update(|writer| if writer == Writer::Failed { Writer::Idle } else { writer });
            return Ok(reply!(Box::pin(self.exclusively(self.open())).await?));
        }
        let Loaded { volume, queries } = &self.loaded().await?;
        Ok(match request {
            Request::Open => unreachable!("handled above"),
            Request::Scan { from, to, limit } => {
                reply!(volume.scan(&(from..to), limit.min(MAX_SCAN) as usize).await?)
            }
            Request::Checkpoint { batch, grant, coalesce, on_damage } => {
                if !checkpoint::is_in_bounds(volume, &batch, &grant) {
                    return Err(Error::Request("a checkpoint is out of bounds"));
                }
                let work = checkpoint::checkpoint(volume, &self.mover, &batch, grant, coalesce);
                reply!(self.update(volume, on_damage, work).await?)
            }
            Request::Begin { epoch, logs, on_damage } => {
                reply!(
                    self.update(volume, on_damage, checkpoint::begin(volume, epoch, logs)).await?
                )
            }
            Request::Enrol(membership) => {
                let mut update = volume.update();
                update.next.membership = membership;
                reply!(self.update(volume, OnDamage::Postpone, update.finish()).await?)
            }
            Request::Query(step) => {
                reply!(&*Box::pin(query::step(queries, &self.query_memory, *step)).await?)
            }
            Request::Scrub(from) => {
                let mut step = Box::pin(scrub::step(volume, &from)).await;
                let cut = self.cut_at.get().filter(|_| from.is_empty());
                step.damage.extend(cut.map(|(ring, index)| Damage::Transaction(ring, index)));
                reply!(step)
            }
            Request::Salvage { from, to, limit } => {
                reply!(salvage::scan(volume, &(from..to), limit.min(MAX_SCAN) as usize).await)
            }
            Request::Keep(convoy) => {
                reply!(Box::pin(gc::keep(volume, &self.mover, &convoy)).await?)
            }
            Request::Survey(segment) => reply!(gc::survey(volume, segment).await?),
            Request::Migrate { segment, convoys, copied, on_damage } => {
                let moves = Box::pin(gc::migrate(
                    volume,
                    &self.mover,
                    segment,
                    &convoys,
                    copied,
                    on_damage,
                ))
                .await?;
                let addresses: Vec<u64> = moves.iter().map(|moved| moved.to.address()).collect();
                self.migrated.borrow_mut().insert(segment, moves);
                reply!(addresses)
            }
            Request::Remap(segments, on_damage) => {
                let migrated = self.migrated.take();
                let moves: Option<Vec<_>> =
                    segments.iter().map(|segment| migrated.get(segment).cloned()).collect();
                let Some(moves) = moves else {
                    return Ok(command::encode(&self.reply(Err::<(), _>(Refusal::NotMigrated))));
                };
                let remapped =
                    self.update(volume, on_damage, gc::remap(volume, moves.concat())).await;
                if let Err(Error::Unread(..)) = remapped {
                    self.migrated.replace(migrated);
                }
                reply!(remapped?)
            }
        })
    }

    async fn loaded(&self) -> Result<Loaded> {
        self.resumed.until(|| !self.resuming.get() || self.writer.get() != Writer::Busy).await;
        if self.resuming.get() {
            let loaded = Box::pin(self.exclusively(self.load())).await;
            self.resuming.set(loaded.as_ref().is_err_and(Error::may_pass));
            self.resumed.notify();
            let volume = loaded?;
            volume.resumed.set(true);
            self.install(volume);
        }
        self.loaded.borrow().clone().ok_or(Error::Request("nothing is open"))
    }

    fn install(&self, volume: Volume) {
        let volume = Rc::new(volume);
        let queries = Queries::new(volume.clone(), self.cache_pages * format::BLOCK / 2);
        self.loaded.replace(Some(Loaded { volume, queries }));
    }

    /// Runs an update of `volume`. One that fails in a read is undone, and can be made again.
    fn update<T>(
        &self,
        volume: &Volume,
        on_damage: OnDamage,
        update: impl Future<Output = Result<T>>,
    ) -> impl Future<Output = Result<T>> {
        let update = Box::pin(update);
        self.exclusively(async move {
            volume.tree.on_damage.set(if self.salvaging.get() {
                OnDamage::GiveUp
            } else {
                on_damage
            });
            let result = update.await;
            volume.tree.on_damage.take();
            if let Err(Error::Unread(..)) = result {
                volume.tree.roll_back();
            }
            result
        })
    }

    async fn exclusively<T>(&self, update: impl Future<Output = Result<T>>) -> Result<T> {
        match self.writer.get() {
            Writer::Idle => self.writer.set(Writer::Busy),
            Writer::Busy => return Err(Error::Request("another update is running")),
            Writer::Failed => return Err(Error::Request("an earlier update failed")),
        }
        let result = update.await;
        let has_failed = result.as_ref().is_err_and(|error| !error.may_pass());
        self.writer.set(if has_failed { Writer::Failed } else { Writer::Idle });
        result
    }

    async fn load(&self) -> Result<Volume> {
        let (mut superblock, _) = match self.media.read_superblock().await {
            Err(Error::Io(error)) => Err(Error::Unread("the superblock".into(), error.into())),
            read => read,
        }?;
        if !self.salvaging.get() {
            superblock.check_writable()?;
        }
        superblock.owner = self.owner.get();
        // After a kill, what can be read may still be in a volatile cache, and the two copies may
        // differ. Nothing may be built on either until it is durable.
        self.media.write_superblock(&superblock).await?;
        match self.salvaging.get() {
            true => Ok(Volume::salvage(self.media.clone(), superblock, self.cache_pages).await),
            false => Volume::load(self.media.clone(), superblock, self.cache_pages).await,
        }
    }

    async fn open(&self) -> Result<Opened> {
        self.loaded.take();
        self.migrated.take();
        self.resuming.set(false);
        let volume = self.load().await?;

        let (superblock, layout) = (volume.superblock(), volume.layout);
        let mut found = Backlog::find(&self.media, superblock).await?;
        if let Some(Break { ring, index, beyond }) = &found.broken {
            if !self.salvaging.get() {
                return Err(Error::damaged_transaction(*ring, *index));
            }
            self.cut_at.set(Some((*ring, *index)));
            tracing::warn!(
                event = "backlog_cut",
                recovered = found.transactions.len(),
                left_out = beyond.len(),
                "{} transaction {index} is damaged, so files are as they were before it; \
                 `csdfs fsck` names those that changed later",
                ring.name()
            );
        }
        let (mut backlog, mut streamed) = (Vec::new(), BTreeMap::new());
        for transaction in std::mem::take(&mut found.transactions) {
            let mut in_ring = 0;
            found
                .read(transaction, |record| {
                    for pointer in backlog::pieces(record).map(|piece| piece.pointer) {
                        let Some(segment) = layout.segment_of(pointer) else {
                            in_ring += pointer.footprint();
                            continue;
                        };
                        let end = streamed.entry(segment).or_default();
                        *end = end_in_segment(&layout, pointer).max(*end);
                    }
                })
                .await?;
            backlog.push((transaction.0, in_ring.div_ceil(BLOCK_BYTES)));
        }
        let usage = volume.tree.space.borrow().usage(streamed.clone());
        self.install(volume);
        Ok(Opened {
            id: superblock.id,
            layout,
            usage,
            backlog,
            streamed: streamed.into_keys().collect(),
            logs: superblock.logs,
            membership: superblock.membership,
        })
    }
}
