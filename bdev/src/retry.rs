//! Reading again what has failed, or has failed its checksum. Either may be a passing fault of the
//! controller, the cable or memory, while the media are sound.

use std::cell::Cell;
use std::time::Duration;
use std::{fmt, io};

use crate::{BufMut, Io};
use reactor::Handle;

/// How often a read is made in all.
const TRIES: u32 = 6;
/// The pause before a failed read is first made again. It doubles each time. A misread is made
/// again at once.
const PAUSE: Duration = Duration::from_micros(50);

/// How long a read must go on failing before anything is given up as damaged.
pub const GRACE: Duration = Duration::from_secs(3);
/// How long a start, a stop or an operator's command waits for reads to work again.
pub const DEADLINE: Duration = Duration::from_secs(5);
/// How often a read must fail while other reads work, for the fault to count as one of the media.
const PROOFS: u32 = 8;
/// The most rounds in which those proofs are sought.
const ROUNDS: u32 = 4 * PROOFS;

/// Why a read gave nothing of use.
#[derive(Debug)]
pub enum ReadFault {
    /// The device reported an error.
    Failed(io::Error),
    /// The device gave bytes that fail their checksum.
    Corrupt,
}

impl fmt::Display for ReadFault {
    /// Completes a sentence about what was read.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ReadFault::Failed(error) => write!(f, "cannot be read: {error}"),
            ReadFault::Corrupt => write!(f, "is damaged"),
        }
    }
}

impl From<io::Error> for ReadFault {
    fn from(error: io::Error) -> ReadFault {
        ReadFault::Failed(error)
    }
}

/// What [`Retrier::examine`] has found.
#[derive(Debug)]
pub enum Verdict<T> {
    /// The fault has passed.
    Read(T),
    /// The media are at fault, since other reads work.
    Damaged(ReadFault),
    /// Other reads go wrong too, so nothing can be told of this one.
    Outage(ReadFault),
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

    /// The counts so far, which then start from zero again.
    pub fn take_counts(&self) -> RetryCounts {
        self.counts.take()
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

    /// As [`Retrier::run`], for bytes that have no checksum or are verified later.
    pub async fn run_unchecked(&self, read: impl Fn() -> Io<BufMut>) -> io::Result<BufMut> {
        self.run(async || Ok(read().await?)).await.map_err(|fault| match fault {
            ReadFault::Failed(error) => error,
            ReadFault::Corrupt => unreachable!("nothing was verified"),
        })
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

    /// Tells damage from a passing fault, before a decision that cannot be undone. `read` has just
    /// gone wrong. It is repeated in turn with `control`, which reads something that is known to
    /// be sound, and says whether that worked.
    pub async fn examine<T>(
        &self,
        mut read: impl AsyncFnMut() -> Result<T, ReadFault>,
        mut control: impl AsyncFnMut() -> bool,
    ) -> Verdict<T> {
        let (mut rounds, mut errors, mut misreads) = (0, 0, 0);
        loop {
            // Twice, lest a device that fails every second read fail only this one.
            let outcome = match read().await {
                Err(_) => read().await,
                outcome => outcome,
            };
            let fault = match outcome {
                Ok(value) => {
                    self.count(|counts| &mut counts.retries);
                    self.count(|counts| &mut counts.recovered);
                    return Verdict::Read(value);
                }
                Err(fault) => fault,
            };
            let proofs = match fault {
                ReadFault::Failed(_) => &mut errors,
                ReadFault::Corrupt => &mut misreads,
            };
            *proofs += u32::from(control().await);
            rounds += 1;
            if *proofs == PROOFS {
                return Verdict::Damaged(fault);
            } else if rounds == ROUNDS {
                return Verdict::Outage(fault);
            }
            self.reactor.breathe().await;
        }
    }

    fn count(&self, counter: impl FnOnce(&mut RetryCounts) -> &mut u64) {
        let mut counts = self.counts.get();
        *counter(&mut counts) += 1;
        self.counts.set(counts);
    }
}

/// Repeats `attempt` for as long as its error `may_pass`, until [`DEADLINE`]. This is for the reads
/// of a start, which have no later chance.
pub async fn until_deadline<T, E>(
    reactor: &Handle,
    mut attempt: impl AsyncFnMut() -> Result<T, E>,
    may_pass: impl Fn(&E) -> bool,
) -> Result<T, E> {
    let began = reactor.now();
    loop {
        let outcome = attempt().await;
        let lasted = reactor.now() - began;
        if lasted >= DEADLINE || !outcome.as_ref().is_err_and(&may_pass) {
            return outcome;
        }
        reactor.sleep(PAUSE.max(lasted / 16)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use reactor::Reactor;

    /// The verdict on a device whose nth read goes wrong if `is_bad(n)`.
    fn verdict(is_damaged: bool, is_bad: impl Fn(u32) -> bool) -> Verdict<()> {
        let (reactor, reads) = (Reactor::simulated(), Cell::new(0));
        let works = || !is_bad(reads.replace(reads.get() + 1));
        let read = async || (works() && !is_damaged).then_some(()).ok_or(ReadFault::Corrupt);
        reactor.block_on(Retrier::new(reactor.handle()).examine(read, async || works()))
    }

    #[test]
    fn only_a_fault_that_stays_while_other_reads_work_is_damage() {
        assert!(matches!(verdict(true, |_| false), Verdict::Damaged(_)));
        assert!(matches!(verdict(true, |n| n % 2 == 0), Verdict::Damaged(_)));
        assert!(matches!(verdict(false, |n| n % 2 == 0), Verdict::Read(())));
        assert!(matches!(verdict(false, |_| true), Verdict::Outage(_)));
        for burst in 0..200 {
            assert!(!matches!(verdict(false, |n| n < burst), Verdict::Damaged(_)), "{burst}");
        }
    }

    #[test]
    fn a_read_is_tried_a_bounded_number_of_times_and_counted() {
        let reactor = Reactor::simulated();
        let retrier = Retrier::new(reactor.handle());
        let succeeds_after = |mut faults: u32| {
            let read = async || match faults.checked_sub(1) {
                Some(left) => {
                    faults = left;
                    Err(io::Error::other("no").into())
                }
                None => Ok(()),
            };
            reactor.block_on(retrier.run(read)).is_ok()
        };
        assert_eq!([0, TRIES - 1, TRIES].map(succeeds_after), [true, true, false]);
        let retries = 2 * u64::from(TRIES - 1);
        assert_eq!(retrier.counts(), RetryCounts { retries, recovered: 1, unrecovered: 1 });
    }
}
