//! A client's requests about its queries.

use serde::{Deserialize, Serialize};

use crate::queue::WINDOW_BYTES;

/// The most findings in one [`Reply`].
pub const REPLY_BYTES: usize = WINDOW_BYTES - 16;

/// Each gives a [`Reply`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call<'a> {
    /// Starts a query.
    Start {
        /// A file, or the top of a tree.
        path: &'a [u8],
        /// An encoded [`Job`](crate::query::Job).
        #[serde(with = "serde_bytes")]
        job: &'a [u8],
    },
    /// Lets the query with this number go on.
    Next(u32),
    /// Ends it.
    Cancel(u32),
}

/// What a query has found since the last reply, which may be nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    /// The query's number, unless it has ended.
    pub query: Option<u32>,
    /// The next bytes of the stream of [`Finding`](crate::query::Finding)s.
    #[serde(with = "serde_bytes")]
    pub findings: Vec<u8>,
}
