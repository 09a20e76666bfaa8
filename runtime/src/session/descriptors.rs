//! One client's open files.

use std::cell::RefCell;
use std::rc::Rc;

use format::queue::{Descriptor, MAX_DESCRIPTORS};
use slab::Slab;

use crate::{Errno, OpenFile};

/// A slot is `None` while its file is being opened. A command holds its own reference to its file,
/// so a close on another queue cannot pull the file from under it.
#[derive(Default)]
pub struct Descriptors(RefCell<Slab<Option<Rc<OpenFile>>>>);

impl Descriptors {
    /// Runs `open` only if there is room for its file, so that a refusal creates nothing.
    pub async fn add(
        &self,
        open: impl Future<Output = Result<OpenFile, Errno>>,
    ) -> Result<Descriptor, Errno> {
        if self.0.borrow().len() >= MAX_DESCRIPTORS {
            return Err(Errno::MFILE);
        }
        let slot = self.0.borrow_mut().insert(None);
        let file = open.await.inspect_err(|_| drop(self.0.borrow_mut().remove(slot)))?;
        self.0.borrow_mut()[slot] = Some(Rc::new(file));
        Ok(Descriptor(slot as u32))
    }

    pub fn get(&self, descriptor: Descriptor) -> Result<Rc<OpenFile>, Errno> {
        self.0.borrow().get(descriptor.0 as usize).cloned().flatten().ok_or(Errno::BADF)
    }

    pub fn close(&self, descriptor: Descriptor) -> Result<(), Errno> {
        let _open = self.get(descriptor)?;
        self.0.borrow_mut().remove(descriptor.0 as usize);
        Ok(())
    }

    pub fn take_all(&self) -> impl Iterator<Item = Rc<OpenFile>> + use<> {
        self.0.take().into_iter().filter_map(|(_, file)| file)
    }
}
