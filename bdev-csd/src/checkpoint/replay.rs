//! Replaying a delta: its surviving data goes to granted space, and the rest into the tree.

use std::collections::BTreeSet;

use bdev::Mover;
use format::{Heat, Ino, Packer, Pointer};
use protocol::command::{Checkpointed, Grant, Move, Piece, Work};

use super::apply::apply;
use super::delta::Delta;
use crate::error::{Error, Result};
use crate::moves;
use crate::volume::Update;

/// Moves are gathered up to this many, so that even small deltas are moved with large I/O.
const GATHERED: usize = 4096;

pub struct Replay<'a> {
    pub update: Update<'a>,
    /// All of it has been committed before, and only the reply is wanted.
    pub is_repeat: bool,
    mover: &'a Mover,
    /// By heat.
    packers: [Packer; 3],
    moves: Vec<Move>,
    /// How many of `moves` have been carried out.
    copied: usize,
    raw: Work,
    replayed: Work,
    incomplete: BTreeSet<Ino>,
}

impl<'a> Replay<'a> {
    pub fn new(update: Update<'a>, mover: &'a Mover, grant: Grant) -> Replay<'a> {
        let packers = grant.map(Packer::new);
        Replay {
            update,
            is_repeat: Default::default(),
            mover,
            packers,
            moves: Default::default(),
            copied: Default::default(),
            raw: Default::default(),
            replayed: Default::default(),
            incomplete: BTreeSet::new(),
        }
    }

    /// About how much memory the reply takes so far, in bytes.
    pub fn weight(&self) -> usize {
        size_of_val(&self.moves[..])
    }

    pub async fn replay(&mut self, delta: Delta) -> Result<()> {
        let volume = self.update.volume;
        self.raw.blocks += delta.raw.blocks;
        self.raw.inodes += delta.raw.inodes;
        let inodes = delta.into_sorted();

        let (mut pieces, mut packed) = (Vec::new(), Vec::new());
        for &(ino, ref inode) in &inodes {
            self.replayed.inodes += u64::from(inode.attrs.is_some());
            for (block, (pointer, heat)) in inode.data.blocks() {
                let mut piece = Piece { ino, block, pointer };
                if volume.layout.segment_of(pointer).is_some() {
                    // The runtime wrote it to the main area itself.
                } else if pointer.is_packed() {
                    packed.push((pieces.len(), heat));
                } else {
                    piece.pointer = self.place(piece, heat)?;
                }
                pieces.push(piece);
                if pieces.len() % 256 == 0 {
                    volume.media.reactor.breathe().await;
                }
            }
        }
        for (index, heat) in packed {
            pieces[index].pointer = self.place(pieces[index], heat)?;
        }
        self.packers.iter_mut().for_each(Packer::close_block);
        self.replayed.blocks += pieces.len() as u64;

        if self.is_repeat {
            self.copied = self.moves.len();
            return Ok(());
        }
        if self.moves.len() - self.copied >= GATHERED {
            self.copy().await?;
        }
        self.incomplete.extend(apply(&mut self.update, &inodes, &pieces).await?);
        Ok(())
    }

    /// Gives a piece a place among those of its heat or, failing that, of any.
    fn place(&mut self, piece: Piece, heat: Heat) -> Result<Pointer> {
        let from = piece.pointer;
        let mut heats = [heat].into_iter().chain(Heat::ALL);
        let address = heats.find_map(|heat| self.packers[heat as usize].place(from.len()));
        let to = from.at(address.ok_or(Error::Request("the grant is too small"))?);
        self.moves.push(Move { piece, to });
        Ok(to)
    }

    async fn copy(&mut self) -> Result<()> {
        let (volume, waiting) = (self.update.volume, &self.moves[self.copied..]);
        moves::copy(&volume.media, self.mover, waiting, volume.tree.on_damage.get()).await?;
        self.copied = self.moves.len();
        Ok(())
    }

    pub async fn finish(mut self, applied: u32) -> Result<Checkpointed> {
        if self.is_repeat && self.update.next.cursors != self.update.volume.superblock().cursors {
            return Err(Error::Request("a repeated checkpoint is not the last one"));
        }
        self.copy().await?;
        let Replay { update, packers, moves, raw, replayed, incomplete, .. } = self;
        let unused = packers.map(Packer::unused);
        Ok(Checkpointed {
            applied,
            moves,
            unused,
            raw,
            replayed,
            incomplete: incomplete.into_iter().collect(),
            committed: update.finish().await?,
        })
    }
}
