//! Bindings to SPDK, generated from the installed headers when the crate is built. Without the
//! feature `spdk` the crate is empty. It imports no other csdfs crate.
//!
//! Nothing is linked from here. SPDK's modules register themselves from constructors that no code
//! refers to, so a binary must take the libraries whole: its `build.rs` passes on each line of the
//! file named by `DEP_SPDK_LINK_ARGS` as a linker argument.
#![cfg(feature = "spdk")]
#![allow(missing_docs, nonstandard_style, unnecessary_transmutes, unsafe_code)]
#![allow(unsafe_op_in_unsafe_fn, clippy::all, clippy::undocumented_unsafe_blocks)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));

/// C's `va_list` as a parameter, where an array type becomes a pointer.
#[cfg(target_arch = "x86_64")]
pub type VaList = *mut __va_list_tag;
/// C's `va_list` as a parameter.
#[cfg(not(target_arch = "x86_64"))]
pub type VaList = va_list;
