//! The functions of libc that the library stands in for.
//!
//! A transfer or a `stat` is offered to the session first, and passed on to libc if that declines.
//! Every other function only tells the session what is about to change, and libc does the work. Each
//! must behave as libc's would, in its result and in `errno`, whether or not there is a session.
//!
//! Each is `C-unwind`, because cancellation unwinds through it. A variadic one is declared with the
//! most arguments that it takes, which on these targets are passed in the same way.
#![allow(unsafe_code)]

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
            static NEXT: $crate::raw::Next =
                $crate::raw::Next::new(concat!(stringify!($name), "\0"));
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
