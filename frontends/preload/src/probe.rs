//! Finds out, without a system call, whether the program's memory can be read or written.
//!
//! One instruction touches each page. If it faults, the trampoline resumes after it with
//! a failure, and the call is left to the kernel, which knows how much of it to do before `EFAULT`.
#![allow(unsafe_code)]

use std::arch::naked_asm;
use std::mem::offset_of;

use libc::ucontext_t;

pub const PAGE: usize = 4096;

type Touch = unsafe extern "C" fn(usize) -> bool;

#[cfg(target_arch = "x86_64")]
mod cpu {
    use super::*;

    #[unsafe(naked)]
    pub unsafe extern "C" fn load(_: usize) -> bool {
        naked_asm!("mov al, [rdi]", "mov eax, 1", "ret")
    }

    #[unsafe(naked)]
    pub unsafe extern "C" fn store(_: usize) -> bool {
        naked_asm!("lock or byte ptr [rdi], 0", "mov eax, 1", "ret")
    }

    #[unsafe(naked)]
    pub unsafe extern "C" fn fail(_: usize) -> bool {
        naked_asm!("xor eax, eax", "ret")
    }

    pub const COUNTER: usize =
        offset_of!(ucontext_t, uc_mcontext.gregs) + 8 * libc::REG_RIP as usize;
}

#[cfg(target_arch = "aarch64")]
mod cpu {
    use super::*;

    #[unsafe(naked)]
    pub unsafe extern "C" fn load(_: usize) -> bool {
        naked_asm!("ldrb w1, [x0]", "mov w0, 1", "ret")
    }

    #[unsafe(naked)]
    pub unsafe extern "C" fn store(_: usize) -> bool {
        naked_asm!("2: ldxrb w1, [x0]", "stxrb w2, w1, [x0]", "cbnz w2, 2b", "mov w0, 1", "ret")
    }

    #[unsafe(naked)]
    pub unsafe extern "C" fn fail(_: usize) -> bool {
        naked_asm!("mov w0, 0", "ret")
    }

    pub const COUNTER: usize = offset_of!(ucontext_t, uc_mcontext.pc);
}

#[inline]
fn touch_all(start: usize, len: usize, touch: Touch) -> bool {
    let Some(end) = start.checked_add(len).filter(|_| start >= PAGE) else { return false };
    let mut at = start;
    while at < end {
        // SAFETY: the byte keeps its value, atomically, and a fault comes back as false.
        if !unsafe { touch(at) } {
            return false;
        }
        at = (at | (PAGE - 1)).saturating_add(1);
    }
    true
}

/// Only in a critical section.
#[inline]
pub fn is_readable(start: usize, len: usize) -> bool {
    touch_all(start, len, cpu::load)
}

/// Only in a critical section, and for memory that the program has handed over to be written.
#[inline]
pub fn is_writable(start: usize, len: usize) -> bool {
    touch_all(start, len, cpu::store)
}

/// If the fault was a probe's, makes that return false.
///
/// # Safety
/// `context` is a signal handler's. It is shorter than glibc's type, so no reference may cover it.
pub unsafe fn recover(context: *mut ucontext_t) -> bool {
    // SAFETY: the program counter lies within the kernel's part.
    let counter = unsafe { &mut *context.byte_add(cpu::COUNTER).cast::<usize>() };
    let in_probe = |touch: Touch| counter.wrapping_sub(touch as usize) <= 4;
    let ours = in_probe(cpu::load) || in_probe(cpu::store);
    if ours {
        *counter = (cpu::fail as Touch) as usize;
    }
    ours
}
