//! The transfers of one device: submitted in order as SPDK has room, and failed if it is removed.
#![allow(unsafe_code)]

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::ffi::c_void;
use std::io;
use std::rc::{Rc, Weak};

use bdev::Buf;
use futures_lite::future;
use spdk_sys as sys;

use super::channel::{self, Channel, Metadata};
use super::transfer::{Operation, Transfer};
use crate::app::Outstanding;
use crate::{App, Module};

/// The most requests that one device takes from SPDK's pool, which all bdevs share.
const DEPTH: usize = 256;

pub struct Queue {
    app: App,
    name: String,
    /// Gone once the bdev has been removed and its last request has come back.
    channel: RefCell<Option<Channel>>,
    /// What SPDK's event callback points to. It outlives `channel`, being declared after it.
    this: OnceCell<Box<Weak<Queue>>>,
    removed: Cell<bool>,
    submitted: Cell<usize>,
    waiting: RefCell<VecDeque<Rc<Entry>>>,
    spare: RefCell<Vec<Rc<Entry>>>,
    pumping: Cell<bool>,
    retrying: Cell<bool>,
}

#[derive(Default)]
struct Entry {
    /// Keeps the bdev open until the transfer ends, even if its `Device` is dropped.
    queue: RefCell<Option<Rc<Queue>>>,
    transfer: RefCell<Transfer>,
}

impl Queue {
    pub fn open(
        app: &App,
        name: &str,
        claimant: Option<Module>,
        metadata: Option<Metadata>,
    ) -> io::Result<Rc<Queue>> {
        app.check_running()?;
        let queue = Rc::new(Queue {
            app: app.clone(),
            name: name.into(),
            channel: RefCell::default(),
            this: OnceCell::new(),
            removed: Cell::default(),
            submitted: Cell::default(),
            waiting: RefCell::default(),
            spare: RefCell::default(),
            pumping: Cell::default(),
            retrying: Cell::default(),
        });
        let this: *const Weak<Queue> =
            &**queue.this.get_or_init(|| Box::new(Rc::downgrade(&queue)));
        // SAFETY: an `App` exists only on the application thread, and `this` outlives the channel.
        let channel = unsafe {
            Channel::open(name, claimant, metadata, Some(on_event), this.cast_mut().cast())
        }?;
        queue.channel.replace(Some(channel));
        Ok(queue)
    }

    pub fn check_present(&self) -> io::Result<()> {
        if self.removed.get() {
            let text = format!("the bdev {} was removed", self.name);
            return Err(io::Error::new(io::ErrorKind::NotConnected, text));
        }
        Ok(())
    }

    pub fn start(self: &Rc<Self>, operation: Operation, offset: u64, parts: &[Buf]) {
        let entry = self.spare.borrow_mut().pop().unwrap_or_default();
        entry.queue.replace(Some(self.clone()));
        entry.transfer.borrow_mut().begin(operation, offset, parts);
        self.app.begin(Outstanding::Transfer);
        self.waiting.borrow_mut().push_back(entry);
        self.pump();
    }

    /// Submits what there is room for. SPDK may call back from inside a submission.
    fn pump(self: &Rc<Self>) {
        if self.pumping.replace(true) {
            return;
        }
        let oldest = || self.waiting.borrow_mut().pop_front();
        while let Some(entry) = oldest() {
            match self.submit(&entry) {
                Ok(true) => self.release(entry, None),
                Err(error) => self.release(entry, Some(Err(error))),
                Ok(false) => {
                    self.waiting.borrow_mut().push_front(entry);
                    self.retry_soon();
                    break;
                }
            }
        }
        self.pumping.set(false);
        if self.removed.get() && self.submitted.get() == 0 {
            self.channel.take();
        }
    }

    /// Submits pieces of a transfer, and says whether there was room for all of them.
    fn submit(&self, entry: &Rc<Entry>) -> io::Result<bool> {
        self.check_present()?;
        let channel = self.channel.borrow();
        let channel = channel.as_ref().expect("only removal closes the channel");
        let next_piece = || entry.transfer.borrow_mut().next_piece();
        while let Some(piece) = next_piece() {
            if self.submitted.get() == DEPTH {
                return Ok(false);
            }
            entry.transfer.borrow_mut().hold();
            self.submitted.update(|count| count + 1);
            let context = Rc::into_raw(entry.clone());
            // SAFETY: `context` keeps the buffers and this queue alive until `on_completion`, and
            // the channel is not closed while `submitted` counts the piece.
            let result = unsafe { channel.submit(piece, Some(on_completion), context as _) };
            if let Err(error) = result {
                // SAFETY: SPDK did not take the piece, so the reference is still ours.
                unsafe { Rc::from_raw(context) }.transfer.borrow_mut().release(None);
                self.submitted.update(|count| count - 1);
                return if error.kind() == io::ErrorKind::OutOfMemory {
                    Ok(false)
                } else {
                    Err(error)
                };
            }
            entry.transfer.borrow_mut().advance();
        }
        Ok(true)
    }

    fn release(&self, entry: Rc<Entry>, outcome: Option<io::Result<u32>>) {
        if entry.transfer.borrow_mut().release(outcome) {
            entry.queue.take();
            self.app.end(Outstanding::Transfer);
            let mut spare = self.spare.borrow_mut();
            if spare.len() < DEPTH {
                spare.push(entry);
            }
        }
    }

    /// Each completion submits more. If other bdevs hold all of SPDK's requests, this one gets no
    /// completion, so it has to poll.
    fn retry_soon(self: &Rc<Self>) {
        if self.submitted.get() == 0 && !self.retrying.replace(true) {
            let queue = self.clone();
            self.app.reactor().spawn(async move {
                future::yield_now().await;
                queue.retrying.set(false);
                queue.pump();
            });
        }
    }
}

unsafe extern "C" fn on_completion(request: *mut sys::spdk_bdev_io, _: bool, entry: *mut c_void) {
    // SAFETY: this is the reference that `submit` gave to SPDK, back on the thread that it left.
    let entry = unsafe { Rc::from_raw(entry.cast_const().cast::<Entry>()) };
    let queue = entry.queue.borrow().clone().expect("a held entry knows its queue");
    // SAFETY: SPDK has just handed the request over.
    let outcome = unsafe { channel::conclude(request, &queue.name) };
    queue.submitted.update(|count| count - 1);
    queue.release(entry, Some(outcome));
    queue.pump();
}

unsafe extern "C" fn on_event(
    event: sys::spdk_bdev_event_type,
    _: *mut sys::spdk_bdev,
    this: *mut c_void,
) {
    // SAFETY: `open` passed this pointer, and events come on the opening thread until the close.
    let queue = unsafe { &*this.cast::<Weak<Queue>>() }.upgrade();
    if let Some(queue) = queue.filter(|_| event == sys::SPDK_BDEV_EVENT_REMOVE) {
        if !queue.app.is_finished() {
            tracing::error!("the bdev {} was removed", queue.name);
        }
        queue.removed.set(true);
        queue.pump();
    }
}
