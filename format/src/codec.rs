//! Checksums, and checked reading of little-endian fields.

use crate::{Attrs, Ino, Kind, Size, Target, Time};

/// The CRC-32C of `bytes`.
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Bytes that are not what their place calls for. Holds the name of that thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(pub &'static str);

/// Takes fields off the front of a slice. Each method gives `None` for bytes that are too few or
/// out of range.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Decodes the whole of `bytes`, which should be one `what`.
    pub fn whole<T>(
        bytes: &'a [u8],
        what: &'static str,
        decode: impl FnOnce(&mut Reader<'a>) -> Option<T>,
    ) -> Result<T, Malformed> {
        let mut reader = Reader(bytes);
        decode(&mut reader).filter(|_| reader.0.is_empty()).ok_or(Malformed(what))
    }

    /// The next `len` bytes.
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    /// One byte.
    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(crate) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    /// A little-endian number of 32 bits.
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// A little-endian number of 64 bits.
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub(crate) fn ino(&mut self) -> Option<Ino> {
        self.u64().map(Ino).filter(|ino| (Ino::ROOT..Ino::END).contains(ino))
    }

    fn time(&mut self) -> Option<Time> {
        Some(Time { secs: self.u64()?.cast_signed(), nanos: self.u32()? }).filter(|t| t.is_valid())
    }

    pub(crate) fn attrs(&mut self) -> Option<Attrs> {
        Some(Attrs {
            kind: Kind::from_byte(self.u8()?)?,
            mode: self.u16().filter(|&mode| mode <= 0o7777)?,
            uid: self.u32()?,
            gid: self.u32()?,
            nlink: self.u32()?,
            parent: Ino(self.u64()?),
            device: self.u32()?,
            atime: self.time()?,
            mtime: self.time()?,
            ctime: self.time()?,
            stamp: self.u64()?,
        })
    }

    pub(crate) fn size(&mut self) -> Option<Size> {
        let mut field = || self.u64().filter(|&value| value <= crate::MAX_FILE_SIZE);
        Some(Size { len: field()?, stored: field()? })
    }

    pub(crate) fn target(&mut self) -> Option<Target> {
        Some(Target { ino: self.ino()?, kind: Kind::from_byte(self.u8()?)? })
    }
}

pub(crate) const ATTRS_LEN: usize = 71;
pub(crate) const SIZE_LEN: usize = 16;
pub(crate) const TARGET_LEN: usize = 9;

pub(crate) fn put_attrs(out: &mut Vec<u8>, attrs: &Attrs) {
    out.push(attrs.kind as u8);
    out.extend(attrs.mode.to_le_bytes());
    for field in [attrs.uid, attrs.gid, attrs.nlink] {
        out.extend(field.to_le_bytes());
    }
    out.extend(attrs.parent.0.to_le_bytes());
    out.extend(attrs.device.to_le_bytes());
    for time in [attrs.atime, attrs.mtime, attrs.ctime] {
        out.extend(time.secs.to_le_bytes());
        out.extend(time.nanos.to_le_bytes());
    }
    out.extend(attrs.stamp.to_le_bytes());
}

pub(crate) fn put_size(out: &mut Vec<u8>, size: Size) {
    out.extend(size.len.to_le_bytes());
    out.extend(size.stored.to_le_bytes());
}

pub(crate) fn put_target(out: &mut Vec<u8>, target: Target) {
    out.extend(target.ino.0.to_le_bytes());
    out.push(target.kind as u8);
}
