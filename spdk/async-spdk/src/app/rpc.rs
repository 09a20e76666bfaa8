//! JSON-RPC methods written in Rust.
#![allow(unsafe_code)]

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CStr, CString};
use std::io;
use std::rc::Rc;

use rustix::io::Errno;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use spdk_sys as sys;

use super::App;
use crate::json;

const INVALID_PARAMS: i32 = -32602;
const INTERNAL_ERROR: i32 = -32603;

thread_local! {
    /// SPDK gives a method no context, so each has a C function of its own, and is found by type.
    static METHODS: RefCell<HashMap<TypeId, Rc<dyn Any>>> = RefCell::default();
    static APP: RefCell<Option<App>> = const { RefCell::new(None) };
}

/// Adds a method, for clients and configurations alike. Call it before [`run`](crate::run), on the
/// same thread. Missing parameters count as an empty object.
pub fn register_method<P, M>(name: &'static CStr, method: M) -> io::Result<()>
where
    P: DeserializeOwned + 'static,
    M: AsyncFn(App, P) -> io::Result<Value> + 'static,
{
    super::before_launch(|| {
        METHODS.with_borrow_mut(|methods| methods.insert(TypeId::of::<M>(), Rc::new(method)));
        // SAFETY: SPDK has not started, so nothing else uses its list of methods.
        unsafe {
            sys::spdk_rpc_register_method(name.as_ptr(), Some(call::<P, M>), sys::SPDK_RPC_RUNTIME);
        }
        Ok(())
    })
}

/// Lets the methods run in `app`. With `None`, they are refused.
pub fn serve(app: Option<App>) {
    APP.set(app);
}

unsafe extern "C" fn call<P, M>(
    request: *mut sys::spdk_jsonrpc_request,
    params: *const sys::spdk_json_val,
) where
    P: DeserializeOwned + 'static,
    M: AsyncFn(App, P) -> io::Result<Value> + 'static,
{
    let reply = Reply(request);
    let method = METHODS.with_borrow(|methods| methods.get(&TypeId::of::<M>()).cloned());
    let (Some(app), Some(Ok(method))) =
        (APP.with_borrow(Clone::clone), method.map(Rc::downcast::<M>))
    else {
        return reply.fail(INTERNAL_ERROR, "the application is stopping");
    };
    let params = match params.is_null() {
        true => json!({}),
        // SAFETY: the parameters are valid during this call.
        false => json::capture(|writer| _ = unsafe { sys::spdk_json_write_val(writer, params) }),
    };
    let params = match serde_json::from_value(params) {
        Ok(params) => params,
        Err(error) => return reply.fail(INVALID_PARAMS, &error.to_string()),
    };
    app.reactor().clone().spawn(async move {
        match method(app, params).await {
            Ok(result) => reply.succeed(&result),
            Err(error) => reply.fail(code(&error), &error.to_string()),
        }
    });
}

/// SPDK's own methods give a negated error number.
fn code(error: &io::Error) -> i32 {
    let errno = match error.kind() {
        io::ErrorKind::NotFound => Errno::NODEV,
        io::ErrorKind::AlreadyExists => Errno::EXIST,
        io::ErrorKind::ResourceBusy => Errno::BUSY,
        io::ErrorKind::InvalidInput => return INVALID_PARAMS,
        _ => return INTERNAL_ERROR,
    };
    -errno.raw_os_error()
}

/// A request that awaits its one reply. SPDK keeps it even if the client has gone.
struct Reply(*mut sys::spdk_jsonrpc_request);

impl Reply {
    fn succeed(self, result: &Value) {
        // SAFETY: the request is ours until this ends it.
        unsafe {
            let writer = sys::spdk_jsonrpc_begin_result(self.0);
            json::write(writer, result);
            sys::spdk_jsonrpc_end_result(self.0, writer);
        }
    }

    fn fail(self, code: i32, message: &str) {
        let message = CString::new(message.replace('\0', "\\0")).unwrap_or_default();
        // SAFETY: the request is ours until this ends it.
        unsafe { sys::spdk_jsonrpc_send_error_response(self.0, code, message.as_ptr()) };
    }
}
