//! The ways to reach libc and the kernel without coming back to this library.
#![allow(unsafe_code)]

use std::arch::asm;
use std::ffi::{CStr, c_void};
use std::mem::transmute;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_int, c_long};

use crate::errno;

type Action = libc::sigaction;

/// glibc keeps `__xstat` and its kin only under their first version.
const FIRST_VERSION: &CStr =
    if cfg!(target_arch = "x86_64") { c"GLIBC_2.2.5" } else { c"GLIBC_2.17" };

/// The function that a name would mean without this library.
pub struct Next {
    name: &'static str,
    address: AtomicPtr<c_void>,
}

impl Next {
    /// `name` ends in a NUL.
    pub const fn new(name: &'static str) -> Next {
        Next { name, address: AtomicPtr::new(std::ptr::null_mut()) }
    }

    /// Null if this libc lacks it.
    #[inline]
    pub fn get(&self) -> *mut c_void {
        let address = self.address.load(Relaxed);
        if address.is_null() { errno::preserved(|| self.look_up()) } else { address }
    }

    #[cold]
    fn look_up(&self) -> *mut c_void {
        let name = self.name.as_ptr().cast();
        // SAFETY: the names are C strings.
        unsafe {
            let mut address = libc::dlsym(libc::RTLD_NEXT, name);
            if address.is_null() {
                address = libc::dlvsym(libc::RTLD_NEXT, name, FIRST_VERSION.as_ptr());
                libc::dlerror();
            }
            self.address.store(address, Relaxed);
            address
        }
    }
}

/// libc's `sigaction`. The loader has looked it up before any handler could need it.
///
/// # Safety
/// As for that function.
pub unsafe fn raw_sigaction(signal: c_int, new: *const Action, old: *mut Action) -> c_int {
    type Function = unsafe extern "C" fn(c_int, *const Action, *mut Action) -> c_int;
    // SAFETY: every libc has the function, with this signature.
    unsafe { transmute::<*mut c_void, Function>(SIGACTION.get())(signal, new, old) }
}

static SIGACTION: Next = Next::new("sigaction\0");

extern "C" fn look_up() {
    SIGACTION.get();
}

#[used]
#[unsafe(link_section = ".init_array")]
static LOOK_UP: extern "C" fn() = look_up;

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

/// Changes this thread's signal mask, and gives the mask as it was.
pub fn change_mask(how: c_int, signals: u64) -> u64 {
    let mut old = 0u64;
    let sets = [(&raw const signals).expose_provenance(), (&raw mut old).expose_provenance()];
    // SAFETY: the sets are the kernel's, of eight bytes.
    unsafe { raw_syscall(libc::SYS_rt_sigprocmask, [how as usize, sets[0], sets[1], 8, 0, 0]) };
    old
}
