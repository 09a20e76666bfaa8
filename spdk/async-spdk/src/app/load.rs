//! Running the calls of a configuration. Those that SPDK takes before its subsystems start are made
//! by a thread, since no code of ours runs in SPDK until then. The others are made once the reactor
//! turns, since methods that are written in Rust need that.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, iter};

use serde_json::json;
use spdk_sys as sys;

use super::control::{Control, PrivateSocket};
use super::{App, log};
use crate::Config;
use crate::config::Call;

const PAUSE: Duration = Duration::from_micros(500);

/// When SPDK takes a method.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Startup,
    Runtime,
}

/// The calls of `config` that are to be made at `stage`. As in SPDK's own loader, an unknown method
/// is passed over if its subsystem is not linked, so that other applications' files can be used.
fn calls_for(stage: Stage, config: &Config) -> Vec<Call> {
    let stage_of = |subsystem: &str, call: &Call| {
        let [subsystem, method] =
            [subsystem, &call.method].map(|name| CString::new(name).unwrap_or_default());
        let mut states = 0;
        // SAFETY: this only reads the lists of methods and subsystems, which are complete before the
        // launch.
        let is_wanted = unsafe {
            sys::spdk_rpc_get_method_state_mask(method.as_ptr(), &mut states) == 0
                || sys::spdk_subsystem_exists(subsystem.as_ptr())
        };
        is_wanted.then_some(if states & sys::SPDK_RPC_STARTUP != 0 {
            Stage::Startup
        } else {
            Stage::Runtime
        })
    };
    let calls =
        config.calls_by_subsystem().filter(|(_, call)| call.method != "framework_start_init");
    calls
        .filter(|(subsystem, call)| stage_of(subsystem, call) == Some(stage))
        .map(|(_, call)| call.clone())
        .collect()
}

/// Makes `calls` up to the first that fails, whose reason joins the complaints that the log holds.
/// Says whether all have succeeded.
async fn make(control: &Control, calls: &[Call], pause: impl AsyncFn()) -> io::Result<bool> {
    for call in calls {
        if let Some(reason) = control.call(call, &pause).await? {
            log::call_failed(&call.method, &reason);
            return Ok(false);
        }
    }
    Ok(true)
}

/// The thread that makes the first calls and then has SPDK start its subsystems.
pub struct Starter {
    socket: CString,
    thread: Option<JoinHandle<()>>,
    cancelled: Arc<AtomicBool>,
}

/// Gives the connection once the [`Starter`] has finished with it.
pub struct Handover {
    socket: CString,
    control: mpsc::Receiver<Control>,
}

impl Starter {
    pub fn spawn(
        config: &Config,
        private_socket: PrivateSocket,
    ) -> io::Result<(Starter, Handover)> {
        let calls = calls_for(Stage::Startup, config);
        let socket = CString::new(private_socket.path().as_os_str().as_bytes())?;
        let ((done, control), cancelled) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
        let is_cancelled = cancelled.clone();
        let start = move || {
            let control = loop {
                match Control::connect(private_socket.path()) {
                    Ok(Some(control)) => break control,
                    _ if is_cancelled.load(Ordering::Relaxed) => return,
                    _ => thread::sleep(PAUSE),
                }
            };
            drop(private_socket);
            let succeed = |calls: &[Call]| {
                let made = make(&control, calls, async || thread::sleep(PAUSE));
                futures_lite::future::block_on(made).unwrap_or(false)
            };
            // SPDK stops by itself if its subsystems fail, but not for a call before that.
            if !succeed(&calls) {
                // SAFETY: SPDK runs until it is told to stop, and its environment ends only after
                // this thread has been joined. The call sends a message, which any thread may do.
                unsafe { sys::spdk_app_stop(1) };
            } else if succeed(&[Call::new("framework_start_init", json!({}))]) {
                let _ = done.send(control);
            }
        };
        let thread = Some(thread::Builder::new().name("spdk-starter".into()).spawn(start)?);
        Ok((Starter { socket: socket.clone(), thread, cancelled }, Handover { socket, control }))
    }

    /// The socket on which SPDK is to listen for this thread.
    pub fn socket(&self) -> &CStr {
        &self.socket
    }
}

impl Drop for Starter {
    fn drop(&mut self) {
        self.cancelled.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Makes calls in the running application.
pub struct Loader {
    socket: CString,
    control: Control,
}

impl Handover {
    pub async fn wait(self, app: &App) -> io::Result<Loader> {
        loop {
            match self.control.try_recv() {
                Ok(control) => return Ok(Loader { socket: self.socket, control }),
                Err(mpsc::TryRecvError::Empty) => app.reactor().sleep(PAUSE).await,
                Err(error) => return Err(io::Error::other(error)),
            }
        }
    }
}

impl Loader {
    /// Makes the calls of `config` that SPDK takes while it runs, and gives SPDK's warnings.
    pub async fn load(&self, app: &App, config: &Config) -> io::Result<Vec<String>> {
        app.check_running()?;
        log::hold();
        // SAFETY: tasks run on the application thread, and SPDK listens on that path.
        unsafe { sys::spdk_rpc_server_resume(self.socket.as_ptr()) };
        let calls = calls_for(Stage::Runtime, config);
        let made = make(&self.control, &calls, async || app.reactor().sleep(PAUSE).await).await;
        // SAFETY: as above. A server that is paused costs the reactor no system calls.
        unsafe { sys::spdk_rpc_server_pause(self.socket.as_ptr()) };
        let complaints = log::release();
        if made? { Ok(complaints) } else { Err(io::Error::other(log::explain(&complaints))) }
    }
}

/// The calls that delete every NVMe-oF subsystem.
pub fn deleting_subsystems(app: &App) -> io::Result<Config> {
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
    Ok(config)
}
