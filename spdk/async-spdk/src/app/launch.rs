//! Starting and ending SPDK's application framework.
#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, SystemTime};
use std::{fs, io, ptr};

use rustix::mm::{Advice, madvise};
use spdk_sys as sys;

use super::control::PrivateSocket;
use super::load::{Handover, Starter};
use super::memory::{Heap, Pools};
use super::{Options, log, numa, rpc_socket};

/// Messages between SPDK threads: room for every request in the pool to be on its way.
const MESSAGES: usize = 32767;

/// The same as the default of Linux's NVMe driver.
const NVME_TIMEOUT: Duration = Duration::from_secs(30);

static LAUNCHED: Mutex<bool> = Mutex::new(false);

/// Runs `change` on SPDK's global state, unless SPDK has started in this process or tried to.
pub fn before_launch<T>(change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    unlaunched().and_then(|_guard| change())
}

fn unlaunched() -> io::Result<MutexGuard<'static, bool>> {
    let launched = LAUNCHED.lock().ok().filter(|launched| !**launched);
    launched.ok_or_else(|| io::Error::other("SPDK has been started in this process already"))
}

/// Runs SPDK until it is stopped, calling `started` on its application thread once its
/// subsystems are up. Gives what SPDK complained of, if it did not get that far.
pub fn launch(
    options: &Options,
    heap: &Heap,
    started: impl FnOnce(Handover),
) -> io::Result<Vec<String>> {
    let rpc_socket = options.rpc_socket.as_deref();
    rpc_socket.map(rpc_socket::vet).transpose()?;
    let mut launched = unlaunched()?;
    let cores = options.cores.map()?;
    let (starter, handover) = Starter::spawn(&options.config, PrivateSocket::new(rpc_socket)?)?;
    *launched = true;
    drop(launched);

    let mut app = sys::spdk_app_opts::default();
    // SAFETY: the size is the structure's.
    unsafe { sys::spdk_app_opts_init(&mut app, size_of_val(&app)) };
    app.name = c"csdfs".as_ptr();
    (app.rpc_addr, app.delay_subsystem_init) = (starter.socket().as_ptr(), true);
    app.log = Some(log::from_spdk);
    app.print_level = sys::SPDK_LOG_WARN;
    (app.lcore_map, app.disable_cpumask_locks) = (cores.as_ptr(), true);
    app.msg_mempool_size = MESSAGES;
    // Signals and resource limits are the caller's, and tracing would leave a file in /dev/shm.
    (app.disable_signal_handlers, app.enable_coredump, app.num_entries) = (true, false, 0);
    app.no_pci = !options.config.uses_pci();
    let dpdk = match *heap {
        Heap::Huge { .. } => {
            // Hugepages come from a memfd, so no hugetlbfs need be mounted. Unless SPDK is asked
            // for single segments it adds --huge-unlink, which DPDK refuses beside --in-memory.
            app.hugepage_single_segments = true;
            if app.no_pci {
                // Physical addresses are of no use then, and only root can learn them.
                app.iova_mode = c"va".as_ptr();
            }
            c"--in-memory --log-level=lib.eal:error"
        }
        Heap::Ordinary { mib, .. } => {
            (app.no_huge, app.mem_size) = (true, mib.try_into().map_err(io::Error::other)?);
            c"--log-level=lib.eal:error"
        }
    };
    app.env_context = dpdk.as_ptr().cast_mut().cast();

    numa::link();
    log::hold();
    log::capture();
    set_defaults(Pools::suiting(&options.config));
    let (name, began) = (rustix::thread::name()?, SystemTime::now());
    let mut started = Some(move || started(handover));
    let mut on_start: &mut dyn FnMut() = &mut || {
        // SPDK has renamed the thread, and with it the process.
        let _ = rustix::thread::set_name(&name);
        remove_runtime_directory(began);
        if matches!(heap, Heap::Ordinary { .. }) {
            fault_in_heap();
        }
        started.take().expect("SPDK starts once")();
    };
    // SAFETY: everything that `app` points to outlives the call, as does `on_start`.
    unsafe { sys::spdk_app_start(&mut app, Some(call), (&raw mut on_start).cast()) };
    drop(starter);
    let complaints = log::release();
    remove_runtime_directory(began);
    // SAFETY: the reactors have ended.
    unsafe { sys::spdk_app_fini() };
    Ok(complaints)
}

