//! The few messages that cross the Unix socket.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Changes with any layout of the protocol. Both sides must have the same.
pub const VERSION: u16 = 5;

const MAGIC: [u8; 8] = *b"csdfs-fq";

/// The magic and the version keep their places in every version.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Wire {
    magic: [u8; 8],
    version: U16,
    kind: U16,
    value: U32,
}

/// A message. All but `Mapped` and `Operate` come from the runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its field")]
pub enum Message {
    /// Carries the region's memfd and the eventfd, and says what backs the region.
    Offer { hugepages: bool },
    /// The client has mapped the region, which may now be sealed.
    Mapped,
    /// The region is sealed, and its queues will be served. Carries the liveness page and, with
    /// persistent logs, the file that takes the place of the region's log.
    Ready,
    /// Refusal: the runtime already has its `limit` of clients.
    TooManyClients { limit: u32 },
    /// Refusal: this user already has the `limit` of clients.
    TooManyForUser { limit: u32 },
    /// Refusal: another region and log would take this user past `limit_mib` MiB.
    TooMuchMemory { limit_mib: u32 },
    /// Refusal: the runtime's memory budget has no room for another client.
    OutOfMemory,
    /// Refusal: setting the client up failed with `errno`.
    Failed { errno: u32 },
    /// The runtime is stopping, and takes no more commands.
    Stopping,
    /// The runtime has let go of its device. `errno` is 0 if the stop was clean.
    Stopped { errno: u32 },
    /// Answers a refusal at a limit, and asks for one of the places kept for the operator.
    Operate,
}

/// Why some bytes are not a [`Message`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMessage {
    /// They belong to some other protocol.
    #[error("the other end does not speak the csdfs protocol")]
    Foreign,
    /// They belong to another version of this one.
    #[error(
        "the other end speaks version {0} of the csdfs protocol and this end version {VERSION}; \
         use the same release for both"
    )]
    Version(u16),
}

impl Message {
    /// The length of every message.
    pub const BYTES: usize = 16;

    /// The bytes to send.
    pub fn encode(self) -> [u8; Message::BYTES] {
        let (kind, value): (u16, u32) = match self {
            Message::Offer { hugepages } => (1, hugepages.into()),
            Message::Mapped => (2, 0),
            Message::Ready => (3, 0),
            Message::TooManyClients { limit } => (4, limit),
            Message::Failed { errno } => (5, errno),
            Message::Stopping => (6, 0),
            Message::Stopped { errno } => (7, errno),
            Message::TooManyForUser { limit } => (8, limit),
            Message::TooMuchMemory { limit_mib } => (9, limit_mib),
            Message::Operate => (10, 0),
            Message::OutOfMemory => (11, 0),
        };
        let (version, kind, value) = (VERSION.into(), kind.into(), value.into());
        zerocopy::transmute!(Wire { magic: MAGIC, version, kind, value })
    }

    /// Parses the bytes received.
    pub fn decode(bytes: &[u8]) -> Result<Message, BadMessage> {
        let wire = Wire::read_from_bytes(bytes).ok().filter(|wire| wire.magic == MAGIC);
        let wire = wire.ok_or(BadMessage::Foreign)?;
        if wire.version != VERSION {
            return Err(BadMessage::Version(wire.version.get()));
        }
        Ok(match (wire.kind.get(), wire.value.get()) {
            (1, value @ (0 | 1)) => Message::Offer { hugepages: value == 1 },
            (2, 0) => Message::Mapped,
            (3, 0) => Message::Ready,
            (4, limit) => Message::TooManyClients { limit },
            (5, errno) => Message::Failed { errno },
            (6, 0) => Message::Stopping,
            (7, errno) => Message::Stopped { errno },
            (8, limit) => Message::TooManyForUser { limit },
            (9, limit_mib) => Message::TooMuchMemory { limit_mib },
            (10, 0) => Message::Operate,
            (11, 0) => Message::OutOfMemory,
            _ => return Err(BadMessage::Foreign),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_changed_byte_never_decodes_as_the_same_message(
            kind in 1..12u8, at in 0..Message::BYTES, flip in 1..=255u8,
        ) {
            let mut bytes = Message::Ready.encode();
            bytes[10] = kind;
            prop_assert_eq!(Message::decode(&bytes).map(Message::encode), Ok(bytes));
            bytes[at] ^= flip;
            match Message::decode(&bytes) {
                Ok(other) => prop_assert_eq!(other.encode(), bytes),
                Err(BadMessage::Version(_)) => prop_assert!(at == 8 || at == 9),
                Err(BadMessage::Foreign) => prop_assert!(at != 8 && at != 9),
            }
        }
    }

    #[test]
    fn the_layout_is_fixed() {
        let message = Message::TooManyClients { limit: 256 };
        assert_eq!(&message.encode(), b"csdfs-fq\x05\0\x04\0\0\x01\0\0");
    }
}
