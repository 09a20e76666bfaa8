//! The signal handler that stands in for the program's own once the process has connected.
//!
//! It defers a signal that arrives in a [critical section](crate::critical), and catches the faults
//! of the [probe](crate::probe). Any other signal goes on to the program's handler, and the program
//! still sees its own handlers in `sigaction`.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::mem::{transmute, zeroed};
use std::ptr::null;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use libc::{SA_RESETHAND, SA_SIGINFO, SIG_DFL, SIG_IGN, c_int, sigaction, siginfo_t, ucontext_t};

use crate::raw::{change_mask, raw_sigaction, raw_syscall};
use crate::{critical, errno, probe};

type Handler = unsafe extern "C-unwind" fn(c_int, *mut siginfo_t, *mut c_void);

/// What the program asked for, where the kernel has the trampoline.
struct ProgramAction {
    handler: AtomicUsize,
    flags: AtomicI32,
}

static ACTIONS: [ProgramAction; 65] =
    [const { ProgramAction { handler: AtomicUsize::new(SIG_DFL), flags: AtomicI32::new(0) } }; 65];
static INSTALLED: AtomicBool = AtomicBool::new(false);

fn address() -> usize {
    (trampoline as Handler) as usize
}

/// Gives the action that the kernel had, after setting `new` if there is one.
fn exchange(signal: c_int, new: Option<&sigaction>) -> Option<sigaction> {
    // SAFETY: zeros are a valid action, and both pointers are valid or null.
    unsafe {
        let mut old = zeroed();
        (raw_sigaction(signal, new.map_or(null(), |new| new), &mut old) == 0).then_some(old)
    }
}

fn replace_handler(signal: c_int, handler: usize) {
    if let Some(action) = exchange(signal, None) {
        exchange(signal, Some(&sigaction { sa_sigaction: handler, ..action }));
    }
}

pub fn install() {
    if !INSTALLED.swap(true, SeqCst) {
        (1..ACTIONS.len() as c_int).for_each(take_over);
    }
}

pub fn is_installed() -> bool {
    INSTALLED.load(SeqCst)
}

/// Puts the trampoline in front of the present action, if that needs one.
pub fn take_over(signal: c_int) {
    let Some(program) = ACTIONS.get(signal as usize) else { return };
    let fault = matches!(signal, libc::SIGSEGV | libc::SIGBUS);
    while let Some(found) = exchange(signal, None) {
        let handler = found.sa_sigaction;
        if handler == address() || handler == SIG_IGN || handler == SIG_DFL && !fault {
            return;
        }
        program.flags.store(found.sa_flags, SeqCst);
        program.handler.store(handler, SeqCst);
        let sa_flags = found.sa_flags | SA_SIGINFO;
        match exchange(signal, Some(&sigaction { sa_sigaction: address(), sa_flags, ..found })) {
            // Another thread changed the action in between.
            Some(newer) if ![handler, address()].contains(&newer.sa_sigaction) => {
                exchange(signal, Some(&newer));
            }
            _ => return,
        }
    }
}

/// Turns a handler and flags that came from the kernel into those that the program set.
pub fn disguise(signal: c_int, handler: &mut usize, flags: &mut c_int) {
    if let Some(program) = ACTIONS.get(signal as usize).filter(|_| *handler == address()) {
        *handler = program.handler.load(SeqCst);
        *flags &= program.flags.load(SeqCst) | !SA_SIGINFO;
    }
}

/// Makes the signal pending for this thread again, and blocks it until the handler returns.
fn send_again(signal: c_int, info: *mut siginfo_t) -> bool {
    change_mask(libc::SIG_BLOCK, 1 << (signal - 1));
    let ids = [rustix::process::getpid(), rustix::thread::gettid()];
    let [process, thread] = ids.map(|id| id.as_raw_pid() as usize);
    let arguments = [process, thread, signal as usize, info.expose_provenance(), 0, 0];
    // SAFETY: the kernel only reads `info`, which came from it.
    unsafe { raw_syscall(libc::SYS_rt_tgsigqueueinfo, arguments) == 0 }
}

/// Whether the signal has been dealt with for now.
///
/// # Safety
/// The arguments are those of a handler.
unsafe fn intercept(signal: c_int, info: *mut siginfo_t, context: *mut ucontext_t) -> bool {
    use libc::{SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
    let program = &ACTIONS[signal as usize];
    // A handler that chains to the one before it may pass neither pointer.
    let defers = critical::defers() && !info.is_null() && !context.is_null();
    let by_instruction = defers
        && matches!(signal, SIGSEGV | SIGBUS | SIGILL | SIGFPE | SIGTRAP | SIGSYS)
        // SAFETY: the caller's promise.
        && unsafe { (*info).si_code } > 0;
    // SAFETY: the caller's promise.
    let deferred = unsafe {
        if by_instruction {
            probe::recover(context)
        } else if defers && send_again(signal, info) {
            libc::sigaddset(&raw mut (*context).uc_sigmask, signal);
            critical::note_deferred(signal);
            true
        } else {
            false
        }
    };
    if deferred && program.flags.load(SeqCst) & SA_RESETHAND != 0 {
        replace_handler(signal, address());
    }
    deferred
}

unsafe extern "C-unwind" fn trampoline(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: this is a handler.
    if errno::preserved(|| unsafe { intercept(signal, info, context.cast()) }) {
        return;
    }
    match ACTIONS[signal as usize].handler.load(SeqCst) {
        SIG_DFL => {
            replace_handler(signal, SIG_DFL);
            send_again(signal, info);
        }
        // SAFETY: the program gave this handler. One that takes a single argument ignores the rest.
        handler => unsafe { transmute::<usize, Handler>(handler)(signal, info, context) },
    }
}
