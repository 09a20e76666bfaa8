//! What clients may take up, in all and by user.

use protocol::queue::Message;

/// Bounds that keep one user from starving the rest. They hold for root too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Clients at once. Each costs a region, perhaps a log, and up to four descriptors.
    pub clients: usize,
    /// Clients of one user.
    pub user_clients: usize,
    /// Bytes in the regions and persistent logs of one user's clients.
    pub user_memory: u64,
    /// Files and directories that one user's clients have open.
    pub user_files: usize,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { clients: 256, user_clients: 128, user_memory: 4 << 30, user_files: 1 << 18 }
    }
}

impl Limits {
    /// Whether a user who has `of_user` of the `present` clients may have another of `bytes`.
    pub(super) fn admit(&self, present: usize, of_user: usize, bytes: u64) -> Result<(), Message> {
        let word = |limit: u64| u32::try_from(limit).unwrap_or(u32::MAX);
        if of_user >= self.user_clients {
            Err(Message::TooManyForUser { limit: word(self.user_clients as u64) })
        } else if (of_user as u64 + 1) * bytes > self.user_memory {
            Err(Message::TooMuchMemory { limit_mib: word(self.user_memory >> 20) })
        } else if present >= self.clients {
            Err(Message::TooManyClients { limit: word(self.clients as u64) })
        } else {
            Ok(())
        }
    }
}
