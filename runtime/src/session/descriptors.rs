//! One client's open files, and the tickets with which one passes between the mount and another client.
#![warn(clippy::cast_possible_truncation, clippy::cast_sign_loss, clippy::cast_possible_wrap)]

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::ops::Deref;
use std::rc::{Rc, Weak};

use bdev::{Budget, Reservation};
use protocol::queue::{Descriptor, MAX_DESCRIPTORS, Opened, Ticket};
use rustix::io::Errno;
use rustix::rand::{GetRandomFlags, getrandom};
use slab::Slab;
use tracing::warn;

use super::cluster_locks::ClusterLockOwner;
use super::locks::LockOwner;
use super::memory::Attachment;
use crate::tasks::vfs::OpenFile;

/// What an open file takes of the memory budget. It keeps its inode in the cache.
const FILE_BYTES: u64 = 1280;

/// How many more files the clients of one user may open.
pub type Allowance = Cell<usize>;

/// An open file, and what ends with it.
pub struct Description {
    pub locks: OnceCell<LockOwner>,
    pub cluster_locks: OnceCell<ClusterLockOwner>,
    pub ticket: OnceCell<Issued>,
    file: OpenFile,
    _memory: Reservation,
}

impl Deref for Description {
    type Target = OpenFile;

    fn deref(&self) -> &OpenFile {
        &self.file
    }
}

pub struct Descriptors {
    /// A slot is `None` while its file is being opened. A command holds its own reference to its
    /// file, so a close on another queue cannot pull the file from under it.
    files: RefCell<Slab<Option<Rc<Description>>>>,
    allowance: Rc<Allowance>,
    memory: Budget,
}

impl Descriptors {
    pub fn new(allowance: Rc<Allowance>, memory: Budget) -> Descriptors {
        Descriptors { files: RefCell::default(), allowance, memory }
    }

    /// Runs `open` only if there is room for its file, so that a refusal creates nothing.
    pub async fn add(
        &self,
        open: impl Future<Output = Result<OpenFile, Errno>>,
    ) -> Result<Opened, Errno> {
        if self.files.borrow().len() >= MAX_DESCRIPTORS {
            return Err(Errno::MFILE);
        }
        let memory = self.memory.reserve(FILE_BYTES).ok_or(Errno::NFILE)?;
        self.allowance.set(self.allowance.get().checked_sub(1).ok_or(Errno::NFILE)?);
        let slot = self.files.borrow_mut().insert(None);
        let file = open.await.inspect_err(|_| self.remove(slot))?;
        let opened = Opened {
            descriptor: Descriptor(u32::try_from(slot).expect("descriptors are limited")),
            ino: file.ino(),
            kind: file.kind(),
            readable: file.is_readable(),
            writable: file.is_writable(),
        };
        self.files.borrow_mut()[slot] = Some(Rc::new(Description {
            locks: OnceCell::new(),
            cluster_locks: OnceCell::new(),
            ticket: OnceCell::new(),
            file,
            _memory: memory,
        }));
        Ok(opened)
    }

    fn remove(&self, slot: usize) {
        self.files.borrow_mut().remove(slot);
        self.allowance.update(|left| left + 1);
    }

    pub fn get(&self, descriptor: Descriptor) -> Result<Rc<Description>, Errno> {
        self.files.borrow().get(descriptor.0 as usize).cloned().flatten().ok_or(Errno::BADF)
    }

    /// Frees `descriptor`, and gives the reference that it was.
    pub fn take(&self, descriptor: Descriptor) -> Result<Rc<Description>, Errno> {
        self.get(descriptor).inspect(|_| self.remove(descriptor.0 as usize))
    }

    pub fn take_all(&self) -> impl Iterator<Item = Rc<Description>> + use<> {
        let files = self.files.take();
        self.allowance.update(|left| left + files.len());
        files.into_iter().filter_map(|(_, file)| file)
    }
}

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
