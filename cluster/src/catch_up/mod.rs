//! Catching up, while the cluster goes on working.
//!
//! The node compares the stamps of all inodes with those of one member, its donor, and copies the
//! inodes that differ. That fetches what it has missed, and undoes what only it had. Then it copies
//! what has changed meanwhile, until little is left. It copies the rest at the start of its first
//! epoch, while the others stand still.
//!
//! Both nodes read through their runtimes, which verify every checksum. What the donor cannot read
//! is never taken for absent: the piece comes from another member, or the attempt fails.

mod compare;
pub mod donor;
mod inode;
mod rows;
mod setback;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use format::Ino;
use format::cluster::{Epoch, Member, Membership, Record, Run};
use futures_util::{StreamExt, stream};
use protocol::cluster::catch_up::{Answer, Ask, Changed, List};
use protocol::cluster::{Lane, Message};
use runtime::Errno;

use crate::membership::history;
use crate::node::Node;
use setback::Setback;
pub use setback::Setbacks;

/// The inodes that are copied at once.
const AT_ONCE: usize = 8;
/// The others stand still for the last round, so the one before must have been this short.
const SHORT: (usize, Duration) = (64, Duration::from_millis(300));
/// After this many rounds the node is not gaining on the writers, and settles for less.
const ROUNDS: usize = 64;
const BEARABLE: Duration = Duration::from_secs(2);
/// How long it waits to be admitted before the next round.
const PAUSE: Duration = Duration::from_millis(50);

/// One attempt to catch up from one donor.
pub struct Session<'a> {
    node: &'a Rc<Node>,
    donor: Run,
    /// Counts the breaks of links, after which an answer may never come.
    breaks: u64,
    /// The latest epoch that the device is known to lead to.
    epoch: Epoch,
    /// The other members that have agreed to stand in where the donor is damaged.
    stand_ins: RefCell<Vec<Run>>,
    /// The inode at which the attempt has failed.
    failed_at: Cell<Option<Ino>>,
}

impl Session<'_> {
    fn is_broken(&self) -> bool {
        self.node.sessions.borrow().breaks != self.breaks
    }

    async fn ask(&self, ask: Ask) -> Result<(Answer, Vec<u8>), Errno> {
        self.ask_of(self.donor, ask).await
    }

    /// Gives `EREMOTEIO` for what `member` cannot read, so `EIO` always comes from this node's device.
    async fn ask_of(&self, member: Run, ask: Ask) -> Result<(Answer, Vec<u8>), Errno> {
        let node = self.node;
        let call = node.call(member, Lane::Bulk, |id| Message::Ask { id, ask });
        let is_left_out =
            || node.membership.borrow().record().is_none_or(|it| it.place_of(member).is_none());
        let is_over = || node.has_ended() || self.is_broken() || is_left_out();
        node.changed.until(|| call.is_answered() || is_over()).await;
        match call.take().map(|frame| (frame.message, frame.payload)) {
            Some((Message::Answer { answer: Ok(answer), .. }, payload)) => Ok((answer, payload)),
            Some((Message::Answer { answer: Err(errno @ 1..4096), .. }, _)) => {
                let errno = Errno::from_raw_os_error(errno);
                Err(if errno == Errno::IO { Errno::REMOTEIO } else { errno })
            }
            _ => Err(Errno::NOTCONN),
        }
    }

    /// Copies inodes, each whole or as far as it has changed.
    async fn copy(
        &self,
        inodes: impl IntoIterator<Item = (Ino, Option<Changed>)>,
    ) -> Result<(), Errno> {
        let outcome = &Cell::new(Ok(()));
        let copy = async |(ino, changed)| {
            if outcome.get().is_ok() {
                self.node.counts.borrow_mut().catch_up_inodes += 1;
                let copied = inode::copy(self, ino, changed).await;
                if copied.is_err() && outcome.get().is_ok() {
                    outcome.set(copied);
                    self.failed_at.set(Some(ino));
                }
            }
        };
        stream::iter(inodes).for_each_concurrent(AT_ONCE, copy).await;
        outcome.get()
    }

    /// Copies a batch of what has changed, and gives its size.
    async fn round(&self) -> Result<usize, Errno> {
        let (Answer::Changes(changes), _) = self.ask(Ask::Changes).await? else {
            return Err(Errno::PROTO);
        };
        let count = changes.len();
        self.copy(changes.into_iter().map(|it| (it.ino, Some(it)))).await.map(|()| count)
    }
}

/// Returns when this node is in the chain as `member`, and whole. Its device may give way to
/// `record`, whose chain has `donor`.
pub async fn join(
    node: &Rc<Node>,
    record: &Record,
    donor: Run,
    member: &Member,
) -> Result<(), Setback> {
    let session = Session {
        node,
        donor,
        breaks: node.sessions.borrow().breaks,
        epoch: record.identify(),
        stand_ins: RefCell::default(),
        failed_at: Cell::default(),
    };
    let joined = steps(&session, record, member).await;
    joined.map_err(|errno| Setback { errno, ino: session.failed_at.get() })
}

async fn steps(session: &Session<'_>, record: &Record, member: &Member) -> Result<(), Errno> {
    let node = session.node;
    session.ask(Ask::Begin(session.epoch)).await?;
    let was_blank = node.fs.membership().cluster == 0;
    if was_blank {
        inode::forget_root(session).await?;
    }
    let _watch = node.replica.watch().await?;
    let begin = |membership: &mut Membership| {
        (membership.cluster, membership.copy) = (record.cluster, 0);
        membership.see(record);
    };
    node.replica.amend_membership(begin).await?;
    let number =
        |key: &[u8]| key.try_into().map(u64::from_be_bytes).map(Ino).map_err(|_| Errno::PROTO);
    compare::differences(session, List::Inodes, async |rows| {
        let inodes: Result<Vec<_>, Errno> =
            rows.iter().map(|row| Ok((number(&row.key)?, None))).collect();
        session.copy(inodes?).await
    })
    .await?;

    for round in 0.. {
        let began = node.reactor.now();
        let (count, took) = (session.round().await?, node.reactor.now() - began);
        let is_close = (count <= SHORT.0 && took < SHORT.1) || (round >= ROUNDS && took < BEARABLE);
        if node.epoch.get() != 0 {
            break;
        }
        let record = node.membership.borrow().record().cloned().ok_or(Errno::NOTCONN)?;
        if is_close && record.chain.iter().all(|it| node.net.borrow().is_up(it.run)) {
            node.replica.commit().await?;
            session.ask(Ask::Admit { epoch: record.epoch, member: member.clone() }).await?;
        }
        if is_close {
            let deadline = node.reactor.now() + PAUSE;
            node.within(0, || node.reactor.now() > deadline).await;
        }
    }

    // Once every other node is ready, all have the same files, and nobody changes them.
    let all_ready =
        || node.membership.borrow().view.iter().flat_map(|it| it.peers.values()).all(|it| it.ready);
    if !node.within(node.epoch.get(), || all_ready() || session.is_broken()).await
        || session.is_broken()
    {
        return Err(Errno::NOTCONN);
    }
    let entered = node.membership.borrow().view.as_ref().map(|view| view.record.clone());
    let entered = entered.ok_or(Errno::NOTCONN)?;
    while session.round().await? > 0 {}
    node.replica.commit().await?;
    let become_whole = |membership: &mut Membership| {
        membership.copy = member.copy;
        history::enter(node, &entered, membership);
    };
    node.replica.amend_membership(become_whole).await?;
    node.membership.borrow_mut().is_whole = true;
    Ok(())
}
