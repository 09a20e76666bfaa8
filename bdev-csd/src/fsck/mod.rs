//! The offline check. It reads every structure and every block of data, and writes nothing.
//!
//! One walk of the tree feeds three checks: `files` compares inodes, names and block maps, `space`
//! counts what the space map should say, and `data` verifies each piece. The cross-checks run only if
//! every page could be read, since otherwise each lost item would be a finding of its own.

mod data;
mod files;
mod report;
mod space;

use std::collections::BTreeSet;
use std::rc::Rc;

use bdev::Bdev;
use format::item::{self, Chunk, Key, KeyRange};
use protocol::command::Piece;
use reactor::Handle;

use format::{Ino, Malformed, Superblock};

use crate::backlog::{self, Backlog, Break};
use crate::error::{Error, Result};
use crate::media::Media;
use crate::tree::Walk;
use crate::volume::read_space_map;
use data::DataCheck;
pub use data::damaged_pieces;
use files::FileCheck;
use report::Findings;
pub use report::{Finding, Report};
use space::SpaceCheck;

/// Checks the file system on `device`. An error means that there is none that could be checked.
pub async fn fsck(reactor: &Handle, device: Rc<dyn Bdev>) -> std::result::Result<Report, Error> {
    let media = &Media::new(reactor.clone(), device, 0)?;
    let (superblock, copies) = media.read_superblock().await?;
    let mut check = Check {
        findings: Findings::default(),
        files: FileCheck::default(),
        space: SpaceCheck::new(superblock.layout),
        data: DataCheck::new(media),
        has_features: superblock.write_features != 0,
    };
    for (index, _) in copies.iter().enumerate().filter(|(_, copy)| copy.is_err()) {
        check
            .findings
            .add(format!("superblock copy {index} is damaged; the next start mends it"), []);
    }

    let whole = check.tree(media, &superblock).await;
    let Check { findings, files, space, .. } = &mut check;
    files.finish(findings, superblock.next_ino, whole);
    match read_space_map(media, &superblock).await {
        Some(stored) if whole => space.compare(&stored, findings),
        Some(_) => {}
        None => findings.add("the space map is damaged; the next start rebuilds it".into(), []),
    }
    let backlog = check.backlog(media, superblock).await.unwrap_or_else(|error| {
        check.findings.add(format!("the rings cannot be read, which fails a start: {error}"), []);
        0
    });
    check.data.finish(&mut check.findings).await;
    Ok(Report { needs_logs: superblock.logs != 0, ..check.files.report(check.findings, backlog) })
}

struct Check<'a> {
    findings: Findings,
    files: FileCheck,
    space: SpaceCheck,
    data: DataCheck<'a>,
    /// A later release has said that it stores more than this one knows of.
    has_features: bool,
}

impl Check<'_> {
    /// Checks the tree and the data that it points at. Says whether every item could be read.
    async fn tree(&mut self, media: &Media, superblock: &Superblock) -> bool {
        let mut walk = Walk::new(media, superblock.layout.metadata, superblock.root);
        let mut whole = true;
        while let Some(visit) = walk.next().await {
            let Ok(page) = visit.page else {
                whole = false;
                let text = format!("metadata page {} is damaged or unreadable", visit.at.page);
                self.findings.add_range(text, inodes_in(&visit.keys));
                continue;
            };
            self.space.page(visit.at.page, &mut self.findings);
            for (key, value) in page.entries().filter(|_| page.level() == 0) {
                if let Err(error) = self.item(key, value) {
                    whole = false;
                    let text = format!("metadata page {} holds a {error}", visit.at.page);
                    self.findings.add_range(text, inodes_in(&(key.to_vec()..key.to_vec())));
                }
            }
            self.data.catch_up(&mut self.findings).await;
        }
        whole
    }

    fn item(&mut self, key: &[u8], value: &[u8]) -> std::result::Result<(), Malformed> {
        match Key::decode(key)? {
            Key::Inode(ino) => self.files.inode(ino, item::decode_inode(value)?),
            Key::Entry(dir, name) => self.files.entry(dir, name, item::decode_entry(value)?),
            Key::Chunk(ino, index) => {
                for (slot, pointer) in Chunk::decode(value)?.pointers() {
                    let piece = Piece { ino, block: index.block(slot), pointer };
                    self.files.piece(piece);
                    if self.space.piece(piece, &mut self.findings) {
                        self.data.push(piece);
                    }
                }
            }
            Key::Xattrs(ino, _) => self.files.xattrs(ino, value),
            Key::Orphan(ino) => self.files.orphan(ino),
            Key::Unknown(..) | Key::UnknownGlobal(_) if self.has_features => {}
            Key::Unknown(..) | Key::UnknownGlobal(_) => return Err(Malformed("key")),
            Key::Summary(segment, ..) => self.space.summary(segment, &item::decode_summary(value)?),
        }
        Ok(())
    }

    /// Checks the transactions that await recovery and their data, and counts them.
    async fn backlog(&mut self, media: &Media, superblock: Superblock) -> Result<u64> {
        let mut backlog = Backlog::find(media, superblock).await?;
        for transaction in backlog.transactions.clone() {
            backlog
                .read(transaction, |record| {
                    backlog::pieces(record).for_each(|piece| self.data.push(piece));
                    self.files.name_from(record);
                })
                .await?;
            self.data.catch_up(&mut self.findings).await;
        }
        if let Some(Break { ring, index, beyond }) = backlog.broken.take() {
            let mut inodes = BTreeSet::new();
            for transaction in beyond {
                // One of these is the damaged one, of which nothing can be told.
                let _ = backlog
                    .read(transaction, |record| {
                        inodes.insert(record.ino());
                        self.files.name_from(record);
                    })
                    .await;
            }
            let text = format!(
                "{} transaction {index} is damaged, so it and later ones cannot be recovered",
                ring.name()
            );
            self.findings.add(text, inodes);
        }
        Ok(backlog.transactions.len() as u64)
    }
}

/// The inodes that may have items among `keys`.
pub fn inodes_in(keys: &KeyRange) -> std::ops::RangeInclusive<Ino> {
    let ino = |key: &[u8]| Ino(key.first_chunk().map_or(0, |&bytes| u64::from_be_bytes(bytes)));
    let ends_before_inode =
        keys.start < keys.end && matches!(Key::decode(&keys.end), Ok(Key::Inode(_)));
    ino(&keys.start)..=Ino(ino(&keys.end).0.saturating_sub(ends_before_inode.into()))
}
