//! Answering a node that is catching up.

use std::ops::Range;
use std::rc::Rc;

use format::Ino;
use format::cluster::Run;
use protocol::cluster::catch_up::{Answer, Ask, Digest};
use protocol::cluster::{Lane, Message};
use runtime::Errno;
use runtime::replica::Watch;
use rustc_hash::FxHashMap;
use tracing::warn;

use super::rows;
use crate::membership;
use crate::node::Node;

/// The most requests of one node that are being answered.
const MAX_ASKS: usize = 32;
/// An answer ends with the piece that takes it past this, or with so many compared.
const ANSWER_BYTES: usize = 1 << 20;
const ANSWER_PIECES: usize = 1024;
const ANSWER_ROWS: usize = 512;

#[derive(Default)]
pub struct Sessions {
    /// Each with the heartbeats since it was last used.
    watches: FxHashMap<Run, (Rc<Watch>, u32)>,
    asks: FxHashMap<Run, usize>,
    /// Counts the links that have gone down.
    pub breaks: u64,
}

impl Sessions {
    /// Counts a heartbeat, and ends the sessions that have been idle for `most`.
    pub fn tick(&mut self, most: u32) {
        self.watches.retain(|_, (_, idle)| {
            *idle += 1;
            *idle < most
        });
    }
}

pub fn forget(node: &Node, peer: Run) {
    let sessions = &mut *node.sessions.borrow_mut();
    sessions.watches.remove(&peer);
    sessions.breaks += 1;
}

/// The nodes of an epoch that has become active have caught up.
pub fn graduate(node: &Node) {
    let members = node.members();
    node.sessions.borrow_mut().watches.retain(|run, _| !members.contains(run));
}

pub fn ask(node: &Rc<Node>, from: Run, id: u64, ask: Ask) {
    let mut sessions = node.sessions.borrow_mut();
    let asks = sessions.asks.entry(from).or_default();
    if *asks >= MAX_ASKS {
        return node.net.borrow_mut().close(from);
    }
    *asks += 1;
    let node = node.clone();
    node.reactor.clone().spawn(async move {
        let mut data = Vec::new();
        let answer = answer(&node, from, ask, &mut data).await.inspect_err(|_| data.clear());
        node.send_on(
            from,
            Lane::Bulk,
            &Message::Answer { id, answer: answer.map_err(Errno::raw_os_error) },
            &data,
        );
        let asks = &mut node.sessions.borrow_mut().asks;
        asks.entry(from).and_modify(|count| *count -= 1);
        asks.retain(|_, count| *count > 0);
    });
}

async fn answer(node: &Node, from: Run, ask: Ask, data: &mut Vec<u8>) -> Result<Answer, Errno> {
    let replica = &node.replica;
    if let Ask::Begin(epoch) = ask {
        node.patiently(false, || replica.standing().active).await.map_err(|_| Errno::AGAIN)?;
        let view = node.membership.borrow().view.as_ref().map(|view| view.record.follows(epoch));
        if view != Some(Ok(())) {
            return Err(Errno::AGAIN);
        }
        let watch = Rc::new(replica.watch().await?);
        node.sessions
            .borrow_mut()
            .watches
            .extend(node.net.borrow().is_up(from).then_some((from, (watch, 0))));
    }
    let used = |(watch, idle): &mut (Rc<Watch>, u32)| {
        *idle = 0;
        watch.clone()
    };
    let watch =
        node.sessions.borrow_mut().watches.get_mut(&from).map(used).ok_or(Errno::NOTCONN)?;
    Ok(match ask {
        Ask::Begin(_) => Answer::Done,
        Ask::Compare { list, ranges } => {
            let mut differ = Vec::new();
            for (keys, digest) in ranges {
                differ.push(rows::digest(replica, list, keys).await? != digest);
                node.reactor.breathe().await;
            }
            Answer::Differ(differ)
        }
        Ask::Fetch { list, keys } => {
            let (rows, more) = rows::read(replica, list, &keys, ANSWER_ROWS).await?;
            Answer::Rows { rows, more }
        }
        Ask::Describe(ino) => Answer::Inode(replica.describe(ino).await?),
        Ask::Pieces { ino, range, have } => pieces(node, ino, range, &have, data).await?,
        Ask::Changes => Answer::Changes(watch.take()?),
        Ask::Admit { epoch, member } => {
            if member.run != from || node.net.borrow().name_of(from) != Some(&member.name) {
                return Err(Errno::PERM);
            }
            // The joiner then turns to the next member, which may be able to propose it.
            if node.membership.borrow().etcd_error.is_some() {
                return Err(Errno::NETUNREACH);
            }
            membership::admit(node, epoch, member);
            Answer::Done
        }
    })
}

/// Goes through the pieces that either node has, in order, and stops after one that is damaged.
async fn pieces(
    node: &Node,
    ino: Ino,
    mut range: Range<u64>,
    have: &[(u64, Digest)],
    data: &mut Vec<u8>,
) -> Result<Answer, Errno> {
    let mut pieces = Vec::new();
    for _ in 0..ANSWER_PIECES {
        if range.is_empty() || data.len() >= ANSWER_BYTES {
            break;
        }
        let theirs = have.iter().find(|it| range.contains(&it.0));
        let ours = node.replica.next_piece(ino, range.clone()).await?;
        let Some(index) = ours.into_iter().chain(theirs.map(|it| it.0)).min() else {
            range.start = range.end;
            break;
        };
        let start = data.len();
        let piece = match node.replica.piece(ino, index, data).await {
            Err(Errno::IO) => {
                data.truncate(start);
                warn!(
                    event = "damaged",
                    "{} is damaged on this node, so another cannot copy it; `csdfs scrub` names the file",
                    rows::describe_piece(ino, index)
                );
                return Ok(Answer::Pieces { pieces, reached: index + 1, damaged: Some(index) });
            }
            read => read?,
        };
        let differs = match theirs.filter(|it| it.0 == index) {
            Some((_, digest)) => rows::digest_of_piece(&piece, &data[start..]) != *digest,
            None => data.len() > start,
        };
        if differs {
            pieces.push(piece)
        } else {
            data.truncate(start)
        }
        range.start = index + 1;
        node.reactor.breathe().await;
    }
    Ok(Answer::Pieces { pieces, reached: range.start, damaged: None })
}
