//! A descriptor and I/O channel of an SPDK bdev: the calls that submit requests.
#![allow(unsafe_code)]

use std::ffi::{CString, c_int, c_void};
use std::{io, ptr};

use bdev::Vendor;
use spdk_sys as sys;

use crate::Module;
use crate::app::log;

/// One request to SPDK.
pub enum Piece {
    Read { offset: u64, len: u64, segments: *mut sys::iovec, count: c_int },
    Write { offset: u64, len: u64, segments: *mut sys::iovec, count: c_int },
    Flush,
    Unmap { offset: u64, len: u64 },
    Vendor { command: Vendor, data: sys::iovec },
}

/// Closes the bdev, and gives up the claim on it, when dropped.
pub struct Channel {
    descriptor: *mut sys::spdk_bdev_desc,
    channel: *mut sys::spdk_io_channel,
}

impl Channel {
    /// Opens `name` as its only writer.
    ///
    /// # Safety
    /// This must be SPDK's application thread, and `on_event` must be safe to call with `context`
    /// until the channel is dropped.
    pub unsafe fn open(
        name: &str,
        claimant: Module,
        on_event: sys::spdk_bdev_event_cb_t,
        context: *mut c_void,
    ) -> io::Result<Channel> {
        let c_name = CString::new(name)?;
        let mut open = Channel { descriptor: ptr::null_mut(), channel: ptr::null_mut() };
        log::hold();
        // SAFETY: the caller answers for the thread and the callback, and modules are never freed.
        unsafe {
            let claim = sys::SPDK_BDEV_CLAIM_READ_MANY_WRITE_ONE;
            let mut code = sys::spdk_bdev_open_ext(
                c_name.as_ptr(),
                true,
                on_event,
                context,
                &mut open.descriptor,
            );
            if code == 0 {
                let (options, module) = (ptr::null_mut(), claimant.as_ptr());
                code =
                    sys::spdk_bdev_module_claim_bdev_desc(open.descriptor, claim, options, module);
            }
            if code == 0 {
                open.channel = sys::spdk_bdev_get_io_channel(open.descriptor);
            }
            let cause = log::explain(&log::release());
            if code == -rustix::io::Errno::PERM.raw_os_error() {
                let module =
                    cause.rsplit_once("by module ").map_or("another", |(_, module)| module);
                let text =
                    format!("{name} is in use by a module ({module}); choose an unclaimed bdev");
                return Err(io::Error::new(io::ErrorKind::ResourceBusy, text));
            }
            if open.channel.is_null() {
                return Err(io::Error::other(format!("SPDK cannot open {name}: {cause}")));
            }
        }
        Ok(open)
    }

    /// Submits `piece`. If that succeeds, SPDK will call `done` with `context`.
    ///
    /// # Safety
    /// Until then the memory that `piece` points to must stay valid, and the channel open.
    pub unsafe fn submit(
        &self,
        piece: Piece,
        done: sys::spdk_bdev_io_completion_cb,
        context: *mut c_void,
    ) -> io::Result<()> {
        let Channel { descriptor, channel } = *self;
        // SAFETY: the channel is open on this thread, and the caller answers for the memory.
        let code = unsafe {
            match piece {
                Piece::Read { offset, len, segments, count } => sys::spdk_bdev_readv(
                    descriptor, channel, segments, count, offset, len, done, context,
                ),
                Piece::Write { offset, len, segments, count } => sys::spdk_bdev_writev(
                    descriptor, channel, segments, count, offset, len, done, context,
                ),
                Piece::Flush => {
                    let blocks =
                        sys::spdk_bdev_get_num_blocks(sys::spdk_bdev_desc_get_bdev(descriptor));
                    sys::spdk_bdev_flush_blocks(descriptor, channel, 0, blocks, done, context)
                }
                Piece::Unmap { offset, len } => {
                    sys::spdk_bdev_unmap(descriptor, channel, offset, len, done, context)
                }
                Piece::Vendor { command, data } => {
                    let (command, data, len) =
                        (encode(command, data.iov_len), data.iov_base, data.iov_len);
                    let data = if len == 0 { ptr::null_mut() } else { data };
                    sys::spdk_bdev_nvme_io_passthru(
                        descriptor, channel, &command, data, len, done, context,
                    )
                }
            }
        };
        if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(-code)) }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // SAFETY: both belong to this thread, and no request is outstanding.
        unsafe {
            if !self.channel.is_null() {
                sys::spdk_put_io_channel(self.channel);
            }
            if !self.descriptor.is_null() {
                sys::spdk_bdev_close(self.descriptor);
            }
        }
    }
}

/// NVMe's common format for vendor commands, which has the length in dwords in dword 10.
fn encode(vendor: Vendor, len: usize) -> sys::spdk_nvme_cmd {
    let mut command = sys::spdk_nvme_cmd::default();
    command.set_opc(vendor.opcode.into());
    command.__bindgen_anon_1.cdw10 = len.div_ceil(4) as u32;
    command.__bindgen_anon_3.cdw12 = vendor.cdw12;
    command.__bindgen_anon_4.cdw13 = vendor.cdw13;
    command.cdw14 = vendor.session as u32;
    command.cdw15 = (vendor.session >> 32) as u32;
    command
}

/// Frees a completed request, and gives its completion dword 0 or its failure.
///
/// # Safety
/// `request` must be the argument of a completion callback, and is not to be used again.
pub unsafe fn conclude(request: *mut sys::spdk_bdev_io, name: &str) -> io::Result<u32> {
    let (mut dword, mut kind, mut code) = (0, 0, 0);
    // SAFETY: the caller hands the request over.
    unsafe {
        sys::spdk_bdev_io_get_nvme_status(request, &mut dword, &mut kind, &mut code);
        sys::spdk_bdev_free_io(request);
    }
    let kind_of_error = match (kind as u32, code as u32) {
        (sys::SPDK_NVME_SCT_GENERIC, sys::SPDK_NVME_SC_SUCCESS) => return Ok(dword),
        (sys::SPDK_NVME_SCT_GENERIC, sys::SPDK_NVME_SC_INVALID_OPCODE) => {
            io::ErrorKind::Unsupported
        }
        (sys::SPDK_NVME_SCT_GENERIC, sys::SPDK_NVME_SC_INVALID_FIELD) => {
            io::ErrorKind::InvalidInput
        }
        _ => io::ErrorKind::Other,
    };
    let text = format!("the bdev {name} failed a request (NVMe status {kind:x}/{code:02x})");
    Err(io::Error::new(kind_of_error, text))
}
