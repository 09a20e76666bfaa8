//! SPDK's and DPDK's messages, passed to `tracing` or kept to explain a failure.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::io::{self, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{ptr, slice};

use spdk_sys as sys;

/// The first complaints name the cause; later ones only report that a caller gave up.
const MAX_HELD: usize = 8;
/// SPDK says much about a controller that it cannot attach, but not this.
const ATTACH_REMEDY: &str = "check that the target runs and allows this \"hostnqn\", or that \
    `csdfs doctor` finds the PCI function ready";
const MAX_IN_A_MINUTE: usize = 12;

#[derive(Default)]
struct HeldMessages {
    complaints: Vec<String>,
}

/// One entry for each open hold. Holds nest, since a call of a configuration may open a bdev.
static HELD: Mutex<Vec<HeldMessages>> = Mutex::new(Vec::new());

fn held() -> MutexGuard<'static, Vec<HeldMessages>> {
    HELD.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps warnings and errors back, so that a failure can be reported on one line.
pub fn hold() {
    held().push(HeldMessages::default());
}

/// Ends the last [`hold`], giving what was kept back.
pub fn release() -> Vec<String> {
    held().pop().unwrap_or_default().complaints
}

/// Adds to what is kept back that SPDK has refused a call of `method` for `reason`.
pub fn call_failed(method: &str, reason: &str) {
    let mut held = held();
    let Some(held) = held.last_mut() else { return };
    match reason {
        "spdk_json_decode_object failed" | "Invalid parameters" => {
            held.add(format!("{method} has a missing, unknown or invalid parameter"));
        }
        "Input/output error" | "No such device" if method == "bdev_nvme_attach_controller" => {
            held.complaints.truncate(1);
            held.complaints.push(ATTACH_REMEDY.into());
            held.complaints.insert(0, format!("{method} failed"));
        }
        reason => held.add(format!("{method} failed: {reason}")),
    }
}

/// Makes one line of the complaints that came before a failure.
pub fn explain(complaints: &[String]) -> String {
    let echo = |text: &&String| {
        ["framework_start_init", "spdk_app_stop"].iter().any(|start| text.starts_with(start))
    };
    let causes = complaints.iter().filter(|text| !echo(text)).take(4);
    causes.map(|text| text.trim_end_matches(['.', '!'])).collect::<Vec<_>>().join("; ")
}

/// Takes over both logs. Call it before SPDK starts.
pub fn capture() {
    let stream = sys::cookie_io_functions_t { write: Some(from_dpdk), ..Default::default() };
    // SAFETY: the callbacks are static and use no cookie, and the stream is never closed.
    unsafe {
        sys::atexit(Some(last_words));
        sys::spdk_log_open(Some(from_spdk));
        let file = sys::fopencookie(ptr::null_mut(), c"w".as_ptr(), stream);
        if !file.is_null() {
            sys::rte_openlog_stream(file);
        }
    }
}

/// DPDK calls `exit` on some failures, which would otherwise go unexplained.
extern "C" fn last_words() {
    let complaints = release();
    if !complaints.is_empty() {
        let _ = writeln!(io::stderr(), "SPDK ended the process: {}", explain(&complaints));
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
    // DPDK puts nothing in its runtime directory, so a read-only root costs nothing.
    let complaint = complaint && !text.starts_with("EAL: Error creating '");
    match (complaint, held().last_mut()) {
        (true, Some(held)) => held.add(text),
        (true, None) if is_within_quota() => tracing::warn!("SPDK: {text}"),
        (true, None) => tracing::debug!("SPDK: {text}"),
        (false, _) => tracing::debug!("SPDK: {text}"),
    }
}

/// SPDK complains several times a second for as long as a controller is away.
fn is_within_quota() -> bool {
    static WINDOW: Mutex<Option<(Instant, usize)>> = Mutex::new(None);
    let mut window = WINDOW.lock().unwrap_or_else(PoisonError::into_inner);
    window.take_if(|(began, _)| began.elapsed() > Duration::from_secs(60));
    let (_, count) = window.get_or_insert_with(|| (Instant::now(), 0));
    *count += 1;
    if *count == MAX_IN_A_MINUTE + 1 {
        tracing::warn!("SPDK: further messages are left out for up to a minute");
    }
    *count <= MAX_IN_A_MINUTE
}

impl HeldMessages {
    fn add(&mut self, text: String) {
        if self.complaints.len() < MAX_HELD && !self.complaints.contains(&text) {
            self.complaints.push(text);
        }
    }
}
