//! The computational drive of csdfs.
