//! JSON-RPC calls, for tests that need no more of a client than that.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde_json::{Deserializer, Value};

/// Sends a call as a configuration would hold it, and gives its result or its error.
pub fn send(socket: &Path, mut call: Value) -> Result<Value, Value> {
    (call["jsonrpc"], call["id"]) = ("2.0".into(), 1.into());
    let mut stream = UnixStream::connect(socket).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    stream.write_all(call.to_string().as_bytes()).unwrap();
    let reply: Value = Deserializer::from_reader(stream).into_iter().next().unwrap().unwrap();
    reply.get("result").cloned().ok_or_else(|| reply["error"].clone())
}
