//! The steps by which a node gets into the chain. `membership::join` chooses among them.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use format::Ino;
use format::cluster::{Member, Record};
use protocol::cluster::{Hello, Lane, VERSION};
use reactor::Handle;
use runtime::replica::Replica;
use runtime::{Errno, FileSystem};
use rustix::rand::{GetRandomFlags, getrandom};

use super::catch_up::CatchUp;
use super::group::Group;
use super::transport::Transport;
use crate::catch_up::progress::{Progress, Retry};
use crate::config::Config;
use crate::membership::join::{Attempt, Discovery, Enrolment, Joiner, NO_RECORD, Trust};
use crate::membership::{End, Stored};
use crate::net::{Handshake, Handshaker};

/// The pause between two attempts, or two looks at the record.
const PAUSE: Duration = Duration::from_millis(100);
/// A running chain reads its record every second, and writes it back if it has been lost. It gets so
/// many pauses to do that.
const REPAIR_PAUSES: u32 = 25;
const AFTER_DAMAGE: Duration = Duration::from_secs(2);

/// A random number, which is not 0.
pub fn random() -> io::Result<u64> {
    let mut bytes = [0; 8];
    rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))?;
    Ok(u64::from_ne_bytes(bytes).max(1))
}

fn device_failed(errno: Errno) -> String {
    format!("this node's device has failed: {errno}")
}

pub struct Join<'a> {
    pub reactor: &'a Handle,
    pub config: &'a Config,
    pub fs: &'a FileSystem,
    pub replica: &'a Replica,
    pub transport: &'a Transport,
    pub group: &'a Group,
    pub catch_up: CatchUp<'a>,
}

