//! Room for the handshake, which needs more stack than a small thread or a signal handler has.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr::null_mut;

use libc::{c_int, ucontext_t};

use crate::heap;

const BYTES: usize = 512 << 10;
/// A whole page, whatever their size.
const GUARD: usize = 64 << 10;
const PTHREAD_CANCEL_DISABLE: c_int = 1;

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

thread_local! {
    /// A `&mut dyn FnMut()`, since `makecontext` passes only integers.
    static WORK: Cell<*mut ()> = const { Cell::new(null_mut()) };
}

extern "C" fn enter() {
    let mut state = 0;
    // SAFETY: `run_undisturbed` set the pointer, and waits for this function to return.
    unsafe {
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut state);
        (*WORK.get().cast::<&mut dyn FnMut()>())();
        pthread_setcancelstate(state, null_mut());
    }
}

/// Runs `work` on a stack of its own, with cancellation held off. Without memory for that, it does
/// nothing. Signals are blocked.
pub fn run_undisturbed(mut work: &mut dyn FnMut()) {
    let memory = heap::map(BYTES);
    if memory.is_null() {
        return;
    }
    WORK.set((&raw mut work).cast());
    // SAFETY: the mapping holds a guard, the stack and then two contexts, and outlasts their use.
    unsafe {
        let ours = memory.add(BYTES).cast::<ucontext_t>().sub(2);
        let back = ours.add(1);
        let _ = rustix::mm::mprotect(memory.cast(), GUARD, rustix::mm::MprotectFlags::empty());
        libc::getcontext(ours);
        (*ours).uc_link = back;
        (*ours).uc_stack.ss_sp = memory.cast();
        (*ours).uc_stack.ss_size = BYTES - 2 * size_of::<ucontext_t>();

        libc::makecontext(ours, enter, 0);
        libc::swapcontext(back, ours);
        let _ = rustix::mm::munmap(memory.cast(), BYTES);
    }
}
