//! Running the calls of a configuration. It is done once the reactor turns, since methods that are
//! written in Rust need that.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{io, iter};

use bdev::{Completer, Io};
use serde_json::json;
use spdk_sys as sys;

use super::{App, log};
use crate::Config;

/// Loads the application's own configuration, during which `rpc_socket` takes no calls.
pub async fn configure(app: &App, config: &Config, rpc_socket: Option<&Path>) -> io::Result<()> {
    let socket = rpc_socket.map(|path| CString::new(path.as_os_str().as_bytes())).transpose()?;
    // SAFETY: this is the application thread, and SPDK listens on that path.
    socket.iter().for_each(|path| unsafe { sys::spdk_rpc_server_pause(path.as_ptr()) });
    let loaded = load(config).await;
    // SAFETY: as above.
    socket.iter().for_each(|path| unsafe { sys::spdk_rpc_server_resume(path.as_ptr()) });
    app.note(loaded?);
    Ok(())
}

/// Gives SPDK's warnings.
async fn load(config: &Config) -> io::Result<Vec<String>> {
    unsafe extern "C" fn done(code: c_int, completer: *mut c_void) {
        // SAFETY: this is the box from below, and SPDK calls once.
        unsafe { Box::from_raw(completer.cast::<Completer<c_int>>()) }.complete(Ok(code));
    }
    let ((completer, io), mut json) = (Io::<c_int>::pending(), config.to_json());
    let (completer, len) = (Box::into_raw(Box::new(completer)), json.len() as _);
    log::hold();
    // SAFETY: tasks run on the application thread, and SPDK copies the text.
    unsafe {
        sys::spdk_subsystem_load_config(
            json.as_mut_ptr().cast(),
            len,
            Some(done),
            completer.cast(),
            true,
        );
        // The log tells which call failed. Without an RPC socket, loading has just turned it off.
        sys::spdk_jsonrpc_set_log_level(sys::SPDK_LOG_DEBUG);
    }
    let (code, complaints) = (io.await, log::release());
    if code? == 0 { Ok(complaints) } else { Err(io::Error::other(log::explain(&complaints))) }
}

/// Disconnects every host and deletes the NVMe-oF subsystems. To a host that looks like a broken
/// link, which it waits out. Had a bdev gone first, it would be told that the namespace had.
pub async fn stop_exporting(app: &App) -> io::Result<()> {
    app.check_running()?;
    let mut config = Config::default();
    // SAFETY: this is the application thread, which alone changes these lists.
    unsafe {
        let target = sys::spdk_nvmf_get_first_tgt();
        let first = (!target.is_null()).then(|| sys::spdk_nvmf_subsystem_get_first(target));
        let next =
            |&last: &_| Some(sys::spdk_nvmf_subsystem_get_next(last)).filter(|n| !n.is_null());
        for subsystem in iter::successors(first.filter(|first| !first.is_null()), next) {
            if !sys::spdk_nvmf_subsystem_is_discovery(subsystem) {
                let nqn = CStr::from_ptr(sys::spdk_nvmf_subsystem_get_nqn(subsystem));
                config.push("nvmf_delete_subsystem", json!({"nqn": nqn.to_string_lossy()}));
            }
        }
    }
    load(&config).await.map(drop)
}
