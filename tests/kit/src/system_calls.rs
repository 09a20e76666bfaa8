//! Counts a thread's system calls, with the kernel's syscall user dispatch: each one raises a
//! signal, whose handler counts it and then makes it.

#![allow(unsafe_code)]

use std::cell::Cell;

/// Calls so far, by kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Calls {
    /// Those that give up the core, or wake somebody who has.
    pub waits: u64,
    pub preads: u64,
    pub others: u64,
}

const ALLOW: u8 = 0;

thread_local! {
    static CALLS: Cell<Calls> = const { Cell::new(Calls { waits: 0, preads: 0, others: 0 }) };
    /// The kernel reads it at each call.
    static SELECTOR: Cell<u8> = const { Cell::new(ALLOW) };
}

/// This thread's calls while it had a [`Trap`].
pub fn count() -> Calls {
    CALLS.get()
}

/// Counts until it is dropped. The thread may not start another meanwhile.
pub struct Trap(());

impl Drop for Trap {
    fn drop(&mut self) {
        SELECTOR.set(ALLOW);
    }
}

/// `None` if this machine cannot count, or reads its clock with a system call.
#[cfg(not(all(target_arch = "x86_64", target_env = "gnu")))]
pub fn trap() -> Option<Trap> {
    None
}

/// `None` if this machine cannot count, or reads its clock with a system call.
#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
pub fn trap() -> Option<Trap> {
    use libc::{REG_R8, REG_R9, REG_R10, REG_RAX, REG_RDI, REG_RDX, REG_RSI};

    const BLOCK: u8 = 1;
    const SET_SYSCALL_USER_DISPATCH: libc::c_int = 59;

    extern "C" fn handle(_: i32, _: *mut libc::siginfo_t, context: *mut libc::ucontext_t) {
        // SAFETY: the kernel passes the context of the call that it has held back.
        let registers = unsafe { &mut (*context).uc_mcontext.gregs };
        let [mut value, a, b, c, d, e, f] =
            [REG_RAX, REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9]
                .map(|name| registers[name as usize]);
        let mut calls = CALLS.get();
        *match value {
            libc::SYS_sched_yield | libc::SYS_futex | libc::SYS_poll | libc::SYS_ppoll => {
                &mut calls.waits
            }
            libc::SYS_epoll_pwait | libc::SYS_epoll_pwait2 => &mut calls.waits,
            // The doorbell's eventfd.
            libc::SYS_write if c == 8 => &mut calls.waits,
            libc::SYS_pread64 => &mut calls.preads,
            _ => &mut calls.others,
        } += 1;
        CALLS.set(calls);
        SELECTOR.set(ALLOW);
        // SAFETY: this is the very call that the thread was making.
        unsafe {
            std::arch::asm!(
                "syscall", inout("rax") value, in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d,
                in("r8") e, in("r9") f, out("rcx") _, out("r11") _,
            );
        }
        SELECTOR.set(BLOCK);
        registers[REG_RAX as usize] = value;
    }

    // SAFETY: zeros are a valid action, the handler has the right signature, and the selector lasts
    // as long as the thread. Only libc's return from a handler is exempt.
    let refused = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handle as *const () as usize, libc::SA_SIGINFO);
        libc::sigaction(libc::SIGSYS, &action, std::ptr::null_mut());
        libc::sigaction(libc::SIGSYS, std::ptr::null(), &mut action);
        let (exempt, selector) = (action.sa_restorer? as usize, SELECTOR.with(Cell::as_ptr));
        libc::prctl(SET_SYSCALL_USER_DISPATCH, 1usize, exempt, 16usize, selector) != 0
    };
    SELECTOR.set(BLOCK);
    let (trap, before) = (Trap(()), count().others);
    std::hint::black_box(std::time::Instant::now());
    (!refused && count().others == before).then_some(trap)
}
