//! The C API of csdfs: `libcsdfs.so` and its header. It imports only `libfs`, and defines no name of
//! libc's, so linking it changes nothing else in a program.
//!
//! Each exported function checks its pointers through the types of `arguments`, calls libfs, and
//! turns the result into a count or a negated errno through `outcome`. The build script has cbindgen
//! write the header from this source, so the comments on exported items are read by C programmers.
#![allow(unsafe_code, reason = "every function is exported by name, and takes pointers from C")]

mod arguments;
mod client;
mod file;
mod names;
mod outcome;
mod query;
mod stat;
mod xattrs;

/// The text of `csdfs.h`.
pub fn header() -> String {
    include_str!(concat!(env!("OUT_DIR"), "/csdfs.h")).to_owned()
}
