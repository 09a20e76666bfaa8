//! Answering the requests that are off the data path: those of libfs, by path, and those of the
//! mount, by inode. Both kinds become calls of the same `Vfs`.
#![warn(clippy::cast_possible_truncation, clippy::cast_sign_loss, clippy::cast_possible_wrap)]

use format::Node;
use protocol::queue::{Call, DIR_BATCH, Descriptor, Lock, MountCall, Opened, Ticket, encode_body};
use rustix::io::Errno;
use serde::Serialize;
use tracing::warn;

use super::cluster_locks::{self, ClusterLockOwner};
use super::descriptors::Bearer;
use super::query;
use super::service::Session;
use crate::ops::namespace::path::Subject;
use crate::ops::permission::Credentials;

/// Whether `call` changes something, and so must follow the writes that its client has queued.
fn is_change(call: &Call<'_>) -> bool {
    use Call::*;
    match call {
        Open { how, .. } => how.create || how.truncate,
        FileSetAttrs { .. }
        | SetLen { .. }
        | SetAttrs { .. }
        | Mkdir { .. }
        | Rmdir { .. }
        | Unlink { .. }
        | Rename { .. }
        | Link { .. }
        | Symlink { .. }
        | Mknod { .. }
        | Allocate { .. }
        | Punch { .. } => true,
        Xattrs { request, .. } | FileXattrs { request, .. } => request.is_change(),
        // The descriptor goes whatever becomes of the barrier, so this has its own.
        Close { .. } => false,
        FileStat { .. }
        | ReadDir { .. }
        | Stat { .. }
        | ReadLink { .. }
        | SyncAll
        | Status
        | Checkpoint
        | Collect
        | Scrub { .. }
        | Stop
        | Lease { .. }
        | Query(_)
        | Barrier
        | Room { .. }
        | Capacity
        | Seek { .. }
        | Lock { .. }
        | Adopt { .. }
        | Mount(_) => false,
    }
}

/// Runs `call`, writes its reply into `out` and gives the reply's length.
pub async fn answer(session: &Session, call: Call<'_>, out: &mut [u8]) -> Result<u64, Errno> {
    let fs = &session.fs;
    let who = session.who();
    let files = &session.descriptors;
    if matches!(call, Call::Checkpoint | Call::Collect | Call::Stop | Call::Scrub { .. }) {
        session.check_privilege()?;
    }
    if is_change(&call) {
        session.barrier().await?;
    }
    let sharing = session.sharing();
    match call {
        Call::Open { path, how } => return reply(files.add(fs.open(who, path, how)).await?, out),
        Call::FileStat { file } => {
            let file = files.get(file)?;
            file.catch_up().await?;
            return reply(file.stat(), out);
        }
        Call::Lease { file, exclusive } => {
            return reply(sharing.lease(&*files.get(file)?, exclusive).await?, out);
        }
        Call::Query(call) => {
            return reply(query::answer(&session.queries, fs, who, call).await?, out);
        }
        Call::Barrier => return reply(session.barrier().await?, out),
        Call::Room { space } => session.await_room(space).await?,
        Call::Stat { path, follow } => return reply(sharing.stat(who, path, follow).await?, out),
        Call::ReadLink { path } => return reply(fs.read_link(who, path).await?, out),
        Call::Status => {
            session
                .service
                .mount
                .ready()
                .await
                .or_else(|errno| session.service.is_node().then_some(false).ok_or(errno))?;
            return reply(session.status(), out);
        }
        Call::Scrub { from } => return reply(fs.scrub(from).await?, out),
        Call::Capacity => return reply(fs.capacity(), out),
        Call::Xattrs { path, request } => return reply(fs.xattrs(who, path, request).await?, out),
        Call::FileXattrs { file, request } => {
            return reply(files.get(file)?.xattrs(who, request).await?, out);
        }
        Call::Seek { file, offset, hole } => {
            return reply(files.get(file)?.seek(offset, hole).await?, out);
        }
        Call::Lock { file, lock } => return reply(set_lock(session, file, lock).await?, out),
        Call::Adopt { ticket } => return reply(adopt(session, ticket).await?, out),
        Call::Mount(call) => return answer_mount(session, call, out).await,
        Call::ReadDir { file, after } => {
            return reply(files.get(file)?.read_dir(after, DIR_BATCH).await?, out);
        }
        Call::Close { file } => {
            files.get(file)?.begin_close();
            let file = files.take(file)?;
            session.barrier().await?;
            if file.is_writable() {
                sharing.release(&file).await?;
            }
            if let Some(holder) = file.cluster_locks.get() {
                holder.release().await;
            }
        }
        Call::FileSetAttrs { file, attrs } => files.get(file)?.set_attrs(who, attrs).await?,
        Call::SetLen { file, len } => files.get(file)?.set_len(len).await?,
        Call::SetAttrs { path, follow, attrs } => fs.set_attrs(who, path, follow, attrs).await?,
        Call::Mkdir { path, mode } => fs.mkdir(who, path, mode).await?,
        Call::Rmdir { path } => fs.rmdir(who, path).await?,
        Call::Unlink { path } => fs.unlink(who, path).await?,
        Call::Rename { from, to, how } => fs.rename_with(who, from, to, how).await?,
        Call::Mknod { path, kind, mode, device } => {
            fs.make(who, path, Node { device, ..Node::new(kind, mode) }).await?
        }
        Call::Allocate { file, offset, len, keep_size } => {
            files.get(file)?.allocate(offset, len, keep_size).await?
        }
        Call::Punch { file, offset, len } => files.get(file)?.punch(offset, len).await?,
        Call::Link { existing, new } => fs.link(who, existing, new).await?,
        Call::Symlink { target, path } => fs.symlink(who, target, path).await?,
        Call::SyncAll => {
            if session.service.mount.of(session.id()).is_none() {
                fs.write_back().await;
            }
            fs.sync().await?;
        }
        Call::Checkpoint => fs.checkpoint().await?,
        Call::Collect => fs.collect().await?,
        Call::Stop => session.service.signals.stop(),
    }
    Ok(0)
}

