//! Reading again what has failed, or has failed its checksum. Either may be a passing fault of the
//! controller, the cable or memory, while the media are sound.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use crate::Handle;

/// How often a read is made in all.
const TRIES: u32 = 6;
/// The pause before a failed read is first made again. It doubles each time. A misread is made
/// again at once.
const PAUSE: Duration = Duration::from_micros(50);

/// Why a read gave nothing of use.
#[derive(Debug)]
pub enum ReadFault {
    /// The device reported an error.
    Failed(io::Error),
    /// The device gave bytes that fail their checksum.
    Corrupt,
}

impl From<io::Error> for ReadFault {
    fn from(error: io::Error) -> ReadFault {
        ReadFault::Failed(error)
    }
}

/// How many reads have gone wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RetryCounts {
    /// Reads that were made again.
    pub retries: u64,
    /// Faults that a later try got past.
    pub recovered: u64,
    /// Faults that outlasted every try.
    pub unrecovered: u64,
}

/// Repeats reads a bounded number of times, and counts that.
pub struct Retrier {
    reactor: Handle,
    counts: Cell<RetryCounts>,
}

impl Retrier {
    /// Starts counting from zero.
    pub fn new(reactor: Handle) -> Retrier {
        Retrier { reactor, counts: Cell::default() }
    }

    /// The counts so far.
    pub fn counts(&self) -> RetryCounts {
        self.counts.get()
    }

    /// Calls `read`, which reads and verifies, until it succeeds or the tries are used up.
    pub async fn run<T>(
        &self,
        mut read: impl AsyncFnMut() -> Result<T, ReadFault>,
    ) -> Result<T, ReadFault> {
        match read().await {
            Ok(value) => Ok(value),
            Err(fault) => Box::pin(self.after(fault, read)).await,
        }
    }

    /// As [`Retrier::run`], for a caller that has made the first try itself and met `fault`.
    pub async fn after<T>(
        &self,
        mut fault: ReadFault,
        mut read: impl AsyncFnMut() -> Result<T, ReadFault>,
    ) -> Result<T, ReadFault> {
        for retry in 0..TRIES - 1 {
            match fault {
                ReadFault::Failed(_) => self.reactor.sleep(PAUSE * (1 << retry)).await,
                ReadFault::Corrupt => self.reactor.breathe().await,
            }
            self.count(|counts| &mut counts.retries);
            match read().await {
                Ok(value) => {
                    self.count(|counts| &mut counts.recovered);
                    return Ok(value);
                }
                Err(next) => fault = next,
            }
        }
        self.count(|counts| &mut counts.unrecovered);
        Err(fault)
    }

    fn count(&self, counter: impl FnOnce(&mut RetryCounts) -> &mut u64) {
        let mut counts = self.counts.get();
        *counter(&mut counts) += 1;
        self.counts.set(counts);
    }
}
