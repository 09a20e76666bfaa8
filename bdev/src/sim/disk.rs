//! The state of a simulated device at one moment, and what crashes make of it.

use super::image::Image;
use super::write::{Fate, Sector, Write};
use crate::ALIGN;

/// A medium, and the writes that have not reached it for certain. A clone is cheap.
#[derive(Clone)]
pub struct Disk {
    pub(super) size: u64,
    pub(super) sector: Sector,
    pub(super) medium: Image,
    /// Completed writes that no flush has covered, oldest first.
    pub(super) cached: Vec<Write>,
    /// Writes that have not completed, each under the number of its request.
    pub(super) in_flight: Vec<(u64, Write)>,
}

impl Disk {
    /// `size` bytes of zeros, rounded down to whole blocks.
    pub fn blank(size: u64, sector: Sector) -> Disk {
        let blocks = size as usize / ALIGN;
        let (size, medium) = ((blocks * ALIGN) as u64, Image::zeroed(blocks));
        Disk { size, sector, medium, cached: Vec::new(), in_flight: Vec::new() }
    }

    /// How many writes a power cut could harm.
    pub fn unflushed(&self) -> usize {
        self.cached.len() + self.in_flight.len()
    }

    /// The disk after a power cut. `fate` is asked about each unflushed write, by its position.
    /// Losing an early write and keeping a later one is what reordering looks like afterwards.
    pub fn power_cut(&self, mut fate: impl FnMut(usize) -> Fate) -> Disk {
        let mut medium = self.medium.clone();
        let writes = self.cached.iter().chain(self.in_flight.iter().map(|(_, write)| write));
        for (nth, write) in writes.enumerate() {
            write.after(fate(nth), self.sector).apply(&mut medium);
        }
        Disk { medium, cached: Vec::new(), in_flight: Vec::new(), ..*self }
    }

    /// The disk after its user is killed. The cache stays, still unflushed, and `fate` is asked
    /// only about the writes in flight.
    pub fn kill(&self, mut fate: impl FnMut(usize) -> Fate) -> Disk {
        let mut disk = self.clone();
        for (nth, (_, write)) in disk.in_flight.drain(..).enumerate() {
            disk.cached.push(write.after(fate(self.cached.len() + nth), self.sector));
        }
        disk
    }

    /// The block of the medium at `index`, unless it was never written.
    pub fn block(&self, index: u64) -> Option<&[u8; ALIGN]> {
        self.medium.get(index as usize).map(|block| &**block)
    }

    /// Inverts one bit of the medium, counted from the start of the block at `index`.
    pub fn flip_bit(&mut self, index: u64, bit: usize) {
        self.medium.edit(index as usize)[bit / 8] ^= 1 << (bit % 8);
    }

    /// What reads see.
    pub(super) fn visible(&self) -> Image {
        let mut image = self.medium.clone();
        self.cached.iter().for_each(|write| write.apply(&mut image));
        image
    }
}
