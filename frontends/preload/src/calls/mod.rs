//! The functions of libc that the library stands in for.
//!
//! Each is `C-unwind`, because cancellation unwinds through it. A variadic one is declared with the
//! most arguments that it takes, which on these targets are passed in the same way.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_void};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use crate::errno;

pub use signals::raw_sigaction;
pub use syscall::raw_syscall;

/// glibc keeps `__xstat` and its kin only under their first version.
const FIRST_VERSION: &CStr =
    if cfg!(target_arch = "x86_64") { c"GLIBC_2.2.5" } else { c"GLIBC_2.17" };

/// The function that a name would mean without this library.
struct Next {
    name: &'static str,
    address: AtomicPtr<c_void>,
}

impl Next {
    /// `name` ends in a NUL.
    const fn new(name: &'static str) -> Next {
        Next { name, address: AtomicPtr::new(std::ptr::null_mut()) }
    }

    /// Null if this libc lacks it.
    #[inline]
    fn get(&self) -> *mut c_void {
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

/// Defines each of the names as the body, in which `next()` makes the same call on libc.
///
/// `dlsym` is not safe in a signal handler, so every name is looked up as the library is loaded.
macro_rules! interpose {
    ($(fn $($name:ident)|+ : $arguments:tt -> $result:ty = |$next:ident| $body:expr;)*) => {
        $($(interpose!(@one $name $arguments $result, $next, $body);)+)*
    };
    (@one $name:ident ($($argument:ident: $type:ty),*) $result:ty, $next:ident, $body:expr) => {
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            static NEXT: $crate::calls::Next =
                $crate::calls::Next::new(concat!(stringify!($name), "\0"));
            extern "C" fn look_up() {
                NEXT.get();
            }
            #[used]
            #[unsafe(link_section = ".init_array")]
            static LOOK_UP: extern "C" fn() = look_up;

            type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
            // SAFETY: the function has this signature, and gets the program's own arguments.
            let $next = || unsafe {
                match std::mem::transmute::<*mut std::ffi::c_void, Option<Function>>(NEXT.get()) {
                    Some(function) => function($($argument),*),
                    None => $crate::errno::returned(Err(rustix::io::Errno::NOSYS)) as $result,
                }
            };
            $body
        }
    };
}

mod descriptors;
mod identity;
mod page_cache;
mod signals;
mod stat;
mod syscall;
mod transfer;
