//! Connections.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use libfs::Client;

use crate::arguments::{ClientPtr, Text, needed};
use crate::outcome::status;

/// Connects to the runtime on `socket`, or on the default socket if that is NULL. The connection
/// acts with the user, groups and umask that the process has now. It does not survive fork().
#[unsafe(no_mangle)]
extern "C" fn csdfs_connect(socket: Text, client: Option<&mut MaybeUninit<Box<Client>>>) -> c_int {
    status(|| {
        let socket = socket.optional().map_or_else(libfs::default_socket, Into::into);
        needed(client)?.write(Client::connect(socket)?.into());
        Ok(())
    })
}

/// Frees a client, or does nothing with NULL. Its files keep the connection until they are closed.
#[unsafe(no_mangle)]
extern "C" fn csdfs_disconnect(client: Option<Box<Client>>) {
    drop(client);
}

/// Makes every change so far durable, whichever client made it.
#[unsafe(no_mangle)]
extern "C" fn csdfs_sync(client: ClientPtr) -> c_int {
    status(|| needed(client)?.sync())
}
