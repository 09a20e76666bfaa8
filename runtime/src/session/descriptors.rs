//! One client's open files.

use std::cell::{Cell, OnceCell, RefCell};
use std::ops::Deref;
use std::rc::Rc;

use bdev::{Budget, Reservation};
use protocol::queue::{Descriptor, MAX_DESCRIPTORS, Opened};
use slab::Slab;

use super::locks::Holder;
use super::tickets::Issued;
use crate::{Errno, OpenFile};

/// What an open file takes of the memory budget. It keeps its inode in the cache.
const FILE_BYTES: u64 = 1280;

/// How many more files the clients of one user may open.
pub type Allowance = Cell<usize>;

/// An open file, and what ends with it.
pub struct Description {
    pub locks: OnceCell<Holder>,
    pub cluster_locks: OnceCell<super::cluster_locks::Holder>,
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
            descriptor: Descriptor(slot as u32),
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
