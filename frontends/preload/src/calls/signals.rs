//! Calls that set or ask for a signal's action, behind which the relay has to stay unseen.

use std::ffi::c_void;
use std::mem::transmute;

use libc::{c_int, sighandler_t};

use super::Next;
use crate::process::Process;
use crate::{errno, relay};

type Action = libc::sigaction;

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

/// A child of `vfork` has actions of its own, but its parent's record of them.
fn changed(signal: c_int) {
    if relay::is_armed() && Process::current().is_some_and(Process::is_owner) {
        errno::preserved(|| relay::take_over(signal));
    }
}

interpose! {
    fn sigaction | __sigaction: (signal: c_int, new: *const Action, old: *mut Action) -> c_int =
    |next| {
        let _pass = Process::current().and_then(|process| process.gate.pass());
        let result = next();
        // SAFETY: libc has just filled it in.
        if let (0, Some(old)) = (result, unsafe { old.as_mut() }) {
            relay::disguise(signal, &mut old.sa_sigaction, &mut old.sa_flags);
        }
        if !new.is_null() {
            changed(signal);
        }
        result
    };
    fn signal | bsd_signal | ssignal | sysv_signal | __sysv_signal | sigset:
        (number: c_int, handler: sighandler_t) -> sighandler_t =
    |next| {
        let _pass = Process::current().and_then(|process| process.gate.pass());
        let mut old = next();
        relay::disguise(number, &mut old, &mut 0);
        changed(number);
        old
    };
}
