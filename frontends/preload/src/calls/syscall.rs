//! libc's `syscall`, by which programs make the calls that their libc once had no function for.

use libc::{c_int, c_long};

use super::{descriptors, identity, page_cache};

fn watch(number: c_long, [a, b, c, d, e]: [c_int; 5], next: impl FnOnce() -> c_long) -> c_long {
    use libc::*;
    #[expect(non_upper_case_globals, reason = "they are libc's")]
    match number {
        SYS_close => descriptors::closing(a..=a, next),
        SYS_close_range => descriptors::closing_range(a as u32, b as u32, c as u32, next),
        #[cfg(target_arch = "x86_64")]
        SYS_dup2 => descriptors::duplicating(a, b, next),
        SYS_dup3 => descriptors::duplicating(a, b, next),
        SYS_dup => descriptors::using(a, next),
        SYS_fcntl => descriptors::around_fcntl(a, b, next),

        SYS_mmap => page_cache::mapping(e, d, next),
        SYS_sendfile => page_cache::with_fresh_lengths(&[a, b], next),
        SYS_splice | SYS_copy_file_range => page_cache::with_fresh_lengths(&[a, c], next),
        SYS_ioctl => page_cache::around_ioctl(a, b as c_ulong, next),

        SYS_setuid | SYS_setreuid | SYS_setresuid | SYS_setfsuid | SYS_setgroups | SYS_setgid
        | SYS_setregid | SYS_setresgid | SYS_setfsgid | SYS_capset => {
            identity::changing_credentials(next)
        }
        SYS_chroot | SYS_pivot_root | SYS_unshare | SYS_setns => identity::changing_namespace(next),
        SYS_seccomp => identity::installing_filter(next),
        SYS_prctl => identity::around_prctl(a, next),
        SYS_setrlimit => identity::changing_limit(a, next),
        SYS_prlimit64 => identity::changing_limit(b, next),
        _ => next(),
    }
}

interpose! {
    fn syscall: (number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize)
        -> c_long = |next| watch(number, [a, b, c, d, e].map(|word| word as c_int), next);
}
