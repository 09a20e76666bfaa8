//! Checking what a batch has read, and feeding it to the kernel: each file in order, holes included.

use format::query::{Effort, Problem};
use format::{BLOCK, BLOCK_BYTES};

use super::batch::{Batch, Origin};
use super::findings::{Findings, Path, Sink};
use super::kernel::{Kernel, SLICE};
use super::layouts::{File, Role, Source};
use super::plan::PER_FILE;
use super::watch::Watch;

pub struct Scanner {
    pub kernel: Box<dyn Kernel>,
    slice: usize,
    pub effort: Effort,
    /// The file that has been begun and not ended. It may go on in the next batch.
    open: Option<Open>,
    /// Where it is in the oldest batch, once it has begun that.
    cursor: Option<Cursor>,
}

struct Open {
    offset: u64,
    /// It has been left out, or the kernel has seen enough of it.
    skipped: bool,
}

struct Cursor {
    file: usize,
    piece: usize,
}

impl Scanner {
    pub fn new(kernel: Box<dyn Kernel>) -> Scanner {
        Scanner {
            slice: kernel.slice(),
            kernel,
            effort: Effort::default(),
            open: None,
            cursor: None,
        }
    }

    /// Whether the rest of the open file would make no difference.
    pub fn is_skipping(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.skipped)
    }

    pub fn abandon(&mut self) {
        self.open = None;
    }

    /// Scans about a slice of a batch that has been read, and says whether that was the last.
    pub fn scan(&mut self, batch: &Batch, watch: &Watch, findings: &mut Findings) -> bool {
        let (layouts, files) = (&*batch.pick.layouts, &batch.pick.plan.files);
        let watched = batch.origin == Origin::Walk && watch.has_any(&layouts.inodes);
        let mut at = self.cursor.take().unwrap_or(Cursor { file: files.start, piece: 0 });
        let mut work = 0;
        while at.file < files.end {
            if work >= self.slice {
                self.cursor = Some(at);
                return false;
            }
            let file = &layouts.files[at.file];
            let path = Path { prefix: &batch.pick.prefix, name: layouts.name(file) };
            let sink = &mut Sink { findings, path };
            let end = match batch.origin {
                Origin::Runtime { end } if at.file + 1 == files.end => end,
                _ => file.len,
            };
            work += PER_FILE;
            let mut open = match self.open.take() {
                Some(open) => open,
                None if watched && watch.has(file.ino) => {
                    sink.findings.refer(path);
                    at.file += 1;
                    continue;
                }
                None => self.begin(file, sink),
            };
            if file.role != Role::Scan && !std::mem::replace(&mut open.skipped, true) {
                sink.findings.leave_out(path, Problem::Damaged);
            }
            at.piece = at.piece.max(file.pieces.start as usize);
            if open.offset < end && !open.skipped {
                work += self.feed(batch, file, end, (&mut at, &mut open), sink);
            }
            if open.skipped {
                open.offset = end;
            }
            at.file += usize::from(open.offset == end);
            if open.offset < file.len {
                self.open = Some(open);
            } else if !open.skipped {
                self.kernel.end(sink);
            }
        }
        true
    }

    fn begin(&mut self, file: &File, sink: &mut Sink<'_>) -> Open {
        sink.findings.next_file();
        let refused = self.kernel.begin(file.len).inspect_err(|&problem| {
            sink.findings.leave_out(sink.path, problem);
        });
        self.effort.files += 1;
        self.effort.bytes = self.effort.bytes.saturating_add(file.len);
        Open { offset: 0, skipped: refused.is_err() }
    }

    /// Feeds the next zeros or the next run of pieces below `end`, and says how much work that was.
    fn feed(
        &mut self,
        batch: &Batch,
        file: &File,
        end: u64,
        (at, open): (&mut Cursor, &mut Open),
        sink: &mut Sink<'_>,
    ) -> usize {
        let pieces = &batch.pick.layouts.pieces[..file.pieces.end as usize];
        let data_at = pieces.get(at.piece).map_or(end, |piece| piece.block.0 * BLOCK_BYTES);
        let work = if open.offset < data_at {
            let taken = self.kernel.zeros(data_at - open.offset, sink);
            open.offset += taken;
            taken.min(SLICE as u64) as usize
        } else if let Some((run, pieces)) = next_run(batch, file, at, self.slice) {
            // A kernel with a short slice comes back for the rest of a piece.
            let rest = &run[(open.offset - data_at) as usize..];
            let len = (end - open.offset).min(rest.len().min(self.slice) as u64) as usize;
            self.kernel.data(&rest[..len], sink);
            open.offset += len as u64;
            at.piece += if len == rest.len() { pieces } else { 0 };
            len
        } else {
            sink.findings.leave_out(sink.path, Problem::Damaged);
            open.skipped = true;
            return BLOCK;
        };
        if self.kernel.has_enough() {
            self.kernel.end(sink);
            open.skipped = true;
        }
        work
    }
}

/// The next piece, if it is sound, with those that follow it both in the file and in a read, up to
/// `most` bytes. Also gives how many they are.
fn next_run<'a>(
    batch: &'a Batch,
    file: &File,
    at: &Cursor,
    most: usize,
) -> Option<(&'a [u8], usize)> {
    let layouts = &*batch.pick.layouts;
    let first = layouts.pieces[at.piece];
    let start = match first.source {
        Source::Stored(pointer) => pointer,
        Source::Sent(start, len) => {
            return Some((&layouts.bytes[start as usize..][..len.into()], 1));
        }
    };
    let bytes = batch.bytes_from(start)?;
    let (mut len, mut count) = (0, 0);
    for piece in &layouts.pieces[at.piece..file.pieces.end as usize] {
        let Source::Stored(pointer) = piece.source else { break };
        let follows = pointer.address() == start.address() + len as u64
            && (piece.block.0 - first.block.0) * BLOCK_BYTES == len as u64;
        if !follows || (count > 0 && len + pointer.len() > most.min(bytes.len())) {
            break;
        }
        if !pointer.holds(&bytes[len..][..pointer.len()]) {
            return None;
        }
        (len, count) = (len + pointer.len(), count + 1);
    }
    Some((&bytes[..len], count))
}
