//! What sessions call. [`Vfs`](interface::Vfs) is the one interface to the namespace. It addresses
//! a file by its inode and a name by its directory's inode, and a path is only a longer name in the
//! root directory. libfs's calls come to it through [`FileSystem`], and the mount's come directly.
//! Data goes through an [`OpenFile`], whoever opened that.
//!
//! What sets the front ends apart is the caller that a `Vfs` carries: the kernel names only inodes
//! that it knows and gets no notices of its own changes, and a client waits for those notices.
//! [`Client`] and [`KernelMount`] add what each needs to keep its own caches right.

mod client;
mod file;
mod filesystem;
mod interface;
mod mount;

pub use client::Client;
pub use file::OpenFile;
pub use filesystem::FileSystem;
pub use mount::KernelMount;
