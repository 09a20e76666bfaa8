//! The trusted file service of csdfs.
