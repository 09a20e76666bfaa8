//! A descriptor and I/O channel of an SPDK bdev: the calls that submit requests.
#![allow(unsafe_code)]

use std::ffi::{CString, c_int, c_void};
use std::{io, ptr};

use bdev::{BufMut, Vendor};
use spdk_sys as sys;

use crate::Module;
use crate::app::log;

/// One request to SPDK.
pub enum Piece {
    Read { offset: u64, len: u64, segments: *mut sys::iovec, count: c_int },
    Write { offset: u64, len: u64, segments: *mut sys::iovec, count: c_int },
    Flush { offset: u64, len: u64 },
    Unmap { offset: u64, len: u64 },
    Vendor { command: Vendor, data: sys::iovec },
}

/// Buffers for a bdev that keeps metadata apart from its blocks. Each has room for that of the
/// longest piece, and all requests share them, since the metadata means nothing to us.
pub struct Metadata {
    /// Receives the metadata of a read.
    pub discarded: BufMut,
    /// Supplies the metadata of a write.
    pub zeros: BufMut,
}

/// Closes the bdev, and gives up the claim on it, when dropped.
pub struct Channel {
    descriptor: *mut sys::spdk_bdev_desc,
    channel: *mut sys::spdk_io_channel,
    /// A block has two to this power of bytes.
    block_shift: u32,
    metadata: Option<Metadata>,
}

impl Channel {
    /// Opens `name` as its only writer, or without a `claimant` only to read it.
    ///
    /// # Safety
    /// This must be SPDK's application thread, and `on_event` must be safe to call with `context`
    /// until the channel is dropped.
    pub unsafe fn open(
        name: &str,
        claimant: Option<Module>,
        metadata: Option<Metadata>,
        on_event: sys::spdk_bdev_event_cb_t,
        context: *mut c_void,
    ) -> io::Result<Channel> {
        let c_name = CString::new(name)?;
        let (descriptor, channel) = (ptr::null_mut(), ptr::null_mut());
        let mut open = Channel { descriptor, channel, block_shift: 0, metadata };
        log::hold();
        // SAFETY: the caller answers for the thread and the callback, and modules are never freed.
        unsafe {
            let claim = sys::SPDK_BDEV_CLAIM_READ_MANY_WRITE_ONE;
            let mut code = sys::spdk_bdev_open_ext(
                c_name.as_ptr(),
                claimant.is_some(),
                on_event,
                context,
                &mut open.descriptor,
            );
            if let (0, Some(claimant)) = (code, claimant) {
                let (options, module) = (ptr::null_mut(), claimant.as_ptr());
                code =
                    sys::spdk_bdev_module_claim_bdev_desc(open.descriptor, claim, options, module);
            }
            if code == 0 {
                open.channel = sys::spdk_bdev_get_io_channel(open.descriptor);
                open.block_shift = sys::spdk_bdev_desc_get_block_size(open.descriptor).ilog2();
            }
            let cause = log::explain(&log::release());
            if code == -rustix::io::Errno::PERM.raw_os_error() {
                let module =
                    cause.rsplit_once("by module ").map_or("another", |(_, module)| module);
                // These modules take a bdev by themselves, when they find their label on it.
                let or_else = match module {
                    "gpt" | "lvol" | "raid" => {
                        ", or set \"bdev_auto_examine\": false in bdev_set_options if the module \
                         has only found an old label there"
                    }
                    _ => "",
                };
                let text = format!(
                    "{name} is in use by a module ({module}); choose an unclaimed bdev{or_else}"
                );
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
        let Channel { descriptor, channel, block_shift, .. } = *self;
        let (discarded, zeros) = match &self.metadata {
            Some(Metadata { discarded, zeros }) => (discarded.as_ptr(), zeros.as_ptr()),
            None => (ptr::null(), ptr::null()),
        };
        // SAFETY: the channel is open on this thread, and the caller answers for the memory. The
        // metadata buffers live as long as the channel, and nothing but SPDK looks at them.
        let code = unsafe {
            match piece {
                Piece::Read { offset, len, segments, count } => {
                    let (first, blocks) = (offset >> block_shift, len >> block_shift);
                    let metadata = discarded.cast_mut().cast();
                    sys::spdk_bdev_readv_blocks_with_md(
                        descriptor, channel, segments, count, metadata, first, blocks, done,
                        context,
                    )
                }
                Piece::Write { offset, len, segments, count } => {
                    let (first, blocks) = (offset >> block_shift, len >> block_shift);
                    let metadata = zeros.cast_mut().cast();
                    sys::spdk_bdev_writev_blocks_with_md(
                        descriptor, channel, segments, count, metadata, first, blocks, done,
                        context,
                    )
                }
                Piece::Flush { offset, len } => {
                    sys::spdk_bdev_flush(descriptor, channel, offset, len, done, context)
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
