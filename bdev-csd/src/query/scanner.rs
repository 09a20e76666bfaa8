//! Checking what a batch has read, and feeding it to the kernel: each file in order, holes included.

use bdev::ReadFault;
use format::{BLOCK, BLOCK_BYTES, FileBlock, Ino, Pointer};
use protocol::query::{Effort, Problem};

use super::batch::{Batch, Origin};
use super::findings::{Findings, Path, Sink};
use super::kernel::{Kernel, SLICE};
use super::layouts::{File, Piece, Role, Source, wide};
use super::parts::Unfinished;
use super::plan::PER_FILE;
use super::watch::Watch;

pub struct Scanner {
    pub kernel: Box<dyn Kernel>,
    pub effort: Effort,
    /// The file that has been begun and not ended. It may go on in the next batch.
    open: Option<Open>,
    /// The file that it has reached in the oldest batch, once it has begun that.
    cursor: Option<usize>,
    /// Some of the open file's data has been read anew since the file was begun.
    is_reread: bool,
}

struct Open {
    ino: Ino,
    len: u64,
    offset: u64,
    /// It has been left out, or the kernel has seen enough of it.
    skipped: bool,
    /// There have been findings about it, so it cannot be begun again.
    told: bool,
}

/// Why a scan has stopped.
pub enum Scanned {
    /// It has done about a slice of work.
    Slice,
    /// The batch has nothing more for it.
    Batch,
    /// This piece has to be mended first.
    Fault(Pointer, ReadFault),
}

impl Scanner {
    pub fn new(kernel: Box<dyn Kernel>) -> Scanner {
        Scanner { kernel, effort: Effort::default(), open: None, cursor: None, is_reread: false }
    }

