//! The commands between a runtime and a drive in another process or machine.
//!
//! Either may restart, and the link may break and deliver a command late. NVMe's own writes and
//! flushes cannot say whose they are, so all I/O travels as vendor commands with a session's number
//! in dwords 14 and 15. The drive serves one session, the latest that it has granted.
//!
//! The drive completes every command successfully and puts its [`Objection`], if any, in dword 0.
//! An NVMe error therefore always means that the command may not have arrived.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use format::{DeviceBlock, Owner, halves};

/// The version of these commands, and of the requests that they carry.
pub const VERSION: u32 = 2;

/// Asks for the session that the command names. Its data is a [`Hello`].
pub const HELLO: u8 = 0x85;
/// Fetches a [`Report`], and shows that the runtime is alive.
pub const REPORT: u8 = 0x86;
/// Writes its data at the block in dwords 12 and 13.
pub const WRITE: u8 = 0x89;
/// Reads from the block in dwords 12 and 13.
pub const READ: u8 = 0x8a;
/// Makes the completed writes durable.
pub const FLUSH: u8 = 0x8c;
/// Unmaps from the block in dwords 12 and 13. Its data is the number of bytes, in 64 bits.
pub const UNMAP: u8 = 0x8d;
/// Ends the session, and frees the drive for any runtime.
pub const GOODBYE: u8 = 0x90;

/// The room to give a [`Report`].
pub const REPORT_BYTES: usize = 128;
/// How long after asking for a [`Report`] that it then got a runtime may write to a shared
/// namespace by itself.
pub const LEASE: Duration = Duration::from_secs(3);
/// How long a runtime has to be silent before another may replace it. What this has over [`LEASE`]
/// is for writes that were under way.
pub const STALE_AFTER: Duration = Duration::from_secs(5);
/// The UUID of an exported drive starts so. On other devices these opcodes could mean anything, so
/// none is ever sent to find out.
pub const UUID_PREFIX: [u8; 6] = *b"csdfs\xd7";

/// The data of [`HELLO`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// [`VERSION`], which comes first in every version.
    pub version: u32,
    /// Who asks.
    pub owner: Owner,
    /// Counts the sessions that this owner has asked for, so that a late hello changes nothing.
    pub attempt: u64,
    /// The owner has state that is right only if nobody else has had the drive.
    pub resume: bool,
}

/// The data of [`REPORT`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// Differs after each start of the drive, which may have lost what was not flushed.
    pub incarnation: u64,
    /// The contents end with the drive's process.
    pub volatile: bool,
    /// The time that the drive's logic has taken.
    pub busy_ns: u64,
    /// Commands to the media.
    pub commands: u64,
    /// Flushes among them.
    pub flushes: u64,
    /// Bytes written to the media.
    pub bytes_written: u64,
    /// Bytes read from the media.
    pub bytes_read: u64,
}

/// Why the drive did not carry a command out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[repr(u32)]
pub enum Objection {
    /// The session is not the one being served. Its owner may ask for another.
    #[error("the session with the drive has ended")]
    Stale = 0xffff_ff00,
    /// The command continues a call that the drive does not know, so the call has to start again.
    #[error("the drive has forgotten the call")]
    Forgotten,
    /// The command makes no sense.
    #[error("the drive found a command invalid")]
    Invalid,
    /// The device beneath the drive failed.
    #[error("the drive's device failed; see the drive's log")]
    Failed,
    /// Another runtime has been heard from within [`STALE_AFTER`].
    #[error("the drive is in use by another runtime; stop that one first")]
    InUse,
    /// The owner cannot resume.
    #[error(
        "this runtime is fenced out: another has had the drive, or the drive has lost its contents"
    )]
    Fenced,
    /// The two sides differ in [`VERSION`].
    #[error("the drive is of another version of csdfs; run the same on both sides")]
    Version,
}

impl Objection {
    /// Splits completion dword 0 into a result and an objection.
    pub fn check(dword: u32) -> Result<u32, Objection> {
        use Objection::*;
        let known = [Stale, Forgotten, Invalid, Failed, InUse, Fenced, Version];
        match dword.checked_sub(Stale as u32) {
            None => Ok(dword),
            Some(index) => Err(known.get(index as usize).copied().unwrap_or(Version)),
        }
    }
}

/// Dwords 12 and 13 for the block at a byte offset.
pub fn address(offset: u64) -> [u32; 2] {
    halves(offset / format::BLOCK_BYTES)
}

/// The byte offset that dwords 12 and 13 name, if any device could have it.
pub fn offset([low, high]: [u32; 2]) -> Option<u64> {
    let block = DeviceBlock(u64::from(high) << 32 | u64::from(low));
    (block < DeviceBlock::END).then(|| block.offset())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::encode;

    #[test]
    fn objections_and_addresses_survive_their_dwords() {
        for dword in Objection::Stale as u32..=Objection::Version as u32 {
            assert_eq!(Objection::check(dword).unwrap_err() as u32, dword);
        }
        assert_eq!(Objection::check(16 << 20), Ok(16 << 20));
        assert_eq!(offset(address(5 << 45)), Some(5 << 45));
        assert_eq!(offset([0, u32::MAX]), None);
    }

    #[test]
    fn the_longest_report_fits() {
        let [incarnation, busy_ns, commands, flushes, bytes_written, bytes_read] = [u64::MAX; 6];
        let volatile = true;
        let report =
            Report { incarnation, volatile, busy_ns, commands, flushes, bytes_written, bytes_read };
        assert!(encode(&report).len() <= REPORT_BYTES);
    }
}
