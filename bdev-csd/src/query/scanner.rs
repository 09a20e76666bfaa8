//! Checking what a batch has read, and feeding it to the kernel: each file in order, holes included.

use format::query::{Effort, Problem};
use format::{BLOCK, BLOCK_BYTES};

use super::batch::{Batch, Origin};
use super::findings::{Findings, Path, Sink};
use super::kernel::{Kernel, SLICE};
use super::layouts::{File, Role, Source};
use super::watch::Watch;

/// What a file costs beside its bytes.
const PER_FILE: usize = 64;

pub struct Scanner {
    pub kernel: Box<dyn Kernel>,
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
    read: usize,
}

impl Scanner {
    pub fn new(kernel: Box<dyn Kernel>) -> Scanner {
        Scanner { kernel, effort: Effort::default(), open: None, cursor: None }
    }

    /// Whether the rest of the open file would make no difference.
    pub fn is_skipping(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.skipped)
    }

    pub fn abandon(&mut self) {
        self.open = None;
    }

    /// Scans about a [`SLICE`] of a batch that has been read, and says whether that was the last.
    pub fn scan(&mut self, batch: &Batch, watch: &Watch, findings: &mut Findings) -> bool {
        let (layouts, files) = (&*batch.pick.layouts, &batch.pick.files);
        let watched = batch.origin == Origin::Walk && watch.has_any(&layouts.inodes);
        let mut at = self.cursor.take().unwrap_or(Cursor { file: files.start, piece: 0, read: 0 });
        let mut work = 0;
        while at.file < files.end {
            if work >= SLICE {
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
        } else if let Some(run) = next_run(batch, file, at) {
            let run = &run[..(end - open.offset).min(run.len() as u64) as usize];
            self.kernel.data(run, sink);
            open.offset += run.len() as u64;
            run.len()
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

/// Takes the pieces that follow one another both in the file and in a read, if they are sound.
fn next_run<'a>(batch: &'a Batch, file: &File, at: &mut Cursor) -> Option<&'a [u8]> {
    let layouts = &*batch.pick.layouts;
    let first = layouts.pieces[at.piece];
    let start = match first.source {
        Source::Stored(pointer) => pointer,
        Source::Sent(start, len) => {
            at.piece += 1;
            return Some(&layouts.bytes[start as usize..][..len.into()]);
        }
    };
    let bytes = batch.bytes_from(&mut at.read, at.piece, start)?;
    let mut len = 0;
    for piece in &layouts.pieces[at.piece..batch.pieces_end(at.read).min(file.pieces.end as usize)]
    {
        let Source::Stored(pointer) = piece.source else { break };
        let follows = pointer.address() == start.address() + len as u64
            && (piece.block.0 - first.block.0) * BLOCK_BYTES == len as u64;
        if !follows || len >= SLICE {
            break;
        }
        if !pointer.holds(&bytes[len..][..pointer.len()]) {
            return None;
        }
        (len, at.piece) = (len + pointer.len(), at.piece + 1);
    }
    Some(&bytes[..len])
}
