//! Answering a node that is catching up.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use format::Ino;
use format::cluster::{Epoch, Member, Run};
use protocol::cluster::catch_up::{Answer, Ask, Digest};
use protocol::cluster::{Lane, Message};
use reactor::Handle;
use runtime::Errno;
use runtime::replica::{Replica, Watch, uptime};
use tracing::warn;

use super::rows;
use crate::catch_up::compare::digest_of_piece;
use crate::catch_up::sessions::Sessions;
use crate::driver::group::Group;
use crate::driver::transport::Transport;

/// An answer ends with the piece that takes it past this, or with so many compared.
const ANSWER_BYTES: usize = 1 << 20;
const ANSWER_PIECES: usize = 1024;
const ANSWER_ROWS: usize = 512;

pub struct Donor {
    reactor: Handle,
    replica: Rc<Replica>,
    transport: Rc<Transport>,
    group: Rc<Group>,
    sessions: RefCell<Sessions<Rc<Watch>>>,
}

impl Donor {
    pub fn new(
        reactor: &Handle,
        replica: &Rc<Replica>,
        transport: &Rc<Transport>,
        group: &Rc<Group>,
    ) -> Rc<Donor> {
        Rc::new(Donor {
            reactor: reactor.clone(),
            replica: replica.clone(),
            transport: transport.clone(),
            group: group.clone(),
            sessions: Sessions::new().into(),
        })
    }

    /// Counts a heartbeat, and ends the sessions that have been idle for `most`.
    pub fn tick(&self, most: u32) {
        self.sessions.borrow_mut().tick(most);
    }

    /// Ends the sessions of `peers`.
    pub fn close(&self, peers: &[Run]) {
        self.sessions.borrow_mut().close(peers);
    }

    pub fn ask(self: &Rc<Self>, from: Run, id: u64, ask: Ask) {
        if !self.sessions.borrow_mut().begin_request(from) {
            return self.transport.net().close(from);
        }
        let this = self.clone();
        self.reactor.spawn(async move {
            let mut data = Vec::new();
            let answer = this.answer(from, ask, &mut data).await.inspect_err(|_| data.clear());
            let answer = answer.map_err(Errno::raw_os_error);
            this.transport.send_on(from, Lane::Bulk, &Message::Answer { id, answer }, &data);
            this.sessions.borrow_mut().end_request(from);
        });
    }

    /// Opens a session, if this node is active in a history that has the asker's `epoch`.
    async fn begin(&self, from: Run, epoch: Epoch) -> Result<(), Errno> {
        let is_active = || self.replica.standing().active;
        self.group.until_or_outage(false, is_active).await.map_err(|_| Errno::AGAIN)?;
        if self.group.membership().view().is_none_or(|it| it.record().follows(epoch).is_err()) {
            return Err(Errno::AGAIN);
        }
        let watch = Rc::new(self.replica.watch().await?);
        if self.transport.is_up(from) {
            self.sessions.borrow_mut().open(from, watch);
        }
        Ok(())
    }

    fn admit(&self, from: Run, epoch: u64, member: Member) -> Result<Answer, Errno> {
        if member.run != from || self.transport.net().name_of(from) != Some(&member.name) {
            return Err(Errno::PERM);
        }
        // The joiner then turns to the next member, which may be able to propose it.
        if self.group.membership().etcd_error().is_some() {
            return Err(Errno::NETUNREACH);
        }
        self.group.step(|it| it.admit(epoch, member, uptime()));
        Ok(Answer::Done)
    }

    async fn answer(&self, from: Run, ask: Ask, data: &mut Vec<u8>) -> Result<Answer, Errno> {
        let replica = &self.replica;
        if let Ask::Begin(epoch) = ask {
            self.begin(from, epoch).await?;
        }
        let watch = self.sessions.borrow_mut().touch(from).ok_or(Errno::NOTCONN)?;
        Ok(match ask {
            Ask::Begin(_) => Answer::Done,
            Ask::Compare { list, ranges } => {
                let mut differ = Vec::new();
                for (keys, digest) in ranges {
                    differ.push(rows::digest(replica, list, keys).await? != digest);
                    self.reactor.breathe().await;
                }
                Answer::Differ(differ)
            }
            Ask::Fetch { list, keys } => {
                let (rows, more) = rows::read(replica, list, &keys, ANSWER_ROWS).await?;
                Answer::Rows { rows, more }
            }
            Ask::Describe(ino) => Answer::Inode(replica.describe(ino).await?),
            Ask::Pieces { ino, range, have } => self.pieces(ino, range, &have, data).await?,
            Ask::Changes => Answer::Changes(watch.take()?),
            Ask::Admit { epoch, member } => self.admit(from, epoch, member)?,
        })
    }

    /// Goes through the pieces that either node has, in order, and stops after one that is damaged.
    async fn pieces(
        &self,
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
            let ours = self.replica.next_piece(ino, range.clone()).await?;
            let Some(index) = ours.into_iter().chain(theirs.map(|it| it.0)).min() else {
                range.start = range.end;
                break;
            };
            let start = data.len();
            let piece = match self.replica.piece(ino, index, data).await {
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
                Some((_, digest)) => digest_of_piece(&piece, &data[start..]) != *digest,
                None => data.len() > start,
            };
            if differs {
                pieces.push(piece)
            } else {
                data.truncate(start)
            }
            range.start = index + 1;
            self.reactor.breathe().await;
        }
        Ok(Answer::Pieces { pieces, reached: range.start, damaged: None })
    }
}
