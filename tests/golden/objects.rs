//! Every kind of object, and every kind of change to one.

use std::ffi::OsStr;
use std::fs::Permissions;
use std::io::Result;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use libfs::{Client, File, OpenOptions, RenameMode, XattrMode};

/// Bytes that compress well, though no two blocks of any files are the same.
pub fn contents(name: &Path, len: usize) -> Vec<u8> {
    let block =
        |index| format!("{} {index}\n", name.display()).into_bytes().into_iter().cycle().take(4096);
    (0..).flat_map(block).take(len).collect()
}

pub fn open(client: &Client, path: &Path) -> Result<File> {
    OpenOptions::new().read(true).write(true).create(true).open(client, path)
}

/// Makes them in `dir`, so that any user can read them. With `fsync`, each file is staged.
pub fn make(client: &Client, dir: &str, fsync: bool) -> Result<()> {
    let at = |name: &str| Path::new(dir).join(name);
    let write = |path: &Path, parts: &[(u64, usize)]| {
        let file = open(client, path)?;
        for &(offset, len) in parts {
            file.write_all_at(&contents(&path.join(offset.to_string()), len), offset)?;
        }
        if fsync { file.sync_all().map(|()| file) } else { Ok(file) }
    };
    client.create_dir_all(at("a/b/empty"))?;
    // The longest piece that is packed and the shortest that is not; then one that is streamed.
    for len in [0, 1, 3072, 3073, 4096, 10_000, 300_000] {
        write(&at(&format!("a/{len} bytes")), &[(0, len)])?;
    }
    write(&at("sparse"), &[(5000, 100), (1 << 32, 4096), (i64::MAX as u64 - 10, 10)])?;
    write(&at("overwritten"), &[(0, 20_000), (4000, 5000), (19_999, 2)])?;
    write(&at("cut"), &[(0, 20_000)])?.set_len(5000)?;
    write(&at("extended"), &[(0, 100)])?.set_len(1 << 20)?;
    write(&at("punched"), &[(0, 40_000)])?.punch_hole(6000, 20_000)?;
    write(&at("allocated"), &[])?.allocate(4096, 8192)?;
    write(&at(&"long".repeat(64)[..255]), &[(0, 10)])?;
    write(&Path::new(dir).join(OsStr::from_bytes(b"\xff\n\"na\xc3\xafve\"")), &[(0, 10)])?;

    client.hard_link(at("a/1 bytes"), at("a/b/second name"))?;
    client.symlink("a/b", at("link"))?;
    client.symlink("/far".repeat(1024).split_at(4095).0, at("longest link"))?;
    for (name, kind, device) in [
        ("pipe", 0o1, 0),
        ("socket", 0o14, 0),
        ("character device", 0o2, 0x103),
        ("block device", 0o6, 0x12_345_678),
    ] {
        client.mknod(at(name), kind << 12 | 0o644, device)?;
    }

    let marked = write(&at("marked"), &[(0, 10)])?;
    marked.set_xattr("user.empty", b"", XattrMode::Any)?;
    marked.set_xattr("user.long", contents(&at("value"), 4000), XattrMode::Any)?;
    marked.set_xattr("security.label", b"\0\xff", XattrMode::Any)?;
    client.set_xattr(at("a"), "user.of a directory", b"value", XattrMode::Any)?;
    client.chown(at("marked"), Some(u32::MAX - 1), Some(1234))?;
    marked.set_permissions(Permissions::from_mode(0o6755))?;
    client.set_permissions(at("a/b"), Permissions::from_mode(0o1777))?;
    let (early, late) =
        (UNIX_EPOCH - Duration::new(1 << 33, 1), UNIX_EPOCH + Duration::new(1 << 34, 999_999_999));
    client.set_times(at("marked"), Some(early), Some(late))?;

    for name in ["deleted", "replaced", "replacement", "swapped"] {
        write(&at(name), &[(0, 5000)])?;
    }
    client.remove_file(at("deleted"))?;
    client.rename(at("replacement"), at("replaced"))?;
    client.create_dir(at("swapped too"))?;
    client.rename_with(at("swapped"), at("swapped too"), RenameMode::Exchange)?;
    for name in ["cut", "extended", "punched", "allocated", "marked"].into_iter().filter(|_| fsync)
    {
        open(client, &at(name))?.sync_all()?;
    }
    Ok(())
}

/// Changes what [`make`] left in `dir`.
pub fn change(client: &Client, dir: &str) -> Result<()> {
    let at = |name: &str| Path::new(dir).join(name);
    let file = open(client, &at("a/300000 bytes"))?;
    file.write_all_at(&contents(&at("change"), 9000), 130_000)?;
    file.punch_hole(8192, 8192)?;
    file.set_len(250_001)?;
    client.remove_xattr(at("marked"), "user.long")?;
    client.remove_file(at("a/10000 bytes"))?;
    client.remove_file(at("a/1 bytes"))?;
    client.remove_dir(at("a/b/empty"))?;
    client.rename(at("a/b"), at("moved"))
}
