//! The status of a runtime, which `csdfs status`, `csdfs top` and the metrics all show.
//!
//! A host fills in a [`Status`] on the reactor's thread and sends it to a client as JSON. The
//! client parses it into the same type. The names of the fields are the released keys of that JSON,
//! so none may be renamed or removed. The types are plain data, and know nothing of what they
//! describe.

mod document;
mod text;

pub use document::{
    BdevStatus, Busy, DriveStatus, MemoryStatus, Mode, MountStatus, PmemStatus, Scheduler, Status,
};
