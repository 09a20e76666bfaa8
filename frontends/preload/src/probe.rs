//! Finds out, without a system call, whether the program's memory can be read or written.
//!
//! One instruction touches each page. If it faults, the [relay](crate::relay) resumes after it with
//! a failure, and the call is left to the kernel, which knows how much of it to do before `EFAULT`.
#![allow(unsafe_code)]

use std::arch::naked_asm;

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
        naked_asm!("or byte ptr [rdi], 0", "mov eax, 1", "ret")
    }

    #[unsafe(naked)]
    pub unsafe extern "C" fn fail(_: usize) -> bool {
        naked_asm!("xor eax, eax", "ret")
    }

    pub fn counter(context: &mut ucontext_t) -> &mut i64 {
        &mut context.uc_mcontext.gregs[libc::REG_RIP as usize]
    }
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
        naked_asm!("ldrb w1, [x0]", "strb w1, [x0]", "mov w0, 1", "ret")
    }

    #[unsafe(naked)]
    pub unsafe extern "C" fn fail(_: usize) -> bool {
        naked_asm!("mov w0, 0", "ret")
    }

    pub fn counter(context: &mut ucontext_t) -> &mut u64 {
        &mut context.uc_mcontext.pc
    }
}

#[inline]
fn touch_all(start: usize, len: usize, touch: Touch) -> bool {
    let Some(end) = start.checked_add(len).filter(|_| start >= PAGE) else { return false };
    let mut at = start;
    while at < end {
        // SAFETY: the byte keeps its value, and a fault comes back as false.
        if !unsafe { touch(at) } {
            return false;
        }
        at = (at | (PAGE - 1)).saturating_add(1);
    }
    true
}

/// Only under the shield.
#[inline]
pub fn is_readable(start: usize, len: usize) -> bool {
    touch_all(start, len, cpu::load)
}

/// Only under the shield, and for memory that the program has handed over to be written.
#[inline]
pub fn is_writable(start: usize, len: usize) -> bool {
    touch_all(start, len, cpu::store)
}

/// If the fault was a probe's, makes that return false.
pub fn recover(context: &mut ucontext_t) -> bool {
    let counter = cpu::counter(context);
    let in_probe = |touch: Touch| (*counter as usize).wrapping_sub(touch as usize) <= 4;
    let ours = in_probe(cpu::load) || in_probe(cpu::store);
    if ours {
        *counter = (cpu::fail as Touch) as usize as _;
    }
    ours
}
