//! libc's `syscall`, by which programs make the calls that their libc once had no function for.

use std::arch::asm;

use libc::{c_int, c_long};

use super::{descriptors, identity, page_cache};

/// Gives a negated errno on failure, and leaves `errno` alone.
///
/// # Safety
/// As for that system call.
pub unsafe fn raw_syscall(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> isize {
    let result;
    // SAFETY: this is the kernel's calling convention, and the rest is the caller's promise.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("syscall", inlateout("rax") number as isize => result, in("rdi") a, in("rsi") b,
            in("rdx") c, in("r10") d, in("r8") e, in("r9") f, out("rcx") _, out("r11") _,
            options(nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("svc 0", in("x8") number, inlateout("x0") a => result, in("x1") b, in("x2") c,
            in("x3") d, in("x4") e, in("x5") f, options(nostack));
    }
    result
}

fn watch(number: c_long, [a, b, c, d, e]: [c_int; 5], next: impl FnOnce() -> c_long) -> c_long {
    use libc::*;
    #[expect(non_upper_case_globals, reason = "they are libc's")]
    match number {
        SYS_close => descriptors::closing(a..=a, next),
        SYS_close_range => descriptors::closing_range(a as u32, b as u32, c as u32, next),
        #[cfg(target_arch = "x86_64")]
        SYS_dup2 => descriptors::duplicating(a, b, next),
        SYS_dup3 => descriptors::duplicating(a, b, next),
        SYS_dup => descriptors::naming(a, next),
        SYS_fcntl => descriptors::controlling(a, b, next),

        SYS_mmap => page_cache::mapping(e, d, next),
        SYS_sendfile => page_cache::measuring(&[a, b], next),
        SYS_splice | SYS_copy_file_range => page_cache::measuring(&[a, c], next),
        SYS_ioctl => page_cache::asking(a, b as c_ulong, next),

        SYS_setuid | SYS_setreuid | SYS_setresuid | SYS_setfsuid | SYS_setgroups | SYS_setgid
        | SYS_setregid | SYS_setresgid | SYS_setfsgid | SYS_capset => identity::becoming(next),
        SYS_chroot | SYS_pivot_root | SYS_unshare | SYS_setns => identity::moving(next),
        SYS_seccomp => identity::confining(next),
        SYS_prctl => identity::configuring(a, next),
        SYS_setrlimit => identity::limiting(a, next),
        SYS_prlimit64 => identity::limiting(b, next),
        _ => next(),
    }
}

interpose! {
    fn syscall: (number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize)
        -> c_long = |next| watch(number, [a, b, c, d, e].map(|word| word as c_int), next);
}
