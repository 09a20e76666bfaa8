//! Making a region that its client cannot pull from under the runtime.
//!
//! Sealing the size is not enough: a hole punched in the memfd frees its pages, and the next touch
//! of a hugepage that cannot be replaced raises SIGBUS. Only a write seal forbids punching, and it
//! also forbids new writable mappings. So that seal goes on once the client has mapped the region,
//! and the runtime touches nothing until then.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use protocol::queue::REGION_BYTES;
use rustix::fs::{self, FallocateFlags, MemfdFlags, SealFlags};

use crate::Region;

/// A new, zeroed region that awaits its client.
pub struct Offer {
    memfd: OwnedFd,
    region: Region,
    hugepages: bool,
}

impl Offer {
    /// Allocates a region from hugepages if enough are free, and otherwise from ordinary pages.
    pub fn new() -> io::Result<Offer> {
        Offer::backed_by(true).or_else(|_| Offer::backed_by(false))
    }

    fn backed_by(hugepages: bool) -> io::Result<Offer> {
        let mut flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        flags.set(MemfdFlags::HUGETLB | MemfdFlags::HUGE_2MB, hugepages);
        let memfd = fs::memfd_create("csdfs-client", flags)?;
        fs::ftruncate(&memfd, REGION_BYTES as u64)?;
        fs::fcntl_add_seals(&memfd, SealFlags::SHRINK | SealFlags::GROW)?;
        allocate(memfd.as_fd())?;
        Ok(Offer { region: Region::map(memfd.as_fd())?, memfd, hugepages })
    }

    /// Whether hugepages back the region.
    pub fn hugepages(&self) -> bool {
        self.hugepages
    }

    /// What the client passes to [`Region::map`].
    pub fn memfd(&self) -> BorrowedFd<'_> {
        self.memfd.as_fd()
    }

    /// Seals the region, and replaces any page that the client removed before that. Whatever the
    /// client does afterwards, touching the region is safe.
    pub fn seal(self) -> io::Result<Region> {
        fs::fcntl_add_seals(&self.memfd, SealFlags::FUTURE_WRITE | SealFlags::SEAL)?;
        allocate(self.memfd())?;
        self.region.populate()?;
        Ok(self.region)
    }
}

fn allocate(memfd: BorrowedFd<'_>) -> io::Result<()> {
    let all = || fs::fallocate(memfd, FallocateFlags::empty(), 0, REGION_BYTES as u64);
    Ok(rustix::io::retry_on_intr(all)?)
}

#[cfg(test)]
mod tests {
    use protocol::queue::{QUEUES, WINDOW_BYTES};
    use rustix::io::Errno;

    use super::*;

    /// The best backing that this machine has, and the fallback.
    fn offers() -> [(Offer, OwnedFd); 2] {
        [Offer::new().unwrap(), Offer::backed_by(false).unwrap()].map(|offer| {
            let memfd = offer.memfd().try_clone_to_owned().unwrap();
            (offer, memfd)
        })
    }

    fn punch(memfd: &OwnedFd) -> Result<(), Errno> {
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fs::fallocate(memfd, hole, 0, REGION_BYTES as u64)
    }

    #[test]
    fn a_sealed_region_is_shared_and_keeps_its_pages() {
        for (offer, memfd) in offers() {
            let client = Region::map(memfd.as_fd()).unwrap();
            let runtime = offer.seal().unwrap();
            client.window(QUEUES - 1).unwrap().fill(7);
            assert_eq!(fs::ftruncate(&memfd, 0), Err(Errno::PERM));
            assert_eq!(fs::ftruncate(&memfd, 2 * REGION_BYTES as u64), Err(Errno::PERM));
            assert_eq!(punch(&memfd), Err(Errno::PERM));
            assert!(*runtime.window(QUEUES - 1).unwrap() == [7; WINDOW_BYTES]);
            assert!(*runtime.window(QUEUES - 2).unwrap() == [0; WINDOW_BYTES]);
        }
    }

    #[test]
    fn a_hole_punched_before_the_seal_is_filled() {
        for (offer, memfd) in offers() {
            punch(&memfd).unwrap();
            assert_eq!(fs::fstat(&memfd).unwrap().st_blocks, 0);
            offer.seal().unwrap();
            assert_eq!(
                fs::fstat(&memfd).unwrap().st_blocks * 512,
                i64::try_from(REGION_BYTES).unwrap()
            );
        }
    }

    #[test]
    fn a_region_that_cannot_be_sealed_is_refused() {
        for (offer, memfd) in offers() {
            fs::fcntl_add_seals(&memfd, SealFlags::SEAL).unwrap();
            assert!(offer.seal().is_err());
        }
    }

    #[test]
    fn a_memfd_that_could_shrink_is_not_mapped() {
        let memfd = fs::memfd_create("unsealed", MemfdFlags::CLOEXEC).unwrap();
        fs::ftruncate(&memfd, REGION_BYTES as u64).unwrap();
        assert!(Region::map(memfd.as_fd()).is_err());
    }

    #[test]
    fn a_window_is_lent_to_one_holder_at_a_time() {
        let region = Offer::new().unwrap().seal().unwrap();
        let window = region.window(2);
        assert!(window.is_some() && region.window(2).is_none());
        drop(window);
        assert!(region.window(2).is_some());
    }
}
