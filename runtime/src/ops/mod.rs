//! The operations. Each is a plain function of the [`Files`](files::Files) and a
//! [`Context`](context::Context). It either does all of its work, or changes no file and says what
//! it lacks, and a task then gets that and calls it again. So every operation is atomic, and none
//! holds a lock across I/O.
//!
//! An operation that changes something takes three steps:
//!
//! 1. **Prepare** may stall. It finds what it needs in the cache, claims the inodes in a cluster,
//!    recalls leases, is admitted against space, and has queries' versions keep what it replaces.
//! 2. **Apply** changes the files, and cannot fail.
//! 3. **Publish** reports each [`Outcome`](outcome::Outcome) once. The clients' caches, the kernel's
//!    cache, the persistent log and replication all follow from that.

pub mod assemble;
pub mod context;
pub mod files;
pub mod holes;
pub mod namespace;
pub mod outcome;
pub mod permission;
pub mod query;
pub mod read;
pub mod repeat;
pub mod stream;
pub mod truncate;
pub mod write;
