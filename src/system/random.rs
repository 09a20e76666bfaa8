//! Values that nobody can guess.

use anyhow::{Context, Result};
use rustix::rand::{GetRandomFlags, getrandom};

pub fn bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    // The kernel never cuts short a request of up to 256 bytes.
    getrandom(&mut bytes, GetRandomFlags::empty()).context("cannot get random bytes")?;
    Ok(bytes)
}

pub fn number() -> Result<u64> {
    bytes().map(u64::from_ne_bytes)
}
