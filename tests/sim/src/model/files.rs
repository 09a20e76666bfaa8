//! Opening, and operations on what is open.

use format::{Kind, MAX_FILE_SIZE, Open};
use runtime::{Credentials, Errno};

use super::access::{self, READ, WRITE, changed_by, denied};
use super::{Descriptor, Expected, Model, Step, names, refuse, resolve};
use crate::op::{FileOp, Reply, Text};

pub fn open(model: &mut Model, who: &Credentials, path: &Text, how: Open) -> Expected<Descriptor> {
    let (exclusive, by_root) = (how.create && how.exclusive, who.uid == 0);
    let follow = !(how.no_follow || exclusive) || (path.0.ends_with(b"/") && !how.create);
    // Linux sees the slash before it follows a last link, so that link's errors are optional.
    let early = (how.create && path.0.ends_with(b"/")).then_some(Errno::ISDIR);
    let place = resolve::place(model, who, path, follow)
        .map_err(|errors| errors.into_iter().chain(early).collect::<Vec<_>>())?;
    let slash = (how.create && place.slash, Errno::ISDIR);
    let Some(id) = place.id else {
        refuse([(!how.create, Errno::NOENT)])?;
        refuse([slash, (denied(who, &model.nodes[&place.dir], WRITE), Errno::ACCESS)])?;
        let id = names::create(model, who, &place, Kind::File, how.mode);
        return Ok(Descriptor { id, read: how.read, write: how.write, by_root });
    };
    let (step, node) = (model.step, model.node(id));
    let writes = how.write || how.truncate;
    refuse([
        slash,
        (exclusive, Errno::EXIST),
        (node.is_dir() && (writes || how.create), Errno::ISDIR),
        (!node.is_dir() && (how.directory || place.slash), Errno::NOTDIR),
        (node.kind == Kind::Symlink, Errno::LOOP),
        (how.read && denied(who, node, READ), Errno::ACCESS),
        (writes && denied(who, node, WRITE), Errno::ACCESS),
    ])?;
    if how.truncate {
        node.truncate(step, 0);
        changed_by(by_root, node, step);
    }
    Ok(Descriptor { id, read: how.read, write: how.write, by_root })
}

pub fn apply(model: &mut Model, slot: usize, op: &FileOp) -> Expected {
    let Descriptor { id, read, write, by_root } = model.slots[slot].ok_or(vec![Errno::BADF])?;
    let (step, node) = (model.step, model.node(id));
    match op {
        FileOp::Read(offset, len) => {
            refuse([(!read, Errno::BADF), (node.is_dir(), Errno::ISDIR)])?;
            return Ok(Reply::Bytes(node.read(*offset, *len)));
        }
        FileOp::Write(offset, data) => {
            let offset = offset.unwrap_or(if data.len > 0 { *node.len.now() } else { 0 });
            let end = offset.saturating_add(data.len as u64);
            refuse([(!write, Errno::BADF), (end > MAX_FILE_SIZE, Errno::FBIG)])?;
            if data.len > 0 {
                node.write(step, offset, &data.bytes());
                changed_by(by_root, node, step);
            }
            return Ok(Reply::Offset(end));
        }
        FileOp::SetLen(len) => {
            // POSIX allows either for a descriptor that cannot write.
            refuse([
                (!write, Errno::BADF),
                (!write, Errno::INVAL),
                (*len > MAX_FILE_SIZE, Errno::FBIG),
            ])?;
            node.truncate(step, *len);
            changed_by(by_root, node, step);
        }
        FileOp::SetAttrs(who, set) => return access::set_attrs(model, &who.credentials(), id, set),
        FileOp::Punch(offset, len) => {
            let end = offset.saturating_add(*len);
            refuse([
                (*offset > MAX_FILE_SIZE, Errno::INVAL),
                (!write, Errno::BADF),
                (end > MAX_FILE_SIZE, Errno::FBIG),
            ])?;
            node.punch(step, *offset, *len);
            changed_by(by_root, node, step);
        }
        FileOp::SetXattr(name, value) => {
            let mut xattrs = node.xattrs.now().clone();
            refuse([(xattrs.remove(name).is_none() && value.is_none(), Errno::NODATA)])?;
            xattrs.extend(value.map(|value| (name.clone(), value.bytes())));
            let size: usize =
                xattrs.iter().map(|(name, value)| 3 + name.0.len() + value.len()).sum();
            refuse([(size > 4096, Errno::NOSPC)])?;
            node.xattrs.set(step, xattrs);
            // They are as durable as names are.
            model.renamed.set(step, step);
        }
        FileOp::Xattrs => return Ok(Reply::Xattrs(node.xattrs.now().clone())),
        FileOp::Stat => return Ok(node.stat()),
        FileOp::List(_) => {
            refuse([(!read, Errno::BADF), (!node.is_dir(), Errno::NOTDIR)])?;
            let entries = model.nodes[&id].entries_at(Step::MAX);
            let entries = entries.map(|(name, id)| (name.clone(), model.nodes[&id].kind));
            return Ok(Reply::Names(entries.collect()));
        }
        FileOp::Sync => {
            node.synced.set(step, step);
            model.names_synced.set(step, step);
        }
    }
    Ok(Reply::Done)
}
