//! Reaches this library's thread-local variables without the loader.
//!
//! On x86-64 the compiler finds each through `__tls_get_addr`. After a `dlopen`, glibc's may call
//! the program's `malloc`, which a signal handler must not. Stable Rust cannot ask for the
//! initial-exec model instead, so the library has a private function of that name. AArch64 needs
//! none: there the loader resolves a preloaded library's variables once and for all.
#![cfg(target_arch = "x86_64")]
#![allow(unsafe_code)]

// The argument points to a module's number and an offset in its block. The symbol is hidden, so
// only this library calls it, and it uses no other module's variables. The `gottpoff` relocation
// makes the loader keep the block at one distance from every thread's pointer, which the anchor's
// two offsets then give.
std::arch::global_asm!(
    ".pushsection .tbss.csdfs_anchor, \"awT\", @nobits",
    "csdfs_anchor: .zero 1",
    ".popsection",
    ".pushsection .text.csdfs_tls, \"ax\", @progbits",
    ".globl __tls_get_addr",
    ".hidden __tls_get_addr",
    ".type __tls_get_addr, @function",
    ".balign 16",
    "__tls_get_addr:",
    "    movq csdfs_anchor@gottpoff(%rip), %rax",
    "    addq %fs:0, %rax",
    "    addq 8(%rdi), %rax",
    "    movq $csdfs_anchor@dtpoff, %rdi",
    "    subq %rdi, %rax",
    "    ret",
    ".size __tls_get_addr, . - __tls_get_addr",
    ".popsection",
    options(att_syntax),
);
