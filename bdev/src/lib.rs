//! The block-device trait, the buffers that it moves, and the embedded devices. Of the other csdfs
//! crates it imports only `reactor`.

mod budget;
mod buf;
mod device;
mod file;
mod io;
mod link;
mod malloc;
mod memory;
mod mover;
mod pool;
mod retry;
mod shared_flush;
#[cfg(feature = "sim")]
pub mod sim;
mod throttle;
mod uncached;

pub use budget::{Budget, Reservation};
pub use buf::{Buf, BufMut, Escrow, Lender};
pub use device::{Bdev, Info, Registration, Vendor, check_range};
pub use file::{Access, FileDevice, lock_device};
pub use io::{Completer, Io, IoCache};
pub use link::{Link, LinkTraffic};
pub use malloc::Malloc;
pub use memory::{ALIGN, allocate, trim_heap};
pub use mover::{Mover, Transfer};
pub use pool::Pool;
pub use retry::{DEADLINE, GRACE, ReadFault, Retrier, RetryCounts, Verdict, until_deadline};
pub use shared_flush::SharedFlush;
pub use throttle::Throttle;
