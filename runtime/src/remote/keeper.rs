//! Getting a session, keeping it alive, and getting another when it breaks.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use bdev::Bdev;
use futures_lite::future;
use protocol::command;
use protocol::link::{self, Hello, Objection, Report};
use tracing::{error, info};

use super::session::{Command, Counters, LinkSession, Phase, Setback};

/// The time between reports from an idle drive, and from one at work.
const IDLE_BEAT: Duration = Duration::from_secs(1);
const ACTIVE_BEAT: Duration = Duration::from_millis(50);
/// The pause between tries to get a session.
const RETRY: Duration = Duration::from_millis(50);
const REWRITES: usize = 64;
const TICK: Duration = Duration::from_millis(500);

async fn hello(session: &LinkSession, resume: bool) -> Result<Report, Setback> {
    let (owner, attempt) = (session.owner, session.next_attempt());
    let hello = command::encode(&Hello { version: link::VERSION, owner, attempt, resume });
    session.send(&Command::at(link::HELLO, 0).sending(&[hello])).await?;
    report(session).await
}

/// Fetches a report, which also renews the lease.
async fn report(session: &LinkSession) -> Result<Report, Setback> {
    let asked = session.reactor.now();
    let (_, data) =
        session.send(&Command::at(link::REPORT, 0).fetching(link::REPORT_BYTES)).await?;
    let report = command::decode(&data).map_err(|_| Setback::Refused(Objection::Version))?;
    session.lease.set(asked + link::LEASE);
    session.changed();
    Ok(report)
}

/// Takes the drive, whoever had it last.
pub async fn claim(session: &LinkSession) -> io::Result<()> {
    let mut waited = Duration::ZERO;
    session.claiming.set(true);
    loop {
        match hello(session, false).await {
            Ok(report) => {
                session.report.set(report);
                session.claiming.set(false);
                session.enter(Phase::Attached);
                return Ok(());
            }
            Err(Setback::Refused(Objection::InUse)) if waited <= link::STALE_AFTER + TICK => {
                if waited.is_zero() {
                    info!("another runtime has had the drive; waiting to see if it is alive");
                }
                session.silence.take();
                waited += RETRY;
            }
            Err(Setback::Broken(_)) => session.check()?,
            Err(setback) => return Err(setback.into()),
        }
        session.reactor.sleep(RETRY).await;
    }
}

pub async fn leave(session: &LinkSession) -> io::Result<()> {
    if session.phase() == Phase::Attached {
        session.lease.take();
        let goodbye = async { _ = session.send(&Command::at(link::GOODBYE, 0)).await };
        // If it is not heard, the next runtime only has to wait.
        future::or(goodbye, session.reactor.sleep(IDLE_BEAT)).await;
    }
    session.enter(Phase::Ended(Objection::Stale));
    Ok(())
}

/// Fetches reports while the link is up, and brings it up again whenever it is not.
pub async fn keep(session: Rc<LinkSession>, connect: Connect) {
    let (session, clock) = (&*session, &session.reactor);
    let is_down = || session.phase() != Phase::Attached;
    loop {
        session.until(|| !session.claiming.get()).await;
        match session.phase() {
            Phase::Ended(_) => return,
            Phase::Attached => {
                if let Ok(report) = report(session).await {
                    session.report.set(report);
                }
                let stirred = session.until(|| is_down() || session.active.get());
                future::or(stirred, clock.sleep(IDLE_BEAT)).await;
                if session.active.get() {
                    future::or(session.until(is_down), clock.sleep(ACTIVE_BEAT)).await;
                    session.active.set(false);
                }
            }
            Phase::Reconnecting | Phase::Lost => match resume(session).await {
                Ok(()) => {}
                Err(Setback::Refused(objection)) => {
                    error!("{objection}");
                    session.enter(Phase::Ended(objection));
                }
                Err(setback) => {
                    if io::Error::from(setback).kind() == io::ErrorKind::NotConnected
                        && let Ok(far) = connect().await
                    {
                        session.far.replace(far);
                    }
                    clock.sleep(RETRY).await;
                }
            },
        }
    }
}

async fn resume(session: &LinkSession) -> Result<(), Setback> {
    let report = hello(session, true).await.map_err(|setback| match setback {
        // A greeting only reads, and reads may work again.
        Setback::Refused(objection @ Objection::Failed) => {
            Setback::Broken(io::Error::other(objection))
        }
        setback => setback,
    })?;
    let restarted = report.incarnation != session.report.get().incarnation;
    if restarted {
        rewrite(session).await?;
    }
    session.counters.update(|counters| Counters {
        reconnects: counters.reconnects + 1,
        restarts: counters.restarts + u64::from(restarted),
        ..counters
    });
    session.report.set(report);
    info!("the link is up again{}", if restarted { ", to a restarted drive" } else { "" });
    session.enter(Phase::Attached);
    Ok(())
}

/// Makes the unflushed writes again: in order, since they may overlap, and flushed a few at a time,
/// so that another break does not undo all of it.
async fn rewrite(session: &LinkSession) -> Result<(), Setback> {
    loop {
        let (writes, covered) = session.unflushed.borrow().oldest(REWRITES);
        if writes.is_empty() {
            return Ok(());
        }
        let mut counters = session.counters.get();
        for (offset, data) in writes {
            counters.rewritten_bytes += data.len() as u64;
            session.send(&Command::at(link::WRITE, offset).sending(&[data])).await?;
        }
        session.send(&Command::at(link::FLUSH, 0)).await?;
        session.unflushed.borrow_mut().forget_before(covered);
        session.counters.set(counters);
    }
}

/// Gives up on a drive that does not answer. It counts ticks rather than reading the clock, so that
/// time in which this process was itself frozen is not held against the drive.
pub async fn count_silence(session: Rc<LinkSession>) {
    while !matches!(session.phase(), Phase::Ended(_)) {
        session.reactor.sleep(TICK).await;
        session.silence.update(|silence| silence + TICK);
        let is_waiting = matches!(session.phase(), Phase::Attached | Phase::Reconnecting);
        if is_waiting && session.silence.get() > session.patience + IDLE_BEAT {
            error!("the drive has not answered for {:?}, so I/O fails", session.patience);
            session.enter(Phase::Lost);
        }
    }
}

/// Opens the device whose vendor commands reach the drive. It is called again whenever that device
/// fails with [`io::ErrorKind::NotConnected`].
pub type Connect = Box<dyn Fn() -> Pin<Box<dyn Future<Output = io::Result<Rc<dyn Bdev>>>>>>;
