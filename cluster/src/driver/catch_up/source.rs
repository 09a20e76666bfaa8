//! The members from which one attempt copies: its donor, and the others where that is damaged.

use std::cell::RefCell;
use std::rc::Rc;

use format::Ino;
use format::cluster::{Epoch, Run};
use protocol::cluster::catch_up::{Answer, Ask, Described, Keys, List, Piece};
use protocol::cluster::{Lane, Message};
use runtime::Errno;
use runtime::replica::Replica;
use tracing::warn;

use super::rows;
use crate::catch_up::compare::{BUCKET, Difference, Hasher, PAGE, Part, UNREADABLE, buckets, diff};
use crate::driver::group::Group;
use crate::driver::transport::Transport;

pub struct Source<'a> {
    transport: &'a Rc<Transport>,
    group: &'a Group,
    donor: Run,
    /// The links that had gone down when the attempt began.
    breaks: u64,
    /// The latest epoch that the device is known to lead to.
    epoch: Epoch,
    /// The other members with which the attempt has a session.
    fallbacks: RefCell<Vec<Run>>,
}

impl<'a> Source<'a> {
    pub fn new(transport: &'a Rc<Transport>, group: &'a Group, donor: Run, epoch: Epoch) -> Self {
        let breaks = transport.net().breaks();
        Source { transport, group, donor, breaks, epoch, fallbacks: RefCell::default() }
    }

    pub fn donor(&self) -> Run {
        self.donor
    }

    /// Whether any link has gone down, after which an answer may never come.
    pub fn is_broken(&self) -> bool {
        self.transport.net().breaks() != self.breaks
    }

    pub async fn ask(&self, ask: Ask) -> Result<(Answer, Vec<u8>), Errno> {
        self.ask_of(self.donor, ask).await
    }

    /// Gives `EREMOTEIO` for what `member` cannot read, so `EIO` always comes from this node's device.
    async fn ask_of(&self, member: Run, ask: Ask) -> Result<(Answer, Vec<u8>), Errno> {
        let call = self.transport.call(member, Lane::Bulk, |id| Message::Ask { id, ask });
        let is_left_out =
            || self.group.membership().record().is_none_or(|it| it.place_of(member).is_none());
        self.group.until(|| call.is_answered() || self.is_broken() || is_left_out()).await;
        match call.take().map(|frame| (frame.message, frame.payload)) {
            Some((Message::Answer { answer: Ok(answer), .. }, payload)) => Ok((answer, payload)),
            Some((Message::Answer { answer: Err(errno @ 1..4096), .. }, _)) => {
                let errno = Errno::from_raw_os_error(errno);
                Err(if errno == Errno::IO { Errno::REMOTEIO } else { errno })
            }
            _ => Err(Errno::NOTCONN),
        }
    }

    pub async fn describe(&self, member: Run, ino: Ino) -> Result<Option<Described>, Errno> {
        match self.ask_of(member, Ask::Describe(ino)).await?.0 {
            Answer::Inode(described) => Ok(described),
            _ => Err(Errno::PROTO),
        }
    }

    pub async fn has_stamp(&self, member: Run, ino: Ino, stamp: u64) -> Result<bool, Errno> {
        Ok(self.describe(member, ino).await?.is_some_and(|it| it.attrs.stamp == stamp))
    }

    /// Gives `mend` the rows of a list in which `replica` differs from the donor, in batches and in
    /// order. It may change those rows.
    pub async fn differences<E: From<Errno>>(
        &self,
        replica: &Replica,
        list: List,
        mut mend: impl AsyncFnMut(Vec<Difference>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut after = Vec::new();
        loop {
            let rest = Keys { after, last: None };
            let (mut ours, more) = rows::read(replica, list, &rest, PAGE).await?;
            let more = more || ours.len() > PAGE;
            ours.truncate(PAGE);
            let page = Keys { last: ours.last().filter(|_| more).map(|row| row.0.clone()), ..rest };

            let mut parts = vec![(page.clone(), &ours[..])];
            if ours.len() > BUCKET {
                parts = self.differing(list, parts).await?;
                parts = self.differing(list, parts.into_iter().flat_map(buckets).collect()).await?;
            }
            for (mut keys, mut ours) in parts {
                loop {
                    let fetch = Ask::Fetch { list, keys: keys.clone() };
                    let (Answer::Rows { rows: theirs, more }, _) = self.ask(fetch).await? else {
                        return Err(Errno::PROTO.into());
                    };
                    let reached = theirs.last().filter(|_| more).map(|row| row.0.clone());
                    let covered =
                        ours.partition_point(|row| reached.as_ref().is_none_or(|it| row.0 <= *it));
                    mend(diff(&ours[..covered], theirs)).await?;
                    let Some(reached) = reached else { break };
                    keys.after = reached;
                    ours = &ours[covered..];
                }
            }
            let Some(last) = page.last else { return Ok(()) };
            after = last;
        }
    }

    async fn differing<'r>(
        &self,
        list: List,
        parts: Vec<Part<'r>>,
    ) -> Result<Vec<Part<'r>>, Errno> {
        if parts.is_empty() {
            return Ok(parts);
        }
        let digest = |(keys, rows): &Part<'_>| (keys.clone(), Hasher::new().add(rows).finish());
        match self.ask(Ask::Compare { list, ranges: parts.iter().map(digest).collect() }).await?.0 {
            Answer::Differ(differ) if differ.len() == parts.len() => {
                Ok(parts.into_iter().zip(differ).filter(|it| it.1).map(|it| it.0).collect())
            }
            _ => Err(Errno::PROTO),
        }
    }

    /// Gets a piece that is damaged on the donor from any other member that has the file at `stamp`.
    pub async fn piece_from_another(
        &self,
        ino: Ino,
        stamp: u64,
        index: u64,
    ) -> Result<(Piece, Vec<u8>), Errno> {
        let chain = self.group.membership().record().map(|record| record.chain.clone());
        let is_other = |run| run != self.donor && self.transport.is_up(run);
        for member in chain.into_iter().flatten().filter(|member| is_other(member.run)) {
            if let Ok(Some(found)) = self.piece_from(member.run, ino, stamp, index).await {
                let (piece, name) = (rows::describe_piece(ino, index), member.name);
                warn!(
                    event = "damaged",
                    "{piece} is damaged on the donor, and was copied from {name}"
                );
                return Ok(found);
            }
        }
        Err(Errno::REMOTEIO)
    }

    async fn piece_from(
        &self,
        member: Run,
        ino: Ino,
        stamp: u64,
        index: u64,
    ) -> Result<Option<(Piece, Vec<u8>)>, Errno> {
        // A session begins only in an active epoch, and this node's first is not active before it is whole.
        if !self.fallbacks.borrow().contains(&member) && self.group.epoch() == 0 {
            self.ask_of(member, Ask::Begin(self.epoch)).await?;
            self.fallbacks.borrow_mut().push(member);
        }
        if !self.has_stamp(member, ino, stamp).await? {
            return Ok(None);
        }
        let ask = Ask::Pieces { ino, range: index..index + 1, have: vec![(index, UNREADABLE)] };
        let (Answer::Pieces { pieces, .. }, data) = self.ask_of(member, ask).await? else {
            return Err(Errno::PROTO);
        };
        match pieces[..] {
            [piece] if piece.index == index && self.has_stamp(member, ino, stamp).await? => {
                Ok(Some((piece, data)))
            }
            _ => Ok(None),
        }
    }
}
