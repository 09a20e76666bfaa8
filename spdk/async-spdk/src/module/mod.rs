//! Bdev modules written in Rust.
//!
//! A [`Module`] registers a bdev that a [`VirtualBdev`] serves. SPDK reaches it through the C
//! functions in `table`, from any of its threads, and they pass each request to the application
//! thread. `request` lends the submitter's buffers to the handler. A [`Request`] completes exactly
//! once, on the thread that submitted it, and only after every view of its buffers has been
//! dropped.
#![allow(unsafe_code)]

mod request;
mod table;

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::io;
use std::ptr::NonNull;
use std::rc::Rc;

use bdev::{Buf, BufMut, Vendor};
use spdk_sys as sys;

use crate::App;
pub use request::Request;
pub(crate) use table::is_ours;

/// A bdev of 4 KiB blocks that is stacked on others.
///
/// It is called only on the application thread, whichever SPDK thread a request comes from. A
/// flush must reach every bdev beneath it.
pub trait VirtualBdev {
    /// Starts `command`. Its buffers are on loan: the submitter hears of the completion only once
    /// all views of them have been dropped.
    fn submit(&self, command: Command<'_>, request: Request);

    /// What `bdev_get_bdevs` shows under the module's name: an object that gives at least
    /// `base_bdev_name`.
    fn details(&self) -> serde_json::Value;

    /// The call that creates it, if `save_config` is to write one.
    fn config(&self) -> Option<serde_json::Value> {
        None
    }
}

/// What a request asks for, in the form that [`bdev::Bdev`] takes: within the device, and aligned.
pub enum Command<'a> {
    /// Fill the buffer from this offset.
    Read(u64, BufMut),
    /// Write the parts end to end from this offset.
    Write(u64, &'a [Buf]),
    /// Make completed writes durable.
    Flush,
    /// From this offset, so many bytes hold nothing of value.
    Unmap(u64, u64),
    /// Run an NVMe vendor command that sends or fills the buffer.
    Vendor(Vendor, BufMut),
}

/// What SPDK is told of a new virtual bdev.
pub struct Description<'a> {
    /// Its name among all bdevs.
    pub name: &'a str,
    /// Its `product_name`.
    pub product: &'static CStr,
    /// Its capacity in bytes.
    pub size: u64,
    /// Its UUID, unless SPDK is to make one up.
    pub uuid: Option<[u8; 16]>,
}

/// A bdev module, in whose name bdevs are claimed and registered.
#[derive(Clone, Copy)]
pub struct Module(NonNull<sys::spdk_bdev_module>);

/// Keeps a virtual bdev registered. Dropping it removes the bdev from under its users.
pub struct Registered(Rc<Cell<Option<NonNull<sys::spdk_bdev>>>>);

impl Module {
    /// Adds a module to SPDK's list. Call it before [`run`](crate::run).
    pub fn register(name: &'static CStr) -> io::Result<Module> {
        extern "C" fn init() -> c_int {
            0
        }
        extern "C" fn context_size() -> c_int {
            size_of::<request::Status>() as c_int
        }
        crate::app::before_launch(|| {
            // SAFETY: nothing else uses the list before the launch.
            if !unsafe { sys::spdk_bdev_module_list_find(name.as_ptr()) }.is_null() {
                return Err(io::Error::other(format!("there is a bdev module {name:?} already")));
            }
            let module = NonNull::from(Box::leak(Box::new(sys::spdk_bdev_module {
                name: name.as_ptr(),
                module_init: Some(init),
                get_ctx_size: Some(context_size),
                ..Default::default()
            })));
            // SAFETY: as above, and the module is never freed.
            unsafe { sys::spdk_bdev_module_list_add(module.as_ptr()) };
            Ok(Module(module))
        })
    }

    /// Registers a bdev that `handler` serves.
    pub fn create(
        self,
        app: &App,
        description: Description<'_>,
        handler: Rc<dyn VirtualBdev>,
    ) -> io::Result<Registered> {
        table::register(app, self, description, handler).map(Registered)
    }

    pub(crate) fn as_ptr(self) -> *mut sys::spdk_bdev_module {
        self.0.as_ptr()
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        if let Some(bdev) = self.0.take() {
            // SAFETY: the cell is emptied when SPDK destroys the bdev, as it does before it ends.
            unsafe { sys::spdk_bdev_unregister(bdev.as_ptr(), None, std::ptr::null_mut()) };
        }
    }
}
