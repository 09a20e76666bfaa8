//! Shared memory regions of csdfs.