unsafe extern "C" fn call(closure: *mut c_void) {
    // SAFETY: `launch` passes this type, and waits.
    unsafe { (*closure.cast::<&mut dyn FnMut()>())() }
}

/// Changes SPDK's defaults. The configuration is loaded afterwards, and so overrides them.
fn set_defaults(pools: Pools) {
    let (mut iobuf, mut bdev, mut nvme) = Default::default();
    // SAFETY: each size is its structure's, and no SPDK thread exists yet.
    unsafe {
        sys::spdk_iobuf_get_opts(&mut iobuf, size_of_val(&iobuf));
        (iobuf.small_pool_count, iobuf.large_pool_count) =
            (pools.small_buffers, pools.large_buffers);
        sys::spdk_iobuf_set_opts(&iobuf);

        sys::spdk_bdev_get_opts(&mut bdev, size_of_val(&bdev));
        bdev.bdev_io_pool_size = pools.requests;
        sys::spdk_bdev_set_opts(&mut bdev);

        // Otherwise an NVMe bdev completes a flush without sending it.
        sys::spdk_bdev_nvme_get_opts(&mut nvme, size_of_val(&nvme));
        nvme.enable_flush = true;
        // A controller that does not answer is reset, which fails its commands.
        nvme.timeout_us = NVME_TIMEOUT.as_micros() as u64;
        nvme.action_on_timeout = sys::SPDK_BDEV_NVME_TIMEOUT_ACTION_RESET;
        (nvme.ctrlr_loss_timeout_sec, nvme.reconnect_delay_sec) = (-1, 1);
        // A flush that succeeded on a second try would hide the writes that the first had lost.
        nvme.bdev_retry_count = 0;
        sys::spdk_bdev_nvme_set_opts(&nvme);
    }
}

/// DPDK makes a directory for each process, and if need be the one above it. It puts nothing in
/// them, and never removes them.
fn remove_runtime_directory(began: SystemTime) {
    // SAFETY: DPDK gives its static string, which is empty if it has made no directory.
    let path = unsafe { CStr::from_ptr(sys::rte_eal_get_runtime_dir()) };
    // File times come from a coarser clock.
    let is_new = |made: SystemTime| made + Duration::from_millis(20) >= began;
    let path = Path::new(OsStr::from_bytes(path.to_bytes()));
    let above = path
        .parent()
        .filter(|above| above.metadata().and_then(|found| found.created()).is_ok_and(is_new));
    for directory in [path].into_iter().chain(above) {
        let _ = fs::remove_dir(directory);
    }
}

/// Without hugepages the heap is mapped lazily, and a malloc bdev would fault on first writes.
fn fault_in_heap() {
    unsafe extern "C" fn visit(
        _: *mut c_void,
        _: *mut sys::spdk_mem_map,
        action: sys::spdk_mem_map_notify_action,
        start: *mut c_void,
        len: usize,
    ) -> c_int {
        if action == sys::SPDK_MEM_MAP_NOTIFY_REGISTER {
            // SAFETY: this advice changes no contents. If it is refused, faults come later.
            let _ = unsafe { madvise(start, len, Advice::LinuxPopulateWrite) };
        }
        0
    }
    let visitor = sys::spdk_mem_map_ops { notify_cb: Some(visit), are_contiguous: None };
    // SAFETY: a new map is shown every registered region, and is freed at once.
    unsafe { sys::spdk_mem_map_free(&mut sys::spdk_mem_map_alloc(0, &visitor, ptr::null_mut())) };
}
