//! Going through a client's write log in its order, with the seals that lie among its entries.

use format::Ino;
use format::write_log::Entry;

use super::Context;
use crate::ops::files::Files;

impl Context<'_> {
    /// Seals a cached file with every write that has been queued so far.
    pub fn seal(&mut self, files: &mut Files<'_>, ino: Ino) {
        self.take_all_syncs(files);
        self.seal_at(files, ino, None);
    }

    /// `at` is a client and the low bits of a position in its log. Any other's log counts to its end.
    fn seal_at(&mut self, files: &mut Files<'_>, ino: Ino, at: Option<(usize, u32)>) {
        let is_deferred = self.around.coherence.writer(ino).is_some_and(|writer| {
            let low = at.filter(|&(client, _)| client == writer).map(|(_, low)| low);
            self.around.coherence.client(writer).defer_seal(ino, low)
        });
        if !is_deferred {
            self.seal_everywhere(files, ino);
        }
    }

    fn take_syncs(&mut self, files: &mut Files<'_>, client: usize) {
        let syncs = self.around.coherence.client(client).take_syncs();
        for &(ino, low) in &syncs {
            self.seal_at(files, ino, Some((client, low)));
        }
        self.around.coherence.client(client).recycle_syncs(syncs);
    }

    /// Learns of the `fsync`s that clients with persistent logs have answered themselves. It comes
    /// before any change that is not queued, and before a lease.
    pub fn take_all_syncs(&mut self, files: &mut Files<'_>) {
        if self.around.redo.is_some() {
            for client in 0..self.around.coherence.client_limit() {
                if self.around.coherence.find(client).is_some() {
                    self.take_syncs(files, client);
                }
            }
        }
    }

    /// Makes the seals that are due up to `position` of a client's log.
    fn pass_seals(&mut self, files: &mut Files<'_>, client: usize, position: u64) {
        while let Some(ino) = self.around.coherence.client(client).pop_seal(position) {
            self.seal_everywhere(files, ino);
        }
    }

    /// The next entry of a client's log, with its file unless it is to be skipped.
    pub fn take_entry(
        &mut self,
        files: &mut Files<'_>,
        client: usize,
    ) -> Option<(Entry, Option<Ino>)> {
        let attached = self.around.coherence.client(client);
        let (entry, superseded) = attached.take_entry()?;
        // A client posts a notice before its next write, so one look after each fetch finds it in time.
        if attached.has_fetched_more() && self.around.redo.is_some() {
            self.take_syncs(files, client);
        }
        let attached = self.around.coherence.client(client);
        let Some(ino) = attached.file_of(&entry) else { return Some((entry, None)) };
        let skip = superseded && attached.may_skip(&entry, files.metadata.held(ino).size.len);
        self.around.coherence.count_queued_write(skip);
        if skip {
            return Some((entry, None));
        }
        let renewed = !self.around.health.is_halted() && self.can_promise(files, entry.blocks());
        self.around
            .coherence
            .client(client)
            .spend_credit(&entry, renewed)
            .then_some((entry, Some(ino)))
    }

    /// Counts an entry as dealt with, and gives its client the credit back.
    pub fn acknowledge(&mut self, files: &mut Files<'_>, client: usize, entry: &Entry) {
        self.pass_seals(files, client, entry.end());
        let attached = self.around.coherence.client(client);
        if let Some((redo, row)) = self.around.redo.as_mut().zip(attached.row()) {
            redo.count(row, entry);
        }
        attached.acknowledge(entry);
        if attached.row().is_some() && attached.is_half_full() {
            self.around.rounds.want_one();
        }
    }

    /// Frees the number and the log of a client whose leases have all ended.
    pub fn detach(&mut self, files: &mut Files<'_>, client: usize) {
        self.pass_seals(files, client, u64::MAX);
        let attached = self.around.coherence.detach(client);
        match (&mut self.around.redo, attached.row(), attached.port().log_id()) {
            (Some(redo), Some(row), _) => {
                redo.retire_row(row);
                self.around.rounds.want_next();
            }
            (Some(redo), None, Some(id)) => redo.remove_unused_log(id),
            _ => {}
        }
    }
}
