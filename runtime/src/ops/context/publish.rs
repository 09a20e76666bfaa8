//! Publishing: all that follows from a change is decided here, and nowhere else.

use format::redo::Effect;
use format::{BLOCK_BYTES, Target};

use super::{Context, Role};
use crate::ops::files::Files;
use crate::ops::outcome::{Origin, Outcome, Queued, Written};
use crate::ops::stream;
use crate::store::block_map::slots;
use crate::store::kernel_cache::KernelCache;
use crate::store::metadata::Metadata;
use crate::store::pages::{Pages, spans};

impl Context<'_> {
    /// Reports a result of the running operation. This is inlined, so that each call compiles to the
    /// code for its own kind of outcome.
    #[inline(always)]
    pub fn publish(&mut self, files: &mut Files<'_>, outcome: Outcome<'_>) {
        if let Outcome::Attrs { ino } = outcome {
            self.around.coherence.invalidate(ino);
        }
        if self.role != Role::Kernel {
            tell_kernel(self.around.kernel, outcome);
        }
        if self.around.redo.is_some() || self.around.replication.is_some() {
            let effect = effect_of(files.metadata, outcome, self);
            match outcome {
                Outcome::Written(written) => {
                    self.log_write(files.pages, &written, effect);
                    self.replicate_write(files, &written, effect);
                }
                _ => self.log_and_replicate(files.metadata, effect),
            }
        }
        if let Outcome::Written(Written { ino, offset, len, in_order: true, .. }) = outcome {
            stream::write_behind(files, self.around.stream, ino, offset..offset + len as u64);
        }
    }

    /// Ends a try of an operation, so that other nodes apply its effects all at once.
    #[inline]
    pub fn finish(self) {
        if let Some(node) = self.around.replication {
            node.end_operation();
        }
    }

    fn log_and_replicate(&mut self, metadata: &mut Metadata, effect: Effect<'_>) {
        if let Some(redo) = &mut self.around.redo {
            redo.note(effect);
        }
        if let Some(node) = &mut self.around.replication {
            node.record(effect, metadata.peek(effect.subject()), self.lease, 0);
        }
    }

    fn log_write(&mut self, pages: &Pages, written: &Written<'_>, effect: Effect<'_>) {
        let now = self.now();
        let Some(redo) = &mut self.around.redo else { return };
        let Origin::Queued(&Queued { client, entry, .. }) = written.origin else {
            redo.note(effect);
            return data_of(pages, written).for_each(|data| redo.note_data(data));
        };
        // The data is durable in the client's log already, so a reference to it is enough.
        if let Some(row) = self.around.coherence.client(client).row() {
            redo.note(Effect::Queued { ino: written.ino, row: row as u16, entry, now });
            self.around.coherence.set_queued_until(written.ino, self.around.rounds.next());
        }
    }

    fn replicate_write(
        &mut self,
        files: &mut Files<'_>,
        written: &Written<'_>,
        effect: Effect<'_>,
    ) {
        let Some(node) = &mut self.around.replication else { return };
        let space = spans(written.offset, written.len).count() as u64 * BLOCK_BYTES;
        if node.record(
            effect,
            files.metadata.peek(written.ino),
            self.lease,
            space - written.len as u64,
        ) {
            data_of(files.pages, written).for_each(|data| node.outbox().push_data(data));
        }
    }
}

/// The data of a write. It comes from the pages, since the caller's bytes may have changed.
fn data_of<'a>(
    pages: &'a Pages,
    written: &Written<'_>,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let ino = written.ino;
    spans(written.offset, written.len)
        .map(move |span| &pages.get(ino, span.block).bytes[span.within])
}

/// Posts the notices with which the kernel drops what `outcome` has made stale.
#[inline(always)]
fn tell_kernel(kernel: &mut KernelCache, outcome: Outcome<'_>) {
    match outcome {
        Outcome::Attrs { ino } => kernel.attrs_change(ino),
        Outcome::Entry { dir, name, old: Some(Target { ino, .. }), .. }
        | Outcome::Repeated { effect: &Effect::Entry { dir, name, .. }, displaced: Some(ino) } => {
            kernel.name_goes(dir, name, ino)
        }
        Outcome::Resized { ino, from, to } => {
            kernel.contents_change(ino, from.min(to)..from.max(to), to > from)
        }
        Outcome::Punched { ino, index, mask } => {
            for start in slots(mask).map(|slot| index.block(slot).0 * BLOCK_BYTES) {
                kernel.contents_change(ino, start..start + BLOCK_BYTES, false);
            }
        }
        Outcome::Written(Written { ino, offset, len, grew, origin, .. }) => {
            let end = offset + len as u64;
            match origin {
                Origin::Call | Origin::Peer => kernel.contents_change(ino, offset..end, grew),
                Origin::Fill => kernel.contents_change(ino, end..end, grew),
                // The kernel caches no page of a file while a client may queue writes to it.
                Origin::Queued(_) | Origin::Promised => {}
            }
        }
        Outcome::Created { .. }
        | Outcome::Entry { .. }
        | Outcome::Link { .. }
        | Outcome::Xattrs { .. }
        | Outcome::Deleted { .. }
        | Outcome::Repeated { .. } => {}
    }
}

/// The frozen form of `outcome`, which the persistent log and other nodes get.
#[inline(always)]
fn effect_of<'a>(metadata: &mut Metadata, outcome: Outcome<'a>, cx: &Context<'_>) -> Effect<'a> {
    match outcome {
        Outcome::Created { ino } => Effect::Create { ino, attrs: metadata.held(ino).attrs },
        Outcome::Attrs { ino } => {
            let inode = metadata.held(ino);
            Effect::Attrs { ino, attrs: inode.attrs, entries: inode.size.len }
        }
        Outcome::Entry { dir, name, old, new } => {
            Effect::Entry { dir, name, target: new, fresh: old.is_none() }
        }
        Outcome::Link { ino, text } => Effect::Link { ino, text },
        Outcome::Xattrs { ino, bytes } => Effect::Xattrs { ino, bytes },
        Outcome::Deleted { ino } => Effect::Delete { ino },
        Outcome::Resized { ino, to, .. } => Effect::Resize { ino, len: to, now: cx.now() },
        Outcome::Punched { ino, index, mask } => {
            Effect::Punch { ino, chunk: index.0, mask, now: cx.now() }
        }
        Outcome::Written(Written { ino, offset, len, .. }) => {
            Effect::Write { ino, offset, len: len as u32, now: cx.now() }
        }
        Outcome::Repeated { effect, .. } => *effect,
    }
}
