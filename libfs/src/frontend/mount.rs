//! The client that serves the kernel's mount. It queues and caches nothing.

use std::io;
use std::path::Path;

use format::Ino;
use protocol::queue::{Call, Command, Descriptor, MountCall, Notice, Purpose, Span, Ticket};
use rustix::io::Errno;
use serde::de::DeserializeOwned;

use crate::queue::QueueEnd;
use crate::{Client, File};

/// The mount's connection.
#[derive(Clone)]
pub struct Mount(Client);

/// What the runtime wants the kernel to let go of.
pub struct Notices(Client, QueueEnd);

impl Mount {
    /// Connects to a runtime that awaits its mount.
    pub fn attach(socket: &Path) -> io::Result<(Mount, Notices)> {
        // Clients that waited while the runtime recovered are ahead of it, and may fill every place.
        let mount = Mount(Client::connect_operator(socket)?);
        mount.call::<()>(MountCall::Attach)?;
        let notices = Notices(mount.0.clone(), mount.0.connection.lend()?);
        Ok((mount, notices))
    }

    /// For what needs no privilege.
    pub fn client(&self) -> &Client {
        &self.0
    }

    /// Passes on a request of the kernel's.
    pub fn call<Reply: DeserializeOwned>(&self, call: MountCall<'_>) -> io::Result<Reply> {
        self.0.connection.call(Call::Mount(call))
    }

    /// Passes on a request about an open file.
    pub fn call_on<Reply: DeserializeOwned>(
        &self,
        file: &File,
        call: impl FnOnce(Descriptor) -> Call<'static>,
    ) -> io::Result<Reply> {
        self.0.connection.call(call(file.descriptor))
    }

    /// Opens a regular file.
    pub fn open(&self, ino: Ino, purpose: Purpose) -> io::Result<File> {
        Ok(File::new(&self.0, self.call(MountCall::Open { ino, purpose })?, false))
    }

    /// The ticket of an open file.
    pub fn ticket(&self, file: &File) -> io::Result<Ticket> {
        self.call_on(file, |file| Call::Mount(MountCall::Ticket { file }))
    }

    /// Reads up to a window's worth, and lends it to `take` without a copy.
    pub fn read(&self, file: &File, offset: u64, len: usize, take: impl FnOnce(io::Result<&[u8]>)) {
        let mut turn = match self.0.connection.turn() {
            Ok(turn) => turn,
            Err(error) => return take(Err(error)),
        };
        let read =
            turn.run(Command::Read { file: file.descriptor, offset, into: Span::front(len) });
        take(read.and_then(|len| Ok(turn.window().get(..len as usize).ok_or(Errno::PROTO)?)));
    }

    /// Leaves, upon which the runtime stops.
    pub fn hang_up(&self) {
        self.0.connection.link.lose();
    }
}

impl Notices {
    /// Reports the last batch as passed on, and waits for the next.
    pub fn next_batch(&mut self) -> io::Result<Vec<Notice>> {
        self.1.call(&self.0.connection.link, Call::Mount(MountCall::Notices))
    }
}
