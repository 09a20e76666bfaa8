//! The rules of catching up, which a node does while the cluster goes on working.
//!
//! The node compares the stamps of all inodes with those of one member, its donor, and copies the
//! inodes that differ (`compare`). That fetches what it has missed, and undoes what only it had.
//! Then it copies what has changed meanwhile, in rounds, until little is left (`progress`). It copies
//! the rest at the start of its first epoch, while the others stand still. A donor keeps one of its
//! `sessions` for each node that it serves.
//!
//! What the donor cannot read is never taken for absent: the piece comes from another member, or the
//! attempt fails.

pub mod compare;
pub mod progress;
pub mod sessions;
