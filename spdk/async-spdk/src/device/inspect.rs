//! What SPDK says of its bdevs.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_void};
use std::{io, iter};

use bdev::{ALIGN, Completer, Io};
use serde_json::Value;
use spdk_sys as sys;

use super::layer::Layer;
use crate::{App, json, module};

/// A registered bdev. It is used at once, before the application thread can remove it.
#[derive(Clone, Copy)]
pub struct BdevRef(*mut sys::spdk_bdev);

impl BdevRef {
    /// Looks a bdev up by its name or an alias.
    pub fn by_name(app: &App, name: &str) -> io::Result<BdevRef> {
        app.check_running()?;
        // SAFETY: SPDK is running, and the name outlives the call.
        BdevRef::new(unsafe { sys::spdk_bdev_get_by_name(CString::new(name)?.as_ptr()) })
            .ok_or_else(|| {
                // SAFETY: SPDK is running, and each bdev in its list is registered.
                let all = unsafe {
                    iter::successors(BdevRef::new(sys::spdk_bdev_first()), |bdev| {
                        BdevRef::new(sys::spdk_bdev_next(bdev.0))
                    })
                };
                let names = all.take(16).map(BdevRef::name).collect::<Vec<_>>().join(", ");
                let remedy = if names.is_empty() {
                    "the configuration creates none".into()
                } else {
                    format!("choose from {names}")
                };
                io::Error::new(
                    io::ErrorKind::NotFound,
                    format!("there is no bdev {name}; {remedy}"),
                )
            })
    }

    fn new(bdev: *mut sys::spdk_bdev) -> Option<BdevRef> {
        (!bdev.is_null()).then_some(BdevRef(bdev))
    }

    pub fn name(self) -> String {
        // SAFETY: the bdev is registered, and so has a name.
        unsafe { text(sys::spdk_bdev_get_name(self.0)) }
    }

    /// The size in bytes, or why the bdev cannot hold 4 KiB blocks that are written in any order.
    pub fn size(self) -> Result<u64, String> {
        // SAFETY: the bdev is registered.
        let (block, blocks, unit, zoned, protected, interleaved) = unsafe {
            (
                u64::from(sys::spdk_bdev_get_block_size(self.0)),
                sys::spdk_bdev_get_num_blocks(self.0),
                u64::from(sys::spdk_bdev_get_write_unit_size(self.0)),
                sys::spdk_bdev_is_zoned(self.0),
                sys::spdk_bdev_get_dif_type(self.0) != sys::SPDK_DIF_DISABLE,
                sys::spdk_bdev_is_md_interleaved(self.0),
            )
        };
        let (name, unit) = (self.name(), block * unit);
        if zoned || protected {
            Err(format!("{name} has zones or protection information; use a plain bdev"))
        } else if interleaved {
            Err(format!(
                "{name} has metadata interleaved with its data; format it with separate metadata, \
                 or none"
            ))
        } else if !(ALIGN as u64).is_multiple_of(unit) {
            Err(format!("{name} is written {unit} bytes at a time; use blocks of 512 or 4096"))
        } else {
            Ok(block * blocks / ALIGN as u64 * ALIGN as u64)
        }
    }

    /// Describes the bdev and those beneath it, which only its JSON names.
    pub fn layer(self, app: &App) -> io::Result<Layer> {
        let details = self.details();
        let mut bases = Vec::new();
        for section in details.as_object().into_iter().flat_map(|sections| sections.values()) {
            let members = section["base_bdevs_list"].as_array().into_iter().flatten();
            let names = [&section["base_bdev"], &section["base_bdev_name"]].into_iter();
            for name in names.chain(members.map(|member| &member["name"])).filter_map(Value::as_str)
            {
                bases.push(BdevRef::by_name(app, name)?.layer(app)?);
            }
        }
        // SAFETY: the bdev is registered, and so has a module and a table of functions.
        unsafe {
            Ok(Layer {
                name: self.name(),
                module: text(sys::spdk_bdev_get_module_name(self.0)),
                ours: module::is_ours((*self.0).fn_table),
                takes_flush: sys::spdk_bdev_io_type_supported(self.0, sys::SPDK_BDEV_IO_TYPE_FLUSH),
                takes_unmap: sys::spdk_bdev_io_type_supported(self.0, sys::SPDK_BDEV_IO_TYPE_UNMAP),
                write_cache: sys::spdk_bdev_has_write_cache(self.0),
                block_bytes: sys::spdk_bdev_get_block_size(self.0).into(),
                blocks: sys::spdk_bdev_get_num_blocks(self.0),
                metadata_bytes: sys::spdk_bdev_get_md_size(self.0),
                details,
                bases,
            })
        }
    }

    fn details(self) -> Value {
        // SAFETY: the bdev is registered, and the writer is open.
        json::capture(|writer| unsafe {
            sys::spdk_json_write_object_begin(writer);
            sys::spdk_bdev_dump_info_json(self.0, writer);
            sys::spdk_json_write_object_end(writer);
        })
    }

    /// Its sector size, the most that it moves in one command if it says, and its UUID.
    pub fn limits(self) -> (u32, Option<u32>, [u8; 16]) {
        // SAFETY: the bdev is registered, and a UUID is plain bytes. Other threads write other fields.
        unsafe {
            let bdev = self.0;
            // The NVMe module gives the controller's limit as that of a segment.
            (
                (*bdev).blocklen,
                Some((*bdev).max_segment_size).filter(|&bytes| bytes > 0),
                (*bdev).uuid.u.raw,
            )
        }
    }
}

/// Whether NVMe bdevs send flushes. SPDK lets nobody change this once a controller is attached.
pub fn nvme_flushes() -> bool {
    let mut options = sys::spdk_bdev_nvme_opts::default();
    // SAFETY: the size is the structure's.
    unsafe { sys::spdk_bdev_nvme_get_opts(&mut options, size_of_val(&options)) };
    options.enable_flush
}

/// Waits until modules such as gpt and lvol have looked at every new bdev. They hold it open
/// meanwhile, and may claim it or stack bdevs on it.
pub async fn examined(app: &App) -> io::Result<()> {
    unsafe extern "C" fn done(completer: *mut c_void) {
        // SAFETY: this is the box from below, and SPDK calls once.
        unsafe { Box::from_raw(completer.cast::<Completer<()>>()) }.complete(Ok(()));
    }
    app.check_running()?;
    let (completer, io) = Io::<()>::pending();
    let completer = Box::into_raw(Box::new(completer));
    // SAFETY: this is SPDK's application thread, on which it will call `done`.
    match unsafe { sys::spdk_bdev_wait_for_examine(Some(done), completer.cast()) } {
        0 => io.await,
        code => Err(io::Error::from_raw_os_error(-code)),
    }
}

/// # Safety
/// `string` must be a C string.
unsafe fn text(string: *const c_char) -> String {
    // SAFETY: the caller promises it.
    unsafe { CStr::from_ptr(string) }.to_string_lossy().into_owned()
}
