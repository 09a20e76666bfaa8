//! The system calls of a client.
//!
//! `handshake` finds a runtime and maps what it offers. The result is a [`Socket`], the transport
//! through which the engine watches, wakes and waits for that runtime. The preload library runs
//! this code in signal handlers and in threads that may be cancelled, so a wait for a command never
//! goes through a cancellation point of libc.

mod handshake;
pub(crate) mod locks;
mod socket;
mod spin;
pub(crate) mod umask;

pub use handshake::default_socket;
pub(crate) use handshake::{Role, connect};
pub use socket::{GuardedFd, Socket};
