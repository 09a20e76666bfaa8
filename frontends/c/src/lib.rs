//! The C API of csdfs: `libcsdfs.so`, and the generator of its header. It imports only `libfs`, and
//! defines no name of libc's, so linking it changes nothing else in a program.
#![allow(unsafe_code, reason = "every function is exported by name, and takes pointers from C")]

mod arguments;
mod client;
mod file;
mod header;
mod names;
mod outcome;
mod query;
mod stat;
mod xattrs;

pub use header::header;
