//! The simulated directory of logs, as the runtime and its clients use it.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use pmem::{LogSource, LogStore, Persistent};

use super::memory::{Files, Memory};

const OWN: u64 = 0;

type Watcher = Box<dyn FnMut(&Files)>;

#[derive(Clone, Default)]
pub struct Store(Rc<Shared>);

#[derive(Default)]
struct Shared {
    files: RefCell<Files>,
    watcher: RefCell<Option<Watcher>>,
    last_id: Cell<u64>,
    client_fences_do_nothing: Cell<bool>,
}

/// One open file.
#[derive(Clone)]
pub struct Log {
    store: Store,
    pub id: u64,
    capacity: usize,
    /// The calls that its writer still makes before it dies, if it is to.
    pub calls_left: Rc<Cell<Option<u8>>>,
}

impl Store {
    pub fn of(files: &Files) -> Store {
        Store(Rc::new(Shared { files: files.clone().into(), ..Shared::default() }))
    }

    pub fn files(&self) -> Files {
        self.0.files.borrow().clone()
    }

    /// Shows `watcher` the files just before each fence, and just after each comes or goes.
    pub fn watch(&self, watcher: Option<Watcher>) {
        self.0.watcher.replace(watcher);
    }

    pub fn skip_client_fences(&self, skip: bool) {
        self.0.client_fences_do_nothing.set(skip);
    }

    pub fn create_log(&self, capacity: usize) -> Log {
        self.0.last_id.update(|id| id + 1);
        self.create(self.0.last_id.get(), capacity)
    }

    fn show(&self) {
        if let Some(watcher) = &mut *self.0.watcher.borrow_mut() {
            watcher(&self.0.files.borrow());
        }
    }

    fn create(&self, id: u64, capacity: usize) -> Log {
        let old = self.0.files.borrow_mut().0.insert(id, Memory::zeroed(capacity));
        assert!(old.is_none(), "log {id} is made twice");
        self.show();
        Log { store: self.clone(), id, capacity, calls_left: Rc::default() }
    }

    fn open(&self, id: u64) -> Option<Log> {
        let mut files = self.0.files.borrow_mut();
        let memory = files.0.get_mut(&id)?;
        memory.fence();
        Some(Log { store: self.clone(), id, capacity: memory.len(), calls_left: Rc::default() })
    }
}

impl LogStore for Store {
    fn name(&self) -> String {
        "the simulated directory".into()
    }

    fn open_own(&self) -> io::Result<Option<Rc<dyn Persistent>>> {
        Ok(self.open(OWN).map(|log| Rc::new(log) as _))
    }

    fn create_own(&self, len: usize) -> io::Result<Rc<dyn Persistent>> {
        Ok(Rc::new(self.create(OWN, len)))
    }

    fn open_log(&self, id: u64) -> io::Result<Option<Rc<dyn LogSource>>> {
        Ok(self.open(id).map(|log| Rc::new(log) as _))
    }

    fn remove_log(&self, id: u64) {
        self.0.files.borrow_mut().0.remove(&id);
        self.show();
    }

    fn clear(&self) -> io::Result<()> {
        self.files().0.into_keys().rev().for_each(|id| self.remove_log(id));
        Ok(())
    }
}

impl Log {
    fn with<T>(&self, act: impl FnOnce(&mut Memory) -> T) -> T {
        act(self
            .store
            .0
            .files
            .borrow_mut()
            .0
            .get_mut(&self.id)
            .expect("a log in use is not removed"))
    }

    fn is_alive(&self) -> bool {
        self.calls_left.replace(self.calls_left.get().map(|left| left.saturating_sub(1))) != Some(0)
    }
}

impl LogSource for Log {
    fn read(&self, offset: usize, into: &mut [u8]) -> io::Result<()> {
        self.with(|memory| memory.read(offset, into));
        Ok(())
    }
}

impl Persistent for Log {
    fn capacity(&self) -> usize {
        self.capacity
    }

    fn store(&self, offset: usize, bytes: &[u8]) {
        if self.is_alive() {
            self.with(|memory| memory.store(offset, bytes));
        }
    }

    fn fence(&self) -> io::Result<()> {
        self.store.show();
        if self.is_alive() && (self.id == OWN || !self.store.0.client_fences_do_nothing.get()) {
            self.with(Memory::fence);
        }
        self.calls_left.get().map_or(Ok(()), |_| Err(io::Error::other("the writer has died")))
    }
}
