//! The ways in which a start fails.

use std::io;

/// Why a file system did not start. Nothing that it held has been lost by the attempt.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is out of range.
    #[error("{0}")]
    Config(&'static str),
    /// The buffers could not be allocated.
    #[error("there is too little memory for the runtime's buffers ({0}); make them smaller")]
    Memory(io::Error),
    /// The drive could not open or recover the device.
    #[error("{0}")]
    Drive(#[from] io::Error),
    /// The device needs persistent logs that are not there.
    #[error(
        "the device was not stopped cleanly and its last changes are in persistent logs, but {0}; give their directory with --pmem, or give up those changes with --discard-logs"
    )]
    LogsMissing(String),
    /// The place for the logs holds those of another file system.
    #[error(
        "{0} holds the persistent logs of another file system; serve that one to recover them, use another directory, or give them up with --discard-logs"
    )]
    LogsForeign(String),
    /// A later release wrote the persistent logs.
    #[error(
        "the persistent logs in {0} have version {1}, which is newer than this csdfs; upgrade csdfs to recover them"
    )]
    LogsNewer(String, u32),
    /// The persistent logs could not be read, made or replayed.
    #[error("cannot use the persistent logs: {0}")]
    Logs(io::Error),
}