/// Does the same for a call of the mount's.
async fn answer_mount(
    session: &Session,
    call: MountCall<'_>,
    out: &mut [u8],
) -> Result<u64, Errno> {
    let (point, files) = (&session.service.mount, &session.descriptors);
    if call == MountCall::Attach && point.is_coming() {
        session.check_privilege()?;
        point.attach(session.id(), session.fs.mount()?);
    }
    let mount = point.of(session.id()).ok_or(Errno::PERM)?;
    // The kernel has checked permissions already.
    let (vfs, who) = (mount.vfs(), &Credentials::ROOT);
    match call {
        MountCall::Attach => Ok(0),
        MountCall::Notices => {
            point.note_listening();
            reply(mount.notices().await?, out)
        }
        MountCall::Lookup { entry } => {
            let stat = vfs.lookup(who, entry.into()).await?;
            reply(mount.with_queued(stat).await?, out)
        }
        MountCall::Ticket { file } => {
            reply(session.service.tickets.issue(&files.get(file)?, Bearer::Client)?, out)
        }
        MountCall::Redeem { ticket, uid } => {
            let file = session.service.tickets.redeem(ticket, Bearer::User(uid))?;
            reply(mount.lookup_open(&file).await?, out)
        }
        MountCall::Forget { ino, count } => {
            mount.forget(ino, count);
            Ok(0)
        }
        MountCall::Stat { ino } => reply(mount.stat(ino).await?, out),
        MountCall::SetAttrs { ino, len, attrs, by_path } => {
            reply(mount.set_attrs(ino, len, attrs, by_path).await?, out)
        }
        MountCall::ReadLink { ino } => reply(vfs.read_link(who, Subject::Inode(ino)).await?, out),
        MountCall::Make { entry, node, owner } => {
            reply(vfs.make((who, owner), entry.into(), node).await?, out)
        }
        MountCall::Link { ino, entry } => {
            let stat = vfs.link(who, Subject::Inode(ino), entry.into()).await?;
            reply(mount.with_queued(stat).await?, out)
        }
        MountCall::Remove { entry, directory } => {
            vfs.remove(who, entry.into(), directory).await.map(|()| 0)
        }
        MountCall::Rename { from, to, how, owner } => {
            vfs.rename((who, owner), [from.into(), to.into()], how).await.map(|()| 0)
        }
        MountCall::Open { ino, purpose } => {
            reply(files.add(vfs.open_inode(ino, purpose)).await?, out)
        }
        MountCall::ReadDir { dir, after } => {
            reply(vfs.open_briefly(dir, false).await?.read_dir(after, DIR_BATCH).await?, out)
        }
        MountCall::SyncDir { dir } => vfs.open_briefly(dir, false).await?.sync().await.map(|()| 0),
        MountCall::Xattrs { ino, request } => {
            reply(vfs.xattrs(who, Subject::Inode(ino), request).await?, out)
        }
        MountCall::Lock(request) => {
            let peers = session.fs.peers().ok_or(Errno::NOLCK)?;
            reply(cluster_locks::relay(peers, &session.relayed_locks, request).await?, out)
        }
        MountCall::Cache { file } => mount.cache(&*files.get(file)?).await.map(|()| 0),
        MountCall::Flush { file } => {
            let file = files.get(file)?;
            file.ticket.get().inspect(|issued| issued.announce_close());
            file.flush().await.map(|()| 0)
        }
    }
}

/// With a mount the kernel keeps the locks, and this gives the client a path to take them on.
async fn set_lock(
    session: &Session,
    file: Descriptor,
    lock: Lock,
) -> Result<Option<Vec<u8>>, Errno> {
    let (service, file) = (&session.service, session.descriptors.get(file)?);
    let ino = file.leasable(lock.bytes.and(lock.exclusive).unwrap_or(file.is_writable()))?;
    if let Some(peers) = session.fs.peers() {
        let owner = file
            .cluster_locks
            .get_or_init(|| ClusterLockOwner::new(peers, ino, service.locks.next_serial()));
        let set =
            cluster_locks::set(owner, lock, &service.reactor, &service.locks, &session.attachment);
        return Box::pin(set).await.map(|()| None);
    }
    if service.mount.ready().await? {
        return Ok(service
            .mount
            .path_of(service.tickets.issue(&file, Bearer::User(session.who().uid))?));
    }
    let holder = file.locks.get_or_init(|| service.locks.holder(ino, session.locks.clone()));
    holder.set(lock, &session.attachment).map(|()| None)
}

async fn adopt(session: &Session, ticket: Ticket) -> Result<Opened, Errno> {
    let original = session.service.tickets.redeem(ticket, Bearer::Client)?;
    let opened = session.descriptors.add(async { Ok(session.fs.vfs().adopt(&original)) }).await?;
    let issued = original.ticket.get().expect("it was found by its ticket");
    let watched = issued.watch(&session.attachment, opened.descriptor);
    watched.inspect_err(|_| drop(session.descriptors.take(opened.descriptor))).map(|()| opened)
}

fn reply(value: impl Serialize, out: &mut [u8]) -> Result<u64, Errno> {
    encode_body(&value, out).map(|len| len as u64).ok_or(Errno::OVERFLOW)
}
