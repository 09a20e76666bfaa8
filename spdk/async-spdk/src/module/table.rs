//! The C functions through which SPDK reaches a virtual bdev, from any of its threads.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CString, c_int, c_void};
use std::io;
use std::ptr::{self, NonNull};
use std::rc::Rc;

use bdev::ALIGN;
use spdk_sys as sys;

use super::request::{self, Dispatcher};
use super::{Description, Module, VirtualBdev};
use crate::app::{Outstanding, log};
use crate::{App, json};

/// SPDK splits larger reads and writes, which bounds the buffer that one may be copied through.
const MAX_BLOCKS: u32 = 256;

/// The bdev while it is registered.
pub type Presence = Rc<Cell<Option<NonNull<sys::spdk_bdev>>>>;

/// A bdev's `ctxt`, and its I/O device. Other threads read only `thread`.
struct Context {
    thread: *mut sys::spdk_thread,
    bdev: *mut sys::spdk_bdev,
    name: CString,
    presence: Presence,
    dispatcher: Rc<Dispatcher>,
}

static TABLE: sys::spdk_bdev_fn_table = sys::spdk_bdev_fn_table {
    destruct: Some(destruct),
    submit_request: Some(submit),
    io_type_supported: Some(supports),
    get_io_channel: Some(channel),
    dump_info_json: Some(details),
    write_config_json: Some(config),
    // SAFETY: the other members are optional functions, for which zero is `None`.
    ..unsafe { std::mem::zeroed() }
};

pub fn is_ours(table: *const sys::spdk_bdev_fn_table) -> bool {
    ptr::eq(table, &TABLE)
}

pub fn register(
    app: &App,
    module: Module,
    description: Description<'_>,
    handler: Rc<dyn VirtualBdev>,
) -> io::Result<Presence> {
    extern "C" fn open_channel(_: *mut c_void, _: *mut c_void) -> c_int {
        0
    }
    extern "C" fn close_channel(_: *mut c_void, _: *mut c_void) {}

    app.check_running()?;
    let (name, presence) = (CString::new(description.name)?, Presence::default());
    let bdev = Box::into_raw(Box::new(sys::spdk_bdev {
        product_name: description.product.as_ptr().cast_mut(),
        blocklen: ALIGN as u32,
        blockcnt: description.size / ALIGN as u64,
        max_rw_size: MAX_BLOCKS,
        // An initiator sends flushes only to a device that has a cache.
        write_cache: 1,
        uuid: sys::spdk_uuid {
            u: sys::spdk_uuid__bindgen_ty_1 { raw: description.uuid.unwrap_or_default() },
        },
        module: module.as_ptr(),
        fn_table: &TABLE,
        ..Default::default()
    }));
    let dispatcher = Rc::new(Dispatcher::new(app.clone(), handler));
    app.begin(Outstanding::VirtualBdev);
    log::hold();
    // SAFETY: this is the application thread. Both boxes are SPDK's until it calls `free`.
    let code = unsafe {
        let thread = sys::spdk_get_thread();
        let context = Context { thread, bdev, name, presence: presence.clone(), dispatcher };
        let context = Box::into_raw(Box::new(context));
        let name = (*context).name.as_ptr();
        ((*bdev).ctxt, (*bdev).name) = (context.cast(), name.cast_mut());
        sys::spdk_io_device_register(
            context.cast(),
            Some(open_channel),
            Some(close_channel),
            0,
            name,
        );
        let code = sys::spdk_bdev_register(bdev);
        // After a late failure SPDK is unregistering the bdev itself, and will call `destruct`.
        let leaving = [sys::SPDK_BDEV_STATUS_UNREGISTERING, sys::SPDK_BDEV_STATUS_REMOVING];
        if code != 0 && !leaving.contains(&{ (*bdev).internal.status }) {
            sys::spdk_io_device_unregister(context.cast(), Some(free));
        }
        code
    };
    let cause = log::explain(&log::release());
    if code != 0 {
        let text = format!("SPDK cannot register the bdev {}: {cause}", description.name);
        return Err(io::Error::new(io::Error::from_raw_os_error(-code).kind(), text));
    }
    presence.set(NonNull::new(bdev));
    Ok(presence)
}

