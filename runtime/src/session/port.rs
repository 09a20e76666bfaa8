//! A client's board and write log, as the file system reads them.

use std::sync::atomic::AtomicU32;

use format::queue::{Board, LOG_BYTES};
use pmem::{LogSource, RegionLog};

use super::mail::Memory;
use crate::Port;

pub struct ClientPort {
    memory: Memory,
    volatile: RegionLog,
}

impl ClientPort {
    pub fn new(memory: Memory) -> ClientPort {
        ClientPort { volatile: memory.region.log().expect("a client has one port"), memory }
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
}
