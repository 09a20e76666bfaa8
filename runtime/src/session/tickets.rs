//! Tickets, with which a descriptor passes between the mount and another client.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};

use protocol::queue::{Descriptor, Ticket};
use rustix::rand::{GetRandomFlags, getrandom};

use super::descriptors::Description;
use super::memory::Attachment;
use crate::Errno;

/// The most descriptors that are made from one.
const ADOPTERS: usize = 4096;

#[derive(Default)]
pub struct Tickets {
    files: RefCell<HashMap<Ticket, Weak<Description>>>,
    /// Counts the closes that adopters have been told of.
    closes: Cell<u32>,
}

/// Whom a ticket is good for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bearer {
    /// Any client: it is the mount's, and only a holder of the kernel's descriptor learns it.
    Client,
    /// This user, on the mount. It is part of a name there, which others can watch for.
    User(u32),
}

/// The ticket of one descriptor, which is void once this is dropped.
pub struct Issued {
    tickets: Rc<Tickets>,
    ticket: Ticket,
    bearer: Bearer,
    adopters: RefCell<Vec<(Weak<Attachment>, Descriptor)>>,
}

impl Tickets {
    pub fn issue(self: &Rc<Self>, file: &Rc<Description>, bearer: Bearer) -> Result<Ticket, Errno> {
        if let Some(issued) = file.ticket.get() {
            return Ok(issued.ticket);
        }
        let mut ticket = Ticket::default();
        // So few bytes are never cut short.
        getrandom(&mut ticket, GetRandomFlags::NONBLOCK)?;
        self.files.borrow_mut().insert(ticket, Rc::downgrade(file));
        file.ticket.get_or_init(|| Issued {
            tickets: self.clone(),
            ticket,
            bearer,
            adopters: RefCell::default(),
        });
        Ok(ticket)
    }

    pub fn redeem(&self, ticket: Ticket, bearer: Bearer) -> Result<Rc<Description>, Errno> {
        let file = self.files.borrow().get(&ticket).and_then(Weak::upgrade);
        file.filter(|file| file.ticket.get().is_some_and(|issued| issued.bearer == bearer))
            .ok_or(Errno::NOENT)
    }
}

impl Issued {
    /// Has `client` told of each close of the original of its descriptor `adopted`.
    pub fn watch(&self, client: &Rc<Attachment>, adopted: Descriptor) -> Result<(), Errno> {
        let (mut adopters, client) = (self.adopters.borrow_mut(), Rc::downgrade(client));
        adopters
            .retain(|old| old.0.strong_count() > 0 && !(old.0.ptr_eq(&client) && old.1 == adopted));
        if adopters.len() >= ADOPTERS {
            return Err(Errno::MFILE);
        }
        adopters.push((client, adopted));
        Ok(())
    }

    pub fn announce_close(&self) {
        let closes = &self.tickets.closes;
        closes.update(|count| count.wrapping_add(1));
        for (client, adopted) in self.adopters.borrow().iter() {
            if let Some(client) = client.upgrade() {
                client.control().signs.set_closes(*adopted, closes.get());
            }
        }
    }
}

impl Drop for Issued {
    fn drop(&mut self) {
        self.tickets.files.borrow_mut().remove(&self.ticket);
    }
}
