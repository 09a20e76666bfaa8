//! A request to a virtual bdev: its buffers lent out as views, and its one completion.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::{io, slice};

use bdev::{ALIGN, Buf, BufMut, Lender, Vendor};
use futures_lite::future;
use spdk_sys as sys;

use super::{Command, VirtualBdev};
use crate::App;

/// How a request ended. It travels to the submitter's thread in the request's driver context.
#[derive(Clone, Copy)]
pub struct Status {
    dword: u32,
    code: sys::spdk_nvme_generic_command_status_code,
}

/// A request that has yet to be completed. Dropping it fails it.
pub struct Request(Option<Loan>);

/// What a request holds. If it never ends it is leaked, since views of its memory may remain.
struct Loan {
    dispatcher: Rc<Dispatcher>,
    request: *mut sys::spdk_bdev_io,
    /// It came from another SPDK thread.
    foreign: bool,
    lender: ManuallyDrop<Lender>,
    /// Stands in for buffers that are misaligned or scattered.
    copy: ManuallyDrop<Option<BufMut>>,
    /// The submitter expects data.
    reads: bool,
}

/// Turns SPDK's requests into calls of a handler, on the application thread.
pub struct Dispatcher {
    pub app: App,
    pub handler: Rc<dyn VirtualBdev>,
    lenders: RefCell<Vec<Lender>>,
    parts: Cell<Vec<Buf>>,
}

impl Dispatcher {
    pub fn new(app: App, handler: Rc<dyn VirtualBdev>) -> Dispatcher {
        Dispatcher { app, handler, lenders: RefCell::default(), parts: Cell::default() }
    }

    /// # Safety
    /// `request` must have been submitted to this dispatcher's bdev, with its buffers, and is
    /// handed over. `foreign` must say whether that was on another SPDK thread.
    pub unsafe fn dispatch(self: &Rc<Self>, request: *mut sys::spdk_bdev_io, foreign: bool) {
        let lender = ManuallyDrop::new(self.lenders.borrow_mut().pop().unwrap_or_default());
        let copy = ManuallyDrop::new(None);
        let mut loan =
            Loan { dispatcher: self.clone(), request, foreign, lender, copy, reads: false };
        let mut parts = self.parts.take();
        match loan.command(&mut parts) {
            Ok(command) => self.handler.submit(command, Request(Some(loan))),
            Err(error) => Request(Some(loan)).complete(Err(error)),
        }
        parts.clear();
        self.parts.set(parts);
    }
}

impl Request {
    /// Ends the request, with completion dword 0 if it succeeded. Of an error the submitter learns
    /// only whether it was `Unsupported`, `InvalidInput` or something else.
    pub fn complete(mut self, outcome: io::Result<u32>) {
        let code = match outcome.as_ref().map_err(io::Error::kind) {
            Ok(_) => sys::SPDK_NVME_SC_SUCCESS,
            Err(io::ErrorKind::Unsupported) => sys::SPDK_NVME_SC_INVALID_OPCODE,
            Err(io::ErrorKind::InvalidInput) => sys::SPDK_NVME_SC_INVALID_FIELD,
            Err(_) => sys::SPDK_NVME_SC_INTERNAL_DEVICE_ERROR,
        };
        self.end(Status { dword: outcome.unwrap_or(0), code });
    }

    fn end(&mut self, status: Status) {
        let Some(loan) = self.0.take() else { return };
        if loan.lender.is_repaid() {
            return loan.settle(status);
        }
        loan.dispatcher.app.reactor().clone().spawn(async move {
            while !loan.lender.is_repaid() {
                future::yield_now().await;
            }
            loan.settle(status);
        });
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.end(Status { dword: 0, code: sys::SPDK_NVME_SC_INTERNAL_DEVICE_ERROR });
    }
}

