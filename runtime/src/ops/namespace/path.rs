//! Following a path.

use std::borrow::Cow;
use std::rc::Rc;

use format::item::ChunkIndex;
use format::{FileBlock, Ino, Kind, MAX_NAME, MAX_PATH, Target};
use rustix::io::Errno;

use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::ops::permission::{Credentials, SEARCH};
use crate::store::stall::{Miss, Step};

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

impl<'a> From<(Ino, &'a [u8])> for At<'a> {
    fn from((dir, name): (Ino, &'a [u8])) -> At<'a> {
        At(dir, name)
    }
}

/// One of the three ways in which a caller names a file that exists.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    /// What a path leads to; a symbolic link itself unless `follow`.
    Path { path: &'a [u8], follow: bool },
    /// An inode by its number, which the kernel has to know if it is the caller.
    Inode(Ino),
    /// An inode that the caller has open.
    Open(Ino),
}

/// What one walk has passed through.
struct Trail<'a> {
    links: u32,
    /// Gets the directories and the symbolic links, if the caller wants them.
    inodes: Option<&'a mut Vec<Ino>>,
}

impl Trail<'_> {
    fn push(&mut self, ino: Ino) {
        if let Some(inodes) = &mut self.inodes {
            inodes.push(ino);
        }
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
    files: &mut Files<'_>,
    cx: &Context<'_>,
    who: &Credentials,
    at: impl Into<At<'a>>,
    follow: bool,
) -> Step<Found<'a>> {
    let At(from, path) = at.into();
    cx.check_known(from)?;
    check(path)?;
    walk(files, cx, who, from, path, follow, &mut Trail { links: 0, inodes: None })
}

/// The inode at `path`, which is then cached. `trail` gets what the path went through.
pub fn resolve(
    files: &mut Files<'_>,
    cx: &Context<'_>,
    who: &Credentials,
    path: &[u8],
    follow: bool,
    mut trail: Option<&mut Vec<Ino>>,
) -> Step<Ino> {
    check(path)?;
    trail.iter_mut().for_each(|trail| trail.clear());
    let follow = follow || path.ends_with(b"/");
    let found =
        walk(files, cx, who, Ino::ROOT, path, follow, &mut Trail { links: 0, inodes: trail })?;
    let ino = found.existing()?.ino;
    files.metadata.inode(ino, cx.lease())?;
    Ok(ino)
}

/// The inode that `subject` names.
pub fn identify(
    files: &mut Files<'_>,
    cx: &Context<'_>,
    who: &Credentials,
    subject: Subject<'_>,
) -> Step<Ino> {
    match subject {
        Subject::Path { path, follow } => resolve(files, cx, who, path, follow, None),
        Subject::Inode(ino) => Ok(cx.check_known(ino)?),
        Subject::Open(ino) => Ok(ino),
    }
}

/// Checks a name that is to be removed or replaced, if the kernel has decided that this is allowed.
pub fn check_removal(
    files: &mut Files<'_>,
    cx: &Context<'_>,
    who: &Credentials,
    at: At<'_>,
) -> Step<()> {
    if cx.role() == Role::Kernel
        && let Some(target) = find(files, cx, who, at, false)?.target
    {
        cx.check_removal(&files.metadata.held(at.0).attrs, target.ino)?;
    }
    Ok(())
}

fn walk<'a>(
    files: &mut Files<'_>,
    cx: &Context<'_>,
    who: &Credentials,
    from: Ino,
    path: &'a [u8],
    follow: bool,
    trail: &mut Trail<'_>,
) -> Step<Found<'a>> {
    let directory = |ino| Some(Target { ino, kind: Kind::Dir });
    let from = if path.starts_with(b"/") { Ino::ROOT } else { from };
    let mut found =
        Found { dir: from, name: Cow::Borrowed(b""), target: directory(from), slash: false };
    let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).peekable();
    while let Some(name) = names.next() {
        let dir = Found { slash: true, ..found }.existing()?.ino;
        trail.push(dir);
        let attrs = &files.metadata.inode(dir, cx.lease())?.attrs;
        who.may(SEARCH, attrs)?;
        // It has been removed, so it holds nothing, takes nothing and may have no parent.
        if attrs.nlink == 0 {
            return Err(Errno::NOENT.into());
        }
        let target = match name {
            b"." => directory(dir),
            b".." => directory(attrs.parent),
            _ if name.len() > MAX_NAME => return Err(Errno::NAMETOOLONG.into()),
            _ => files.metadata.entry(dir, name, cx.lease())?,
        };
        found = Found { dir, name: name.into(), target, slash: false };
        if let Some(Target { ino, kind: Kind::Symlink }) =
            target.filter(|_| follow || names.peek().is_some())
        {
            trail.links += 1;
            if trail.links > MAX_LINKS {
                return Err(Errno::LOOP.into());
            }
            trail.push(ino);
            let link = link_target(files, cx, ino)?;
            let Found { dir, name, target, slash } = walk(files, cx, who, dir, &link, true, trail)?;
            found = Found { dir, name: name.into_owned().into(), target, slash };
        }
    }
    found.slash |= path.ends_with(b"/");
    Ok(found)
}

/// The text of a symbolic link, which is stored as its data.
pub fn link_target(files: &mut Files<'_>, cx: &Context<'_>, ino: Ino) -> Step<Rc<[u8]>> {
    if let Some(link) = files.metadata.inode(ino, cx.lease())?.link() {
        return Ok(link.clone());
    }
    files.metadata.use_chunk(ino, ChunkIndex(0), cx.lease())?;
    let mapping = files.metadata.held(ino).blocks.mapping(ChunkIndex(0));
    if !mapping.is_resident(0) {
        mapping.pointer(0).ok_or(Errno::IO)?;
        return Err(Miss::Pages(ino, [Some(FileBlock(0)), None]).into());
    }
    let page = files.pages.get(ino, FileBlock(0));
    let link = Rc::<[u8]>::from(&page.bytes[..page.len]);
    files.metadata.set_link(ino, link.clone());
    Ok(link)
}

/// As `readlink`.
pub fn read_link(files: &mut Files<'_>, cx: &Context<'_>, ino: Ino) -> Step<Vec<u8>> {
    if files.metadata.inode(ino, cx.lease())?.attrs.kind != Kind::Symlink {
        return Err(Errno::INVAL.into());
    }
    Ok(link_target(files, cx, ino)?.to_vec())
}
