//! The kernels. Each is a plain state machine over the bytes of one file after another.

mod grep;
mod isa;
mod knn;
mod long_line;
mod matcher;
mod records;
mod sum;
#[cfg(test)]
mod tests;
mod text;

use format::query::{Job, Problem};

use super::findings::{Findings, Sink};
use isa::Isa;

/// About the most bytes that a kernel gets at once, so that it soon gives the reactor back.
pub const SLICE: usize = 32 << 10;

/// A file's bytes come in order, cut anywhere. One that is begun and never ended counts for nothing.
pub trait Kernel {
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
            let matcher = matcher::Matcher::new(pattern, literal, ignore_case)?;
            Box::new(text::Text::new(grep::Grep::new(matcher, report)))
        }
        Job::Sum { bits } => Box::new(sum::Sum::new(bits, isa)),
        Job::Knn { vector, k } => Box::new(knn::Knn::new(vector, k as usize, isa)),
    })
}
