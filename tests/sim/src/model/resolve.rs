//! From a path to a place in the model.

use format::{Kind, MAX_NAME, MAX_PATH};
use runtime::{Credentials, Errno};

use super::access::{SEARCH, denied};
use super::node::Id;
use super::{Expected, Model, ROOT, refuse};
use crate::op::Text;

const MAX_LINKS: usize = 40;

/// The last component of a path.
pub struct Place {
    pub dir: Id,
    /// Empty for the root.
    pub name: Text,
    pub id: Option<Id>,
    /// The path ended in a slash.
    pub slash: bool,
}

impl Place {
    /// Whether this is an entry, and not the root, `.` or `..`.
    pub fn is_entry(&self) -> bool {
        !matches!(&self.name.0[..], b"" | b"." | b"..")
    }
}

pub fn place(model: &Model, who: &Credentials, path: &Text, follow: bool) -> Expected<Place> {
    refuse([(path.0.is_empty(), Errno::NOENT), (path.0.len() > MAX_PATH, Errno::NAMETOOLONG)])?;
    walk(model, who, ROOT, path, follow, &mut 0)
}

pub fn existing(model: &Model, who: &Credentials, path: &Text, follow: bool) -> Expected<Id> {
    let place = place(model, who, path, follow || path.0.ends_with(b"/"))?;
    let id = place.id.ok_or(vec![Errno::NOENT])?;
    refuse([(place.slash && !model.nodes[&id].is_dir(), Errno::NOTDIR)])?;
    Ok(id)
}

fn walk(
    model: &Model,
    who: &Credentials,
    from: Id,
    path: &Text,
    follow: bool,
    links: &mut usize,
) -> Expected<Place> {
    let start = if path.0.starts_with(b"/") { ROOT } else { from };
    let mut place = Place { dir: start, name: Text::default(), id: Some(start), slash: false };
    let mut names = path.0.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).peekable();
    while let Some(name) = names.next() {
        let dir = place.id.ok_or(vec![Errno::NOENT])?;
        let (node, name) = (&model.nodes[&dir], Text(name.to_vec()));
        refuse([
            (!node.is_dir(), Errno::NOTDIR),
            (node.is_dir() && denied(who, node, SEARCH), Errno::ACCESS),
            (name.0.len() > MAX_NAME, Errno::NAMETOOLONG),
        ])?;
        let id = match &name.0[..] {
            b"." => Some(dir),
            b".." if dir == ROOT => Some(ROOT),
            b".." => Some(node.parent),
            _ => node.entries.get(&name).and_then(|entry| *entry.now()),
        };
        place = Place { dir, name, id, slash: false };
        let link = id.map(|id| &model.nodes[&id]).filter(|node| node.kind == Kind::Symlink);
        if let Some(link) = link.filter(|_| follow || names.peek().is_some()) {
            *links += 1;
            refuse([(*links > MAX_LINKS, Errno::LOOP)])?;
            place = walk(model, who, dir, &link.target, true, links)?;
        }
    }
    place.slash |= path.0.ends_with(b"/");
    Ok(place)
}
