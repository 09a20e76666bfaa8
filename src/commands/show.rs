//! `csdfs cat` and `csdfs stat`.

use std::io::Read;
use std::path::PathBuf;

use anyhow::Result;
use chrono::{DateTime, Local};
use libfs::Client;
use rustix::fs::FileType;

use super::paths::for_each;
use crate::cli::output::Output;

pub fn cat(client: &Client, paths: &[PathBuf], out: &mut Output) -> Result<()> {
    let mut chunk = vec![0; 1 << 20];
    for_each(paths, "read", |path| {
        let mut file = client.open(path)?;
        loop {
            match file.read(&mut chunk)? {
                0 => return Ok(()),
                read => out.bytes(&chunk[..read])?,
            }
        }
    })
}

pub fn stat(client: &Client, paths: &[PathBuf], out: &mut Output) -> Result<()> {
    for_each(paths, "stat", |path| {
        let file = client.symlink_metadata(path)?;
        out.text("  File: ")?;
        out.name(path)?;
        if file.is_symlink() {
            out.text(" -> ")?;
            out.name(&client.read_link(path)?)?;
        }
        out.line(format_args!("\n  Type: {}", kind(file.mode()).1))?;
        out.line(format_args!("  Size: {}\nBlocks: {}", file.len(), file.blocks()))?;
        out.line(format_args!(" Inode: {}\n Links: {}", file.ino(), file.nlink()))?;
        out.line(format_args!(
            "  Mode: {:04o} ({})",
            file.mode() & 0o7777,
            mode_text(file.mode())
        ))?;
        out.line(format_args!("   Uid: {}\n   Gid: {}", file.uid(), file.gid()))?;
        for (label, secs, nanos) in [
            ("Access", file.atime(), file.atime_nsec()),
            ("Modify", file.mtime(), file.mtime_nsec()),
            ("Change", file.ctime(), file.ctime_nsec()),
        ] {
            out.line(format_args!("{label}: {}", local_time(secs, nanos as u32, "%F %T%.9f %z")))?;
        }
        Ok(())
    })
}

fn kind(mode: u32) -> (char, &'static str) {
    match FileType::from_raw_mode(mode) {
        FileType::Directory => ('d', "directory"),
        FileType::Symlink => ('l', "symbolic link"),
        FileType::Fifo => ('p', "fifo"),
        FileType::Socket => ('s', "socket"),
        FileType::CharacterDevice => ('c', "character device"),
        FileType::BlockDevice => ('b', "block device"),
        _ => ('-', "regular file"),
    }
}

/// A mode as `ls -l` writes it.
pub fn mode_text(mode: u32) -> String {
    let mut text = String::from(kind(mode).0);
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let bits = mode >> shift;
        text.push(if bits & 4 == 0 { '-' } else { 'r' });
        text.push(if bits & 2 == 0 { '-' } else { 'w' });
        text.push(match (mode & special_bit != 0, bits & 1 != 0) {
            (false, false) => '-',
            (false, true) => 'x',
            (true, false) => special.to_ascii_uppercase(),
            (true, true) => special,
        });
    }
    text
}

/// A time in the local zone, or as seconds from the epoch if it lies beyond the calendar.
pub fn local_time(secs: i64, nanos: u32, format: &str) -> String {
    match DateTime::from_timestamp(secs, nanos) {
        Some(time) => time.with_timezone(&Local).format(format).to_string(),
        None => format!("@{secs}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modes_read_as_in_ls() {
        assert_eq!(mode_text(0o100_644), "-rw-r--r--");
        assert_eq!(mode_text(0o041_777), "drwxrwxrwt");
        assert_eq!(mode_text(0o106_701), "-rws--S--x");
    }

    #[test]
    fn every_time_can_be_shown() {
        assert_eq!(local_time(-200 * 86_400, 7, "%Y%.9f"), "1969.000000007");
        assert_eq!(local_time(i64::MAX, 0, "%F"), format!("@{}", i64::MAX));
    }
}
