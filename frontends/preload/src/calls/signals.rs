//! Calls that set or ask for a signal's action, behind which the trampoline has to stay unseen.

use libc::{c_int, sighandler_t};

use crate::session::Session;
use crate::trampoline;

type Action = libc::sigaction;

fn changed(signal: c_int) {
    if let Some(session) = Session::current() {
        session.note_new_action(signal);
    }
}

interpose! {
    fn sigaction | __sigaction: (signal: c_int, new: *const Action, old: *mut Action) -> c_int =
    |next| {
        let _no_handshake = Session::current().and_then(Session::hold_off_handshake);
        let result = next();
        // SAFETY: libc has just filled it in.
        if let (0, Some(old)) = (result, unsafe { old.as_mut() }) {
            trampoline::disguise(signal, &mut old.sa_sigaction, &mut old.sa_flags);
        }
        if !new.is_null() {
            changed(signal);
        }
        result
    };
    fn signal | bsd_signal | ssignal | sysv_signal | __sysv_signal | sigset:
        (number: c_int, handler: sighandler_t) -> sighandler_t =
    |next| {
        let _no_handshake = Session::current().and_then(Session::hold_off_handshake);
        let mut old = next();
        trampoline::disguise(number, &mut old, &mut 0);
        changed(number);
        old
    };
}