impl Loan {
    fn command<'a>(&mut self, parts: &'a mut Vec<Buf>) -> io::Result<Command<'a>> {
        let (kind, data) = (self.kind(), self.data());
        match kind {
            sys::SPDK_BDEV_IO_TYPE_FLUSH => Ok(Command::Flush),
            sys::SPDK_BDEV_IO_TYPE_UNMAP => {
                // SAFETY: the request is an unmap, and ours.
                let io = unsafe { blocks(self.request) };
                Ok(Command::Unmap(io.offset_blocks * ALIGN as u64, io.num_blocks * ALIGN as u64))
            }
            sys::SPDK_BDEV_IO_TYPE_READ => {
                self.reads = true;
                Ok(Command::Read(data.offset, self.lend_whole(&data, false)?))
            }
            sys::SPDK_BDEV_IO_TYPE_WRITE => {
                if data.spans().all(|(start, len)| (start.addr().get() | len).is_multiple_of(ALIGN))
                {
                    // SAFETY: the submitter leaves its buffers alone until `settle`, and the views
                    // are frozen.
                    let lend = |(start, len)| unsafe { self.lender.lend(start, len) }.freeze();
                    parts.extend(data.spans().map(lend));
                } else {
                    parts.push(self.lend_whole(&data, true)?.freeze());
                }
                Ok(Command::Write(data.offset, parts))
            }
            sys::SPDK_BDEV_IO_TYPE_NVME_IO | sys::SPDK_BDEV_IO_TYPE_NVME_IOV_MD => {
                // SAFETY: the type says which member of the union is in use, and a command's
                // dwords are plain numbers.
                let command = unsafe {
                    let command = &(*self.request).u.nvme_passthru.cmd;
                    let (cdw12, cdw13) =
                        (command.__bindgen_anon_3.cdw12, command.__bindgen_anon_4.cdw13);
                    let session = u64::from(command.cdw15) << 32 | u64::from(command.cdw14);
                    Vendor { opcode: command.opc() as u8, cdw12, cdw13, session }
                };
                if command.opcode < 0x80 {
                    return Err(io::ErrorKind::Unsupported.into());
                }
                if data.len > Vendor::MAX_DATA {
                    return Err(io::ErrorKind::InvalidInput.into());
                }
                let sends = command.opcode & 1 != 0;
                self.reads = command.opcode & 2 != 0;
                let mut buffer = self.lend_whole(&data, sends)?;
                if self.foreign && !sends {
                    // A target sends the whole buffer, with whatever another host left in it.
                    buffer.fill(0);
                }
                Ok(Command::Vendor(command, buffer))
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// One aligned view of the data: the submitter's own buffer if it will do, or else a copy,
    /// which starts with the same contents if `sends`.
    fn lend_whole(&mut self, data: &Data, sends: bool) -> io::Result<BufMut> {
        let whole = |(start, len): &(NonNull<u8>, usize)| {
            *len == data.len && start.addr().get().is_multiple_of(ALIGN)
        };
        let start = match data.spans().next().filter(whole) {
            Some((start, _)) => start,
            None if data.len == 0 => NonNull::dangling(),
            None => {
                let copy = self.copy.insert(self.dispatcher.app.dma().allocate(data.len)?);
                let mut rest = &mut copy[..];
                for (start, len) in data.spans().filter(|_| sends) {
                    // SAFETY: the submitter leaves its buffers alone until `settle`.
                    let span = unsafe { slice::from_raw_parts(start.as_ptr(), len) };
                    rest.split_off_mut(..len).expect("spans fit the length").copy_from_slice(span);
                }
                NonNull::from(&mut copy[..]).cast()
            }
        };
        // SAFETY: neither the submitter's buffer nor the copy is touched until `settle`.
        Ok(unsafe { self.lender.lend(start, data.len) })
    }

    fn kind(&self) -> sys::spdk_bdev_io_type {
        // SAFETY: the request is ours until `settle`.
        unsafe { (*self.request).type_.into() }
    }

    fn data(&self) -> Data {
        let none =
            Data { offset: 0, len: 0, single: sys::iovec::default(), list: ptr::null(), count: 0 };
        // SAFETY: the request is ours, and its type says which member of the union is in use.
        unsafe {
            match self.kind() {
                sys::SPDK_BDEV_IO_TYPE_READ | sys::SPDK_BDEV_IO_TYPE_WRITE => {
                    let io = blocks(self.request);
                    let (offset, len) =
                        (io.offset_blocks * ALIGN as u64, io.num_blocks as usize * ALIGN);
                    Data { offset, len, list: io.iovs, count: io.iovcnt, ..none }
                }
                sys::SPDK_BDEV_IO_TYPE_NVME_IO => {
                    let io = &(*self.request).u.nvme_passthru;
                    Data {
                        len: io.nbytes,
                        single: sys::iovec { iov_base: io.buf, iov_len: io.nbytes },
                        ..none
                    }
                }
                sys::SPDK_BDEV_IO_TYPE_NVME_IOV_MD => {
                    let io = &(*self.request).u.nvme_passthru;
                    Data { len: io.nbytes, list: io.iovs, count: io.iovcnt, ..none }
                }
                _ => none,
            }
        }
    }

    /// Completes the request. Every view must have been dropped.
    fn settle(self, status: Status) {
        unsafe extern "C" fn complete(request: *mut c_void) {
            let request = request.cast::<sys::spdk_bdev_io>();
            // SAFETY: this is the submitter's thread, and `settle` stored the status.
            unsafe {
                let Status { dword, code } =
                    (&raw const (*request).driver_ctx).cast::<Status>().read();
                let generic = sys::SPDK_NVME_SCT_GENERIC as c_int;
                sys::spdk_bdev_io_complete_nvme_status(request, dword, generic, code as c_int);
            }
        }
        if let Some(copy) = self.copy.as_ref().filter(|_| self.reads) {
            let mut rest = &copy[..];
            for (start, len) in self.data().spans() {
                let part = rest.split_off(..len).expect("spans fit the length");
                // SAFETY: the span is the submitter's to be filled, and apart from the copy.
                unsafe { ptr::copy_nonoverlapping(part.as_ptr(), start.as_ptr(), len) };
            }
        }
        let Loan { dispatcher, request, foreign, lender, copy, .. } = self;
        drop(ManuallyDrop::into_inner(copy));
        dispatcher.lenders.borrow_mut().push(ManuallyDrop::into_inner(lender));
        // SAFETY: the module asked for a context of this size. The request goes back to SPDK, on
        // the thread that submitted it, which cannot end before it has.
        unsafe {
            (&raw mut (*request).driver_ctx).cast::<Status>().write(status);
            if foreign {
                let thread = sys::spdk_bdev_io_get_thread(request);
                sys::spdk_thread_send_msg(thread, Some(complete), request.cast());
            } else {
                complete(request.cast());
            }
        }
    }
}

/// Where a request's data is: in `single`, or in the submitter's `list`.
struct Data {
    offset: u64,
    len: usize,
    single: sys::iovec,
    list: *const sys::iovec,
    count: c_int,
}

impl Data {
    /// The buffers, cut to the request's length: a submitter's may be longer.
    fn spans(&self) -> impl Iterator<Item = (NonNull<u8>, usize)> {
        let segments = if self.list.is_null() {
            slice::from_ref(&self.single)
        } else {
            // SAFETY: a `Data` is used only while its request, and so the list, is ours.
            unsafe { slice::from_raw_parts(self.list, self.count as usize) }
        };
        let mut left = self.len;
        segments.iter().filter_map(move |segment| {
            let len = segment.iov_len.min(left);
            left -= len;
            Some((NonNull::new(segment.iov_base.cast()).filter(|_| len > 0)?, len))
        })
    }
}

/// # Safety
/// `request` must be a read, a write or an unmap that is ours for as long as the result is used.
pub unsafe fn blocks<'a>(request: *mut sys::spdk_bdev_io) -> &'a sys::spdk_bdev_io_block_params {
    // SAFETY: the caller promises it.
    unsafe { &(*request).u.bdev }
}
