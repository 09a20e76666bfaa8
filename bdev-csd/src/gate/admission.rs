//! Which runtime gets a session, and what becomes of the one before.

use std::rc::Rc;

use format::Owner;
use protocol::command;
use protocol::link::{self, Hello, Objection};
use tracing::{info, warn};

use super::{Answer, State, failed, object};
use crate::drive::Drive;

/// The runtime that has the drive, or had it last.
#[derive(Clone, Copy)]
pub struct Holder {
    owner: Owner,
    attempt: u64,
    /// It has said goodbye, or had stopped cleanly.
    left: bool,
}

impl Holder {
    pub fn gone(self) -> Holder {
        Holder { left: true, ..self }
    }
}

impl State {
    pub(super) async fn greet(&self, session: u64, data: &[u8]) -> Answer {
        if command::decode::<u32>(data).map_err(|_| Objection::Invalid)? != link::VERSION {
            return Err(Objection::Version);
        }
        let hello = command::decode::<Hello>(data).ok();
        let hello = hello.filter(|hello| hello.owner != Owner::default());
        let hello = hello.ok_or(Objection::Invalid)?;
        self.quieter.until(|| !self.greeting.get()).await;
        self.greeting.set(true);
        let answer = self.admit(session, hello).await;
        self.greeting.set(false);
        self.quieter.notify();
        answer
    }

    async fn admit(&self, session: u64, hello: Hello) -> Answer {
        let Hello { owner, attempt, resume, .. } = hello;
        let holder = match self.holder.get() {
            Some(holder) => holder,
            None => {
                let (owner, left) = self.drive().last_owner(resume).await.map_err(failed)?;
                self.drive().resume(owner);
                Holder { owner, attempt: 0, left }
            }
        };
        self.holder.set(Some(holder));
        let is_holder = holder.owner == owner;
        if is_holder && attempt <= holder.attempt {
            let is_repeat = attempt == holder.attempt && self.session.get() == Some(session);
            return if is_repeat { Ok(0) } else { Err(Objection::Stale) };
        } else if !is_holder && resume {
            warn!("a runtime that has been replaced came back, and was refused");
            return Err(Objection::Fenced);
        } else if !(holder.left || holder.owner.seat == owner.seat || self.is_silent()) {
            return Err(Objection::InUse);
        }

        // Nothing of an earlier session may reach the media after anything of this one.
        self.session.set(None);
        self.quieter.until(|| self.in_flight.get() == 0).await;
        if !is_holder {
            self.holder.set(Some(Holder { owner: Owner::default(), attempt: 0, left: true }));
            let old = self.drive();
            old.finish_calls().await;
            let new = Drive::new(self.reactor.clone(), self.media.clone(), self.config.clone());
            self.drive.replace(Rc::new(new.map_err(object)?.owned_by(owner)));
            self.earlier_busy.update(|busy| busy + old.busy());
        }
        if !resume {
            self.drive().record_owner().await.map_err(failed)?;
        }
        self.holder.set(Some(Holder { owner, attempt, left: false }));
        self.session.set(Some(session));
        self.heard.set(self.reactor.now());
        self.count(|admissions| admissions.sessions += 1);
        match (resume, is_holder) {
            (true, _) => info!("the runtime has reconnected"),
            (false, false) if holder.left => info!("a runtime has attached"),
            (false, false) => info!("a runtime has attached, and the one before is fenced out"),
            (false, true) => {}
        }
        Ok(0)
    }
}
