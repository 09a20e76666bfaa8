//! A client's board and write log, as the file system reads them.

use std::cell::RefCell;
use std::rc::Weak;
use std::sync::atomic::AtomicU32;

use format::Ino;
use pmem::{LogSource, RegionLog};
use protocol::queue::syncs::SyncReader;
use protocol::queue::{Board, LOG_BYTES};

use super::descriptors::Descriptors;
use super::mail::ClientMemory;
use crate::store::coherence::Port;

pub struct ClientPort {
    memory: ClientMemory,
    volatile: RegionLog,
    descriptors: Weak<Descriptors>,
    syncs: RefCell<SyncReader>,
}

impl ClientPort {
    pub fn new(memory: ClientMemory, descriptors: Weak<Descriptors>) -> ClientPort {
        let volatile = memory.region.log().expect("a client has one port");
        ClientPort { volatile, memory, descriptors, syncs: RefCell::default() }
    }
}

impl Port for ClientPort {
    fn board(&self) -> &Board<AtomicU32> {
        &self.memory.region.control().board
    }

    fn log(&self) -> &dyn LogSource {
        match &self.memory.log {
            Some(file) => &**file,
            None => &self.volatile,
        }
    }

    fn log_capacity(&self) -> usize {
        self.memory.log.as_ref().map_or(LOG_BYTES, |file| file.capacity())
    }

    fn log_id(&self) -> Option<u64> {
        self.memory.log.as_ref().map(|file| file.id())
    }

    fn set_horizon(&self, horizon: u64) {
        self.memory.region.control().signs.set_horizon(horizon);
    }

    fn take_syncs(&self, each: &mut dyn FnMut(Ino, u32)) {
        self.syncs.borrow_mut().take(&self.memory.region.control().syncs, |notice| {
            let file = self.descriptors.upgrade().and_then(|files| files.get(notice.file).ok());
            if let Some(file) = file.filter(|file| file.is_writable()) {
                each(file.ino(), notice.position);
            }
        });
    }
}
