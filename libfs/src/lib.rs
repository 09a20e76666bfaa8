//! The client library of csdfs.
