use std::io::ErrorKind;

use tempfile::NamedTempFile;

use super::*;
use crate::allocate;
use reactor::Reactor;

const BLOCKS: usize = 2100;

fn image() -> NamedTempFile {
    let image = NamedTempFile::new().unwrap();
    image.as_file().set_len((BLOCKS * ALIGN + 100) as u64).unwrap();
    image
}

/// Blocks that each repeat their own number.
fn numbered() -> Vec<Buf> {
    let mut all = allocate(BLOCKS * ALIGN).unwrap();
    let blocks = (0..BLOCKS as u16).map(|number| {
        let mut block = all.split_to(ALIGN);
        block.copy_from_slice(&number.to_le_bytes().repeat(ALIGN / 2));
        block.freeze()
    });
    blocks.collect()
}

fn joined(blocks: &[Buf]) -> Vec<u8> {
    blocks.iter().map(|block| &block[..]).collect::<Vec<_>>().concat()
}

/// Runs `test` with and without each of O_DIRECT and io_uring.
fn every_way(access: Access, test: impl Fn(&Reactor, Rc<FileDevice>, &Path)) {
    for (direct, uring) in [(true, true), (true, false), (false, true), (false, false)] {
        let (reactor, image) = (Reactor::new().unwrap(), image());
        let device = FileDevice::open_with(
            &reactor.handle(),
            image.path(),
            access,
            if direct { bypass_cache } else { |_| Err(ErrorKind::InvalidInput.into()) },
            if uring { Uring::new } else { |_, _| Err(ErrorKind::PermissionDenied.into()) },
        )
        .unwrap();
        let noticed = |word| device.notices().iter().any(|notice| notice.contains(word));
        assert!((direct || noticed("O_DIRECT")) && (uring || noticed("io_uring")));
        assert_eq!(device.info().size, (BLOCKS * ALIGN) as u64);
        test(&reactor, device, image.path());
    }
}

#[test]
fn a_write_may_have_more_parts_than_one_call_takes() {
    every_way(Access::ReadWrite, |reactor, device, _| {
        let blocks = numbered();
        reactor.block_on(device.write(0, &blocks)).unwrap();
        reactor.block_on(device.write(0, &[])).unwrap();
        reactor.block_on(device.flush()).unwrap();
        let read = reactor.block_on(device.read(0, allocate(BLOCKS * ALIGN).unwrap())).unwrap();
        assert!(read[..] == joined(&blocks));
    });
}

#[test]
fn operations_past_the_depth_wait_their_turn_and_finish_even_on_drop() {
    every_way(Access::ReadWrite, |reactor, device, path| {
        let (count, expected) = (3 * queue::DEPTH, joined(&numbered()));
        let writes = numbered().into_iter().take(count).enumerate();
        let writes: Vec<_> =
            writes.map(|(index, block)| device.write((index * ALIGN) as u64, &[block])).collect();
        reactor.turn();
        drop(device);
        assert!(writes.into_iter().all(|mut write| write.try_take().unwrap().is_ok()));
        assert!(std::fs::read(path).unwrap()[..count * ALIGN] == expected[..count * ALIGN]);
        lock_device(path, Access::ReadWrite).unwrap();
    });
}

#[test]
fn bad_transfers_are_errors() {
    every_way(Access::ReadOnly, |reactor, device, path| {
        let read = |offset| reactor.block_on(device.read(offset, allocate(2 * ALIGN).unwrap()));
        assert_eq!(read(512).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(read(device.info().size).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert!(reactor.block_on(device.write(0, &numbered()[..1])).is_err());
        File::options().write(true).open(path).unwrap().set_len(ALIGN as u64).unwrap();
        assert_eq!(read(0).unwrap_err().kind(), ErrorKind::UnexpectedEof);
    });
}

#[test]
fn readers_share_a_file_and_keep_a_writer_out() {
    let image = image();
    let _readers = [(); 2].map(|()| lock_device(image.path(), Access::ReadOnly).unwrap());
    let refused = lock_device(image.path(), Access::ReadWrite).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::ResourceBusy);
}

#[test]
fn an_open_device_keeps_readers_out() {
    let (reactor, image) = (Reactor::new().unwrap(), image());
    let _device = FileDevice::open(&reactor.handle(), image.path(), Access::ReadWrite).unwrap();
    let refused = lock_device(image.path(), Access::ReadOnly).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::ResourceBusy);
}

#[test]
fn a_lock_that_is_about_to_go_is_waited_for() {
    let image = image();
    let held = lock_device(image.path(), Access::ReadWrite).unwrap();
    let holder = std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_millis(50));
        drop(held);
    });
    lock_device(image.path(), Access::ReadWrite).unwrap();
    holder.join().unwrap();
}

#[test]
fn only_files_and_block_devices_are_devices() {
    let dir = tempfile::tempdir().unwrap();
    let fifo = dir.path().join("fifo");
    rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, rustix::fs::Mode::RWXU).unwrap();
    let refusal = |path: &Path| lock_device(path, Access::ReadOnly).unwrap_err().kind();
    assert_eq!([refusal(dir.path()), refusal(&fifo)], [ErrorKind::InvalidInput; 2]);
    assert_eq!(refusal(&dir.path().join("missing")), ErrorKind::NotFound);
}

#[test]
fn a_file_in_memory_is_volatile() {
    use std::os::fd::AsRawFd;
    let memory = rustix::fs::memfd_create("image", rustix::fs::MemfdFlags::CLOEXEC).unwrap();
    let path = format!("/proc/self/fd/{}", memory.as_raw_fd());
    let reactor = Reactor::new().unwrap();
    let device = FileDevice::open(&reactor.handle(), path.as_ref(), Access::ReadWrite).unwrap();
    assert!(device.info().volatile);
}
