//! Following a path.

use std::borrow::Cow;
use std::rc::Rc;

use format::item::ChunkIndex;
use format::{FileBlock, Ino, Kind, MAX_NAME, MAX_PATH, Target};
use rustix::io::Errno;

use super::permission::{Credentials, SEARCH};

use crate::state::{Miss, State, Step};

/// The most symbolic links that one path may pass through.
const MAX_LINKS: u32 = 40;

/// A path, and the directory in which it starts.
#[derive(Clone, Copy)]
pub struct At<'a>(pub Ino, pub &'a [u8]);

impl<'a> From<&'a [u8]> for At<'a> {
    fn from(path: &'a [u8]) -> At<'a> {
        At(Ino::ROOT, path)
    }
}

/// Where a path leads.
pub struct Found<'a> {
    /// The directory that holds the last name.
    pub dir: Ino,
    /// The last name: empty for the root, and possibly `.` or `..`.
    pub name: Cow<'a, [u8]>,
    pub target: Option<Target>,
    /// The path ends in a slash, so it can only mean a directory.
    pub slash: bool,
}

impl Found<'_> {
    /// Whether the last name is one that can be made or removed.
    pub fn is_entry(&self) -> bool {
        !matches!(&*self.name, b"" | b"." | b"..")
    }

    pub fn existing(&self) -> Result<Target, Errno> {
        let target = self.target.ok_or(Errno::NOENT)?;
        if self.slash && target.kind != Kind::Dir { Err(Errno::NOTDIR) } else { Ok(target) }
    }
}

/// Checks text that is to be followed as a path.
pub fn check(path: &[u8]) -> Result<(), Errno> {
    match path.len() {
        0 => Err(Errno::NOENT),
        1..=MAX_PATH if path.contains(&0) => Err(Errno::INVAL),
        1..=MAX_PATH => Ok(()),
        _ => Err(Errno::NAMETOOLONG),
    }
}

/// Follows `path`, and a symbolic link at its end only if `follow`.
pub fn find<'a>(
    state: &mut State,
    who: &Credentials,
    at: impl Into<At<'a>>,
    follow: bool,
) -> Step<Found<'a>> {
    let At(from, path) = at.into();
    check(path)?;
    state.trail.clear();
    walk(state, who, from, path, follow, &mut 0)
}

/// The inode at `path`, which is then cached.
pub fn resolve(state: &mut State, who: &Credentials, path: &[u8], follow: bool) -> Step<Target> {
    let target = find(state, who, path, follow || path.ends_with(b"/"))?.existing()?;
    state.cache.inode(target.ino)?;
    Ok(target)
}

fn walk<'a>(
    state: &mut State,
    who: &Credentials,
    from: Ino,
    path: &'a [u8],
    follow: bool,
    links: &mut u32,
) -> Step<Found<'a>> {
    let directory = |ino| Some(Target { ino, kind: Kind::Dir });
    let from = if path.starts_with(b"/") { Ino::ROOT } else { from };
    let mut found =
        Found { dir: from, name: Cow::Borrowed(b""), target: directory(from), slash: false };
    let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).peekable();
    while let Some(name) = names.next() {
        let dir = Found { slash: true, ..found }.existing()?.ino;
        state.trail.push(dir);
        let attrs = &state.cache.inode(dir)?.attrs;
        who.may(SEARCH, attrs)?;
        // It has been removed, so it holds nothing, takes nothing and may have no parent.
        if attrs.nlink == 0 {
            return Err(Errno::NOENT.into());
        }
        let target = match name {
            b"." => directory(dir),
            b".." => directory(attrs.parent),
            _ if name.len() > MAX_NAME => return Err(Errno::NAMETOOLONG.into()),
            _ => state.cache.entry(dir, name)?,
        };
        found = Found { dir, name: name.into(), target, slash: false };
        if let Some(Target { ino, kind: Kind::Symlink }) =
            target.filter(|_| follow || names.peek().is_some())
        {
            *links += 1;
            if *links > MAX_LINKS {
                return Err(Errno::LOOP.into());
            }
            state.trail.push(ino);
            let link = link_target(state, ino)?;
            let Found { dir, name, target, slash } = walk(state, who, dir, &link, true, links)?;
            found = Found { dir, name: name.into_owned().into(), target, slash };
        }
    }
    found.slash |= path.ends_with(b"/");
    Ok(found)
}

/// The text of a symbolic link, which is stored as its data.
pub fn link_target(state: &mut State, ino: Ino) -> Step<Rc<[u8]>> {
    if let Some(link) = &state.cache.inode(ino)?.link {
        return Ok(link.clone());
    }
    state.cache.use_chunk(ino, ChunkIndex(0))?;
    let mapping = state.cache.held(ino).mapping(ChunkIndex(0));
    if mapping.resident & 1 == 0 {
        mapping.pointers.0[0].ok_or(Errno::IO)?;
        return Err(Miss::Pages(ino, [Some(FileBlock(0)), None]).into());
    }
    let page = state.pages.get(ino, FileBlock(0));
    let link = Rc::<[u8]>::from(&page.bytes[..page.len]);
    state.cache.set_link(ino, link.clone());
    Ok(link)
}

/// As `readlink`.
pub fn read_link(state: &mut State, ino: Ino) -> Step<Vec<u8>> {
    if state.cache.inode(ino)?.attrs.kind != Kind::Symlink {
        return Err(Errno::INVAL.into());
    }
    Ok(link_target(state, ino)?.to_vec())
}
