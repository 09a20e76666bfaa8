//! Between SPDK's JSON writer and `serde_json`.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::slice;

use serde_json::Value;
use spdk_sys as sys;

/// The one value that `fill` writes, or null.
pub fn capture(fill: impl FnOnce(*mut sys::spdk_json_write_ctx)) -> Value {
    unsafe extern "C" fn append(json: *mut c_void, data: *const c_void, len: usize) -> c_int {
        // SAFETY: the context is the vector below, and SPDK passes `len` readable bytes.
        unsafe { (*json.cast::<Vec<u8>>()).extend(slice::from_raw_parts(data.cast::<u8>(), len)) };
        0
    }
    let mut json = Vec::<u8>::new();
    // SAFETY: the writer ends before the vector is used again.
    unsafe {
        let writer = sys::spdk_json_write_begin(Some(append), (&raw mut json).cast(), 0);
        if !writer.is_null() {
            fill(writer);
            sys::spdk_json_write_end(writer);
        }
    }
    serde_json::from_slice(&json).unwrap_or_default()
}

/// # Safety
/// `writer` must be open, and expect a value.
pub unsafe fn write(writer: *mut sys::spdk_json_write_ctx, value: &Value) -> c_int {
    let text = value.to_string();
    // SAFETY: the caller answers for the writer, which copies the text.
    unsafe { sys::spdk_json_write_val_raw(writer, text.as_ptr().cast(), text.len()) }
}
