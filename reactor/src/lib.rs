//! The single-threaded executor. A host drives it: the embedded one with [`Reactor::block_on`],
//! SPDK by calling [`Reactor::turn`] from a poller. It imports no other csdfs crate.
//!
//! Each turn fires the timers that are due, runs every [`Poller`], and then runs one task. A long
//! task calls [`Handle::breathe`], so pollers never wait for more than one slice. Tasks and their
//! wakers stay on the reactor's thread; other threads reach it by ringing a [`Bell`].

mod clock;
mod event;
mod executor;
mod foreground;
mod idle;
mod meter;
mod parker;
mod tasks;

pub use event::Event;
pub use executor::{Handle, Poller, Reactor};
pub use foreground::Foreground;
pub use meter::Meter;
pub use parker::Bell;