    /// Whether the rest of the open file would make no difference.
    pub fn is_skipping(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.skipped)
    }

    /// Whether there have been findings about the open file.
    pub fn has_told(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.told)
    }

    /// The open file, and the block that holds its next byte.
    pub fn unfinished(&self) -> Unfinished {
        self.open.as_ref().map(|open| (open.ino, open.len, FileBlock::holding(open.offset)))
    }

    pub fn abandon(&mut self) {
        self.open = None;
    }

    /// Forgets the oldest batch. The open file stays open.
    pub fn leave_batch(&mut self) {
        self.cursor = None;
    }

    /// Notes that data has been read anew. A walked file may have changed since the first time.
    pub fn note_reread(&mut self) {
        self.is_reread = true;
    }

    /// Parks the kernel, and goes back to where it can take up the open file.
    pub fn park(&mut self) {
        self.kernel.park();
        if let Some(offset) = self.kernel.rewind()
            && let Some(open) = self.open.as_mut().filter(|open| !open.skipped)
        {
            open.offset = offset;
        }
    }

    /// Scans about a slice of a batch that has been read.
    pub fn scan(&mut self, batch: &Batch, watch: &Watch, findings: &mut Findings) -> Scanned {
        let (layouts, files) = (&*batch.pick.layouts, &batch.pick.plan.files);
        let watched = batch.origin == Origin::Walk && watch.has_any(&layouts.inodes);
        let mut is_reread = std::mem::take(&mut self.is_reread);
        let (mut at, mut work) = (self.cursor.take().unwrap_or(files.start), 0);
        let slice = self.kernel.slice();
        while at < files.end {
            if work >= slice {
                self.cursor = Some(at);
                return Scanned::Slice;
            }
            let file = &layouts.files[at];
            let path = Path { prefix: &batch.pick.prefix, name: layouts.name(file) };
            let sink = &mut Sink { findings, path };
            let (start, end) = match batch.origin {
                Origin::Walk => (0, file.len),
                Origin::Runtime { start, end } => (
                    if at == files.start { start } else { 0 },
                    if at + 1 == files.end { end } else { file.len },
                ),
            };
            work += PER_FILE;
            let is_in_doubt = std::mem::take(&mut is_reread) || self.open.is_none();
            if is_in_doubt && watched && !self.is_skipping() && watch.has(file.ino) {
                match self.open.take() {
                    Some(Open { told: true, .. }) => sink.findings.leave_out(path, Problem::Busy),
                    _ => sink.findings.refer(path),
                }
                at += 1;
                continue;
            }
            let mut open = self.open.take().unwrap_or_else(|| self.begin(file, sink));
            if file.role != Role::Scan && !std::mem::replace(&mut open.skipped, true) {
                sink.findings.leave_out(path, Problem::Damaged);
            }
            if open.offset < end && !open.skipped {
                match self.feed(batch, file, (end, slice), &mut open, sink) {
                    Ok(done) => work += done,
                    Err((pointer, fault)) => {
                        (self.open, self.cursor) = (Some(open), Some(at));
                        return Scanned::Fault(pointer, fault);
                    }
                }
            }
            if open.skipped {
                open.offset = end;
            } else {
                if open.offset == file.len {
                    self.kernel.end(sink);
                }
                open.offset = self.kernel.rewind().unwrap_or(open.offset);
            }
            let offset = open.offset;
            if offset < file.len {
                open.told |= findings.has_named_file();
                self.open = Some(open);
            } else if batch.origin != Origin::Walk {
                findings.reply.finished += 1;
            }
            if offset < start {
                // The kernel has gone back to data of an earlier batch, which the runtime sends again.
                break;
            }
            at += usize::from(offset == end);
        }
        Scanned::Batch
    }

    fn begin(&mut self, file: &File, sink: &mut Sink<'_>) -> Open {
        sink.findings.next_file();
        let refused = self.kernel.begin(file.len).inspect_err(|&problem| {
            sink.findings.leave_out(sink.path, problem);
        });
        self.effort.files += 1;
        self.effort.bytes = self.effort.bytes.saturating_add(file.len);
        Open { ino: file.ino, len: file.len, offset: 0, skipped: refused.is_err(), told: false }
    }

    /// Feeds the next zeros, or up to `slice` bytes of the next run of pieces below `end`. Says how
    /// much work that was.
    fn feed(
        &mut self,
        batch: &Batch,
        file: &File,
        (end, slice): (u64, usize),
        open: &mut Open,
        sink: &mut Sink<'_>,
    ) -> Result<usize, (Pointer, ReadFault)> {
        let mut pieces = &batch.pick.layouts.pieces[wide(&file.pieces)];
        // A small file is fed once, and needs no search for its place.
        if open.offset > 0 {
            pieces = &pieces[pieces.partition_point(|piece| piece.end() <= open.offset)..];
        }
        let data_at = pieces.first().map_or(end, |piece| piece.block.0 * BLOCK_BYTES);
        let work = if open.offset < data_at {
            let taken = self.kernel.zeros(data_at - open.offset, sink);
            open.offset += taken;
            taken.min(SLICE as u64) as usize
        } else if let Some(run) = next_run(batch, pieces, slice)? {
            // A kernel that has a short slice, or has gone back, starts in the middle of a piece.
            let rest = &run[(open.offset - data_at) as usize..];
            let len = (end - open.offset).min(rest.len().min(slice) as u64) as usize;
            self.kernel.data(&rest[..len], sink);
            open.offset += len as u64;
            len
        } else {
            sink.findings.leave_out(sink.path, Problem::Damaged);
            open.skipped = true;
            return Ok(BLOCK);
        };
        if self.kernel.has_enough() {
            self.kernel.end(sink);
            open.skipped = true;
        }
        Ok(work)
    }
}

/// The first of `pieces`, with the sound ones that follow it both in the file and in a read, up to
/// `most` bytes. Gives `None` if the first is damaged for good.
fn next_run<'a>(
    batch: &'a Batch,
    pieces: &[Piece],
    most: usize,
) -> Result<Option<&'a [u8]>, (Pointer, ReadFault)> {
    let start = match pieces[0].source {
        Source::Stored(pointer) => pointer,
        Source::Sent(start, len) => {
            return Ok(Some(&batch.pick.layouts.bytes[start as usize..][..len.into()]));
        }
    };
    if let Some(mended) = batch.mended(start) {
        return Ok(mended);
    }
    let bytes = batch.bytes_from(start).map_err(|fault| (start, fault))?;
    let mut len = 0;
    for piece in pieces {
        let Source::Stored(pointer) = piece.source else { break };
        let follows = pointer.address() == start.address() + len as u64
            && (piece.block.0 - pieces[0].block.0) * BLOCK_BYTES == len as u64;
        let fits = len == 0 || len + pointer.len() <= most.min(bytes.len());
        if !follows || !fits || !pointer.holds(&bytes[len..][..pointer.len()]) {
            break;
        }
        len += pointer.len();
    }
    if len == 0 { Err((start, ReadFault::Corrupt)) } else { Ok(Some(&bytes[..len])) }
}
