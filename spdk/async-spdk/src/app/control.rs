//! The application's private JSON-RPC connection to itself, which carries the calls of its
//! configuration. SPDK's own loader makes one in /var/tmp, which a container may not let it write.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{env, process};

use serde_json::{Value, json};

use crate::config::Call;

/// The path of a socket, in a directory that is closed to other users. Dropping this removes both,
/// which a connection outlives.
pub struct PrivateSocket(PathBuf);

impl PrivateSocket {
    /// Takes the first of several directories that can be written, among them that of `rpc_socket`.
    pub fn new(rpc_socket: Option<&Path>) -> io::Result<PrivateSocket> {
        let nanos = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().subsec_nanos();
        let name = format!(".csdfs-{}-{nanos:x}", process::id());
        let places = [env::temp_dir()]
            .into_iter()
            .chain(rpc_socket.and_then(Path::parent).map(PathBuf::from));
        for place in places.chain(["/var/tmp", "/tmp", "/dev/shm", "."].map(PathBuf::from)) {
            let (directory, socket) = (place.join(&name), place.join(&name).join("rpc"));
            if SocketAddr::from_pathname(&socket).is_ok()
                && DirBuilder::new().mode(0o700).create(directory).is_ok()
            {
                return Ok(PrivateSocket(socket));
            }
        }
        Err(io::Error::other(
            "SPDK needs a socket while it starts; set TMPDIR to a writable directory",
        ))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for PrivateSocket {
    fn drop(&mut self) {
        let _ = self.0.parent().map(fs::remove_dir_all);
    }
}

/// A connection that never blocks, since the thread that uses it may be the one that answers.
pub struct Control(UnixStream);

impl Control {
    /// Gives `None` if SPDK does not listen yet.
    pub fn connect(socket: &Path) -> io::Result<Option<Control>> {
        match UnixStream::connect(socket) {
            Ok(stream) => stream.set_nonblocking(true).map(|()| Some(Control(stream))),
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Makes `call`, and awaits `pause` whenever SPDK has yet to catch up. Gives SPDK's reason if it
    /// refuses the call.
    pub async fn call(&self, call: &Call, pause: &impl AsyncFn()) -> io::Result<Option<String>> {
        let mut request = json!(call);
        (request["jsonrpc"], request["id"]) = ("2.0".into(), 1.into());
        let request = request.to_string();
        let mut unsent = request.as_bytes();
        while !unsent.is_empty() {
            unsent = &unsent[when_ready(|| (&self.0).write(unsent), pause).await?..];
        }
        let (mut response, mut chunk) = (Vec::new(), [0; 4096]);
        loop {
            let len = when_ready(|| (&self.0).read(&mut chunk), pause).await?;
            response.extend_from_slice(&chunk[..len]);
            match serde_json::from_slice::<Value>(&response) {
                Err(error) if error.is_eof() => {}
                response => {
                    let reason = |error: &Value| {
                        error["message"].as_str().unwrap_or("no reason was given").to_owned()
                    };
                    return Ok(response?.get("error").map(reason));
                }
            }
        }
    }
}

async fn when_ready(
    mut transfer: impl FnMut() -> io::Result<usize>,
    pause: &impl AsyncFn(),
) -> io::Result<usize> {
    loop {
        match transfer() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => pause().await,
            Ok(0) => return Err(io::Error::other("SPDK has stopped")),
            outcome => return outcome,
        }
    }
}
