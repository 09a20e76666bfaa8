//! The kernels. Each is a plain state machine over the bytes of one file after another.
//!
//! A kernel does no I/O and knows nothing of the tree. The scanner hands it a file's data and holes in
//! slices of any length, so its result must not depend on where the slices end.

mod grep;
mod isa;
mod knn;
mod long_line;
mod matcher;
mod paths;
mod records;
mod sum;
#[cfg(test)]
mod tests;
mod text;

use protocol::query::{Job, Problem};

use super::findings::{Findings, Sink};
use isa::Isa;

/// About the most bytes that a kernel gets at once, so that it soon gives the reactor back.
pub const SLICE: usize = 32 << 10;

/// The memory that a kernel has now, or will have once it has taken its next slice.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// What it cannot give up.
    pub kept: usize,
    /// What it gives up when it is parked. Until it is prepared, this is what preparing takes.
    pub working: usize,
}

/// A file's bytes come in order, cut anywhere. One that is begun and never ended counts for nothing.
///
/// A kernel allocates next to nothing when it is made. Its caller claims what it [`needs`](Self::needs)
/// before [`prepare`](Self::prepare) and after every slice, and stops feeding it if that fails.
pub trait Kernel {
    fn needs(&self) -> Needs;

    /// Makes what the kernel works with, at first and after it has been parked. Gives false if it
    /// turns out to need more for that, and an error if the job cannot run.
    fn prepare(&mut self) -> Result<bool, String> {
        Ok(true)
    }

    /// Frees the working memory that only makes it faster.
    fn drop_caches(&mut self) {}

    /// Frees all working memory. The kernel may then have to [`rewind`](Self::rewind).
    fn park(&mut self) {}

    /// Whether parking would make it go back by more than a few slices.
    fn is_midway(&self) -> bool {
        false
    }

    /// Gives an earlier offset of the file, once, if the kernel wants its bytes again from there.
    /// Any call that takes bytes may bring this about, and so may [`end`](Self::end), which then
    /// has not ended the file.
    fn rewind(&mut self) -> Option<u64> {
        None
    }

    /// Starts a file of `len` bytes, or refuses it.
    fn begin(&mut self, len: u64) -> Result<(), Problem>;

    /// The most bytes that it can take at once: a [`SLICE`], unless each may cost it much.
    fn slice(&self) -> usize {
        SLICE
    }

    fn data(&mut self, bytes: &[u8], sink: &mut Sink<'_>);

    /// Takes some of `count` zeros, for no more work than a slice is, and says how many.
    fn zeros(&mut self, count: u64, sink: &mut Sink<'_>) -> u64;

    /// Whether the file can be ended without the rest of it.
    fn has_enough(&self) -> bool {
        false
    }

    fn end(&mut self, sink: &mut Sink<'_>);

    /// Gives what holds for all the files, until `findings` is full. Says whether that was all.
    fn finish(&mut self, findings: &mut Findings) -> bool;
}

/// The kernel for an encoded job, or why there is none.
pub fn for_job(job: &[u8]) -> Result<Box<dyn Kernel>, String> {
    build(Job::decode(job).map_err(|bad| bad.to_string())?, Isa::best())
}

fn build(job: Job<'_>, isa: Isa) -> Result<Box<dyn Kernel>, String> {
    Ok(match job {
        Job::Grep { pattern, literal, ignore_case, report } => {
            let pattern = matcher::Pattern::new(pattern, literal, ignore_case)?;
            Box::new(text::Text::new(grep::Grep::new(pattern, report)))
        }
        Job::Sum { bits } => Box::new(sum::Sum::new(bits, isa)),
        Job::Knn { vector, k } => Box::new(knn::Knn::new(vector, k as usize, isa)),
    })
}