/// Called on the thread that unregistered the bdev, which is the application's, once every user
/// has closed it.
unsafe extern "C" fn destruct(context: *mut c_void) -> c_int {
    unsafe extern "C" fn finish(context: *mut c_void) {
        // SAFETY: no channel is left, and SPDK is told that the bdev is gone before it is freed.
        unsafe {
            sys::spdk_bdev_destruct_done((*context.cast::<Context>()).bdev, 0);
            free(context);
        }
    }
    // SAFETY: the context is that of `register`, and this is its thread.
    unsafe {
        (*context.cast::<Context>()).presence.set(None);
        sys::spdk_io_device_unregister(context, Some(finish));
    }
    // "Not yet": SPDK waits for `spdk_bdev_destruct_done`.
    1
}

unsafe extern "C" fn free(context: *mut c_void) {
    // SAFETY: these are the boxes of `register`, which SPDK has let go of.
    let context = unsafe {
        let context = Box::from_raw(context.cast::<Context>());
        drop(Box::from_raw(context.bdev));
        context
    };
    context.dispatcher.app.end(Outstanding::VirtualBdev);
}

extern "C" fn supports(_: *mut c_void, kind: sys::spdk_bdev_io_type) -> bool {
    matches!(
        kind,
        sys::SPDK_BDEV_IO_TYPE_READ
            | sys::SPDK_BDEV_IO_TYPE_WRITE
            | sys::SPDK_BDEV_IO_TYPE_FLUSH
            | sys::SPDK_BDEV_IO_TYPE_UNMAP
            | sys::SPDK_BDEV_IO_TYPE_NVME_IO
    )
}

unsafe extern "C" fn channel(context: *mut c_void) -> *mut sys::spdk_io_channel {
    // SAFETY: the context is registered as an I/O device for as long as the bdev is.
    unsafe { sys::spdk_get_io_channel(context) }
}

unsafe extern "C" fn details(context: *mut c_void, writer: *mut sys::spdk_json_write_ctx) -> c_int {
    // SAFETY: the context is that of `register`, and the handler is used only on its thread.
    unsafe {
        let context = &*context.cast::<Context>();
        if sys::spdk_get_thread() != context.thread {
            return 0;
        }
        sys::spdk_json_write_name(writer, sys::spdk_bdev_get_module_name(context.bdev));
        json::write(writer, &context.dispatcher.handler.details())
    }
}

unsafe extern "C" fn config(bdev: *mut sys::spdk_bdev, writer: *mut sys::spdk_json_write_ctx) {
    // SAFETY: as in `details`.
    unsafe {
        let context = &*(*bdev).ctxt.cast::<Context>();
        if sys::spdk_get_thread() == context.thread
            && let Some(call) = context.dispatcher.handler.config()
        {
            json::write(writer, &call);
        }
    }
}

unsafe extern "C" fn submit(_: *mut sys::spdk_io_channel, request: *mut sys::spdk_bdev_io) {
    unsafe extern "C" fn buffered(
        _: *mut sys::spdk_io_channel,
        request: *mut sys::spdk_bdev_io,
        ok: bool,
    ) {
        // SAFETY: the request is ours, on its own thread.
        unsafe {
            if ok {
                route(request)
            } else {
                sys::spdk_bdev_io_complete(request, sys::SPDK_BDEV_IO_STATUS_FAILED)
            }
        }
    }
    // SAFETY: SPDK hands the request over, on its own thread. A read may come without a buffer.
    unsafe {
        if u32::from((*request).type_) == sys::SPDK_BDEV_IO_TYPE_READ {
            let len = request::blocks(request).num_blocks * ALIGN as u64;
            sys::spdk_bdev_io_get_buf(request, Some(buffered), len);
        } else {
            route(request);
        }
    }
}

/// Takes a request to the application thread.
///
/// # Safety
/// `request` must have been submitted to a bdev of [`TABLE`], and this must be its thread.
unsafe fn route(request: *mut sys::spdk_bdev_io) {
    unsafe extern "C" fn arrive(request: *mut c_void) {
        let request = request.cast::<sys::spdk_bdev_io>();
        // SAFETY: the request keeps its bdev registered, and this is the dispatcher's thread.
        unsafe { (*(*(*request).bdev).ctxt.cast::<Context>()).dispatcher.dispatch(request, true) }
    }
    // SAFETY: as in `arrive`, once the threads have been compared.
    unsafe {
        let context = (*(*request).bdev).ctxt.cast::<Context>();
        if sys::spdk_get_thread() == (*context).thread {
            (*context).dispatcher.dispatch(request, false);
        } else {
            sys::spdk_thread_send_msg((*context).thread, Some(arrive), request.cast());
        }
    }
}
