//! One client's queries.
#![warn(clippy::cast_possible_truncation, clippy::cast_sign_loss, clippy::cast_possible_wrap)]

use std::cell::RefCell;

use protocol::queue::query::{Call, REPLY_BYTES, Reply};
use rustix::io::Errno;
use slab::Slab;
use tracing::warn;

use crate::ops::permission::Credentials;
use crate::tasks::query::Query;
use crate::tasks::vfs::FileSystem;

/// A slot is `None` while a command has its query.
#[derive(Default)]
pub struct Queries(RefCell<Slab<Option<Query>>>);

impl Queries {
    fn take(&self, number: u32) -> Result<(usize, Query), Errno> {
        let mut slots = self.0.borrow_mut();
        let query = slots.get_mut(number as usize).ok_or(Errno::BADF)?.take().ok_or(Errno::BUSY)?;
        Ok((number as usize, query))
    }
}

/// A query that fails has ended.
pub async fn answer(
    queries: &Queries,
    fs: &FileSystem,
    who: &Credentials,
    call: Call<'_>,
) -> Result<Reply, Errno> {
    let (slot, mut query) = match call {
        Call::Start { path, job } => {
            let query = fs.query(who, path, job).await?;
            (queries.0.borrow_mut().insert(None), query)
        }
        Call::Next(number) | Call::Cancel(number) => queries.take(number)?,
    };
    let goes_on = !matches!(call, Call::Cancel(_));
    let findings = if goes_on { query.read(REPLY_BYTES).await } else { Ok(Vec::new()) };
    let goes_on = goes_on && findings.is_ok() && !query.has_ended();
    match goes_on {
        true => queries.0.borrow_mut()[slot] = Some(query),
        false => _ = queries.0.borrow_mut().remove(slot),
    }
    Ok(Reply {
        query: goes_on.then_some(u32::try_from(slot).expect("queries are limited")),
        findings: findings?,
    })
}
