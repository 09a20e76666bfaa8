//! SPDK's and DPDK's messages, passed to `tracing` or kept to explain a failure.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{ptr, slice};

use spdk_sys as sys;

/// The first complaints name the cause; later ones only report that a caller gave up.
const MAX_HELD: usize = 8;

static HELD: Mutex<Option<Vec<String>>> = Mutex::new(None);

fn held() -> MutexGuard<'static, Option<Vec<String>>> {
    HELD.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps warnings and errors back, so that a failure can be reported on one line.
pub fn hold() {
    *held() = Some(Vec::new());
}

/// Ends [`hold`], giving what was kept back.
pub fn release() -> Vec<String> {
    held().take().unwrap_or_default()
}

/// Makes one line of the complaints that came before a failure.
pub fn explain(complaints: &[String]) -> String {
    let echo = |text: &&String| {
        ["Failed to load subsystems", "spdk_app_stop"].iter().any(|start| text.starts_with(start))
    };
    let causes = complaints.iter().filter(|text| !echo(text)).take(4).map(|text| {
        let response = text.strip_prefix("error response:");
        let response =
            response.and_then(|json| serde_json::from_str::<serde_json::Value>(json).ok());
        let message = response.as_ref().and_then(|response| response["message"].as_str());
        message.unwrap_or(text).trim_end_matches(['.', '!']).to_owned()
    });
    causes.collect::<Vec<_>>().join("; ")
}

/// Takes over both logs. Call it before SPDK starts.
pub fn capture() {
    let stream = sys::cookie_io_functions_t { write: Some(from_dpdk), ..Default::default() };
    // SAFETY: the callbacks are static and use no cookie, and the stream is never closed.
    unsafe {
        sys::spdk_log_open(Some(from_spdk));
        let file = sys::fopencookie(ptr::null_mut(), c"w".as_ptr(), stream);
        if !file.is_null() {
            sys::rte_openlog_stream(file);
        }
    }
}

pub unsafe extern "C" fn from_spdk(
    level: c_int,
    _file: *const c_char,
    _line: c_int,
    _function: *const c_char,
    format: *const c_char,
    args: sys::VaList,
) {
    let mut text = [0u8; 1024];
    // SAFETY: SPDK passes a format with its arguments, and the length given is the buffer's.
    unsafe { sys::vsnprintf(text.as_mut_ptr().cast(), text.len() as _, format, args) };
    let text = CStr::from_bytes_until_nul(&text).unwrap_or_default();
    emit(level <= sys::SPDK_LOG_WARN, text.to_bytes());
}

/// DPDK flushes its stream after each message, and has been told to write only complaints.
unsafe extern "C" fn from_dpdk(_: *mut c_void, text: *const c_char, len: usize) -> sys::__ssize_t {
    // SAFETY: stdio passes `len` readable bytes.
    emit(true, unsafe { slice::from_raw_parts(text.cast(), len) });
    len as _
}

fn emit(complaint: bool, text: &[u8]) {
    let text = String::from_utf8_lossy(text).split_whitespace().collect::<Vec<_>>().join(" ");
    if !complaint {
        return tracing::debug!("SPDK: {text}");
    }
    match &mut *held() {
        Some(held) if held.len() == MAX_HELD || held.contains(&text) => {}
        Some(held) => held.push(text),
        None => tracing::warn!("SPDK: {text}"),
    }
}
