//! DPDK in a container that refuses the NUMA system calls, as Docker does without `CAP_SYS_NICE`.
#![allow(unsafe_code)]

use std::ffi::c_int;

use spdk_sys as sys;

/// Takes the place of libnuma's function, which before version 2.0.17 takes any error but `ENOSYS`
/// for support. DPDK would then give back each hugepage, for not being told which node it is on.
#[unsafe(no_mangle)]
extern "C" fn numa_available() -> c_int {
    // SAFETY: with nothing but zeros for arguments, the call reads and writes no memory.
    unsafe {
        sys::syscall(sys::__NR_get_mempolicy.into(), 0usize, 0usize, 0usize, 0usize, 0usize)
            as c_int
    }
}

/// Makes the linker take [`numa_available`] from this crate, which it sees before libnuma.
pub fn link() {
    std::hint::black_box(numa_available as extern "C" fn() -> c_int);
}