impl Join<'_> {
    /// Returns when the node is in the chain and whole, or gives the reason why it cannot be.
    pub async fn run(
        &self,
        listener: TcpListener,
        report: Arc<dyn Fn(Handshake) + Send + Sync>,
    ) -> Result<(), String> {
        let (id, next_ino, capacity) = self.replica.measure();
        // The founder's copy is named after its file system, in case it dies before it has recorded that.
        let copy = u64::try_from(id % (1 << 64)).expect("it is the low half").max(1);
        let (name, address) = (self.config.node.clone(), self.config.address.clone());
        let run = self.transport.run();
        let founder = Member { name: name.clone(), address, run, copy, capacity };
        let cluster = self.discover(&founder, next_ino).await?;

        let hello = Hello { version: VERSION, cluster, run, lane: Lane::Urgent, name };
        let handshaker = Handshaker { hello, identity: self.config.identity.clone(), report };
        let listening = self.transport.net().listen(handshaker, listener);
        listening.map_err(|error| format!("cannot take connections: {error}"))?;
        self.group.dial_missing(&self.config.address);

        let as_it_is = Member { copy: self.fs.membership().copy, ..founder.clone() };
        let caught_up = Member { copy: random().map_err(|error| error.to_string())?, ..founder };
        let joiner = Joiner::new(cluster, next_ino, as_it_is, self.reactor.now());
        self.join(joiner, cluster, &caught_up).await?;
        self.group.notify();
        Ok(())
    }

    /// Gives the id of the cluster, once the device either bears it or is blank.
    async fn discover(&self, founder: &Member, next_ino: Ino) -> Result<u64, String> {
        let label = self.fs.membership();
        let discovery = Discovery::new(&self.config.cluster, label, founder, next_ino);
        let mut pauses = 0;
        let record = loop {
            let stored = match self.latest().await? {
                (_, Some(record)) => break record,
                (stored, None) => stored,
            };
            if label.cluster != 0 {
                if self.pause_for_repair(&mut pauses, NO_RECORD).await {
                    continue;
                }
                discovery.may_found_anew(self.config.found)?;
            }
            let first = discovery.first_record(random().map_err(|error| error.to_string())?);
            self.group.step(|it| it.propose(&stored, first));
        };
        match discovery.enrolment(&record)? {
            Enrolment::Done => {}
            Enrolment::Write(label) => self.fs.enrol(*label).await.map_err(device_failed)?,
            Enrolment::IfBlank(refusal) => {
                let root = self.replica.describe(Ino::ROOT).await.map_err(device_failed)?;
                root.filter(|root| root.len == 0).ok_or(refusal)?;
            }
        }
        Ok(record.cluster)
    }

    /// If the node has to catch up, it joins as `member`.
    async fn join(&self, mut joiner: Joiner, cluster: u64, member: &Member) -> Result<(), String> {
        let mut progress = Progress::default();
        loop {
            let asked = self.reactor.now();
            let (stored, record) = self.trusted(&joiner).await?;
            let label = self.fs.membership();
            let is_up = |run| self.transport.is_up(run);
            match joiner.attempt(&record, &label, is_up, asked, self.reactor.now())? {
                Attempt::Joined => break,
                Attempt::Abandoned => {
                    self.group.finish(End::Expelled);
                    return Ok(());
                }
                Attempt::CatchUp { donor } => {
                    self.report_wait(format!("catching up from {}", donor.name));
                    match self.catch_up.run(&record, donor.run, member, &mut progress).await {
                        Ok(()) => break,
                        Err(failure) => self.back_off(progress.fail(failure, &donor.name)).await?,
                    }
                }
                Attempt::Revive(next) => self.group.step(|it| it.propose(&stored, next)),
                Attempt::Wait { absent, is_stale, is_alone } => {
                    self.report_absent(&absent, is_alone && is_stale);
                    if is_stale && label.cluster == cluster {
                        let noted = self.replica.amend_membership(|label| label.see(&record));
                        noted.await.map_err(device_failed)?;
                    }
                }
            }
            self.reactor.sleep(PAUSE).await;
        }
        self.group.step(|it| it.become_whole());
        Ok(())
    }

    async fn back_off(&self, retry: Retry) -> Result<(), String> {
        match retry {
            Retry::Never(reason) => return Err(reason),
            Retry::Soon(what) => self.report_wait(what),
            Retry::Later(what) => {
                self.group.step(|it| it.report_damage(what));
                // A node that has been admitted holds up the others, and must not wait.
                if self.group.epoch() == 0 {
                    self.reactor.sleep(AFTER_DAMAGE).await;
                }
            }
        }
        Ok(())
    }

    /// What etcd holds and the record in that, once etcd has answered and no proposal is under way.
    async fn latest(&self) -> Result<(Stored, Option<Record>), String> {
        while !self.group.has_ended() {
            if let Some(stored) = self.group.step(|it| it.settled()) {
                let name = &self.config.cluster;
                let wrong = |what| format!("the record /csdfs/{name} in etcd {what}");
                let record = stored.record.clone().transpose().map_err(wrong)?;
                return Ok((stored, record));
            }
            self.group.next_change().await;
        }
        // The node has its reason already.
        Err(String::new())
    }

    /// As [`latest`](Self::latest), but only a record to which the device may give way.
    async fn trusted(&self, joiner: &Joiner) -> Result<(Stored, Record), String> {
        let mut pauses = 0;
        loop {
            let (stored, record) = self.latest().await?;
            match joiner.trust(record, &self.fs.membership())? {
                Trust::Trusted(record) => return Ok((stored, record)),
                Trust::Doubted { problem, refusal, is_to_dispute } => {
                    if is_to_dispute {
                        self.group.step(|it| it.dispute(&stored));
                    }
                    if !self.pause_for_repair(&mut pauses, problem).await {
                        return Err(refusal);
                    }
                }
            }
        }
    }

    /// Pauses, unless a running chain has had its time to repair the record. Says whether it did.
    async fn pause_for_repair(&self, pauses: &mut u32, problem: &str) -> bool {
        if *pauses == REPAIR_PAUSES {
            return false;
        }
        *pauses += 1;
        self.report_wait(format!("{problem}; waiting in case a running chain writes it back"));
        self.reactor.sleep(PAUSE).await;
        true
    }

    fn report_wait(&self, what: String) {
        self.group.step(|it| it.report_wait(what));
    }

    fn report_absent(&self, absent: &[&Member], needs_one: bool) {
        let describe = |it: &&Member| match self.transport.net().dial_error(it.run) {
            Some(error) => format!("{} at {} ({error})", it.name, it.address),
            None => it.name.clone(),
        };
        let names = Vec::from_iter(absent.iter().map(describe)).join(", ");
        self.report_wait(match needs_one {
            true => format!(
                "waiting for a node of the last chain, which alone are sure to have every write: {names}"
            ),
            false => format!("waiting until these answer or are left out: {names}"),
        });
    }
}
