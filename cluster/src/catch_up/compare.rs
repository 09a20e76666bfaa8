//! Finding the rows in which two copies of a list differ. A page that is the same costs one digest,
//! and in one that is not, only the buckets that differ are fetched.

use std::collections::BTreeMap;

use protocol::cluster::catch_up::{Answer, Ask, Keys, List, MAX_COMPARED, Row};
use runtime::Errno;

use super::{Session, rows};

const BUCKET: usize = 32;
const PAGE: usize = BUCKET * MAX_COMPARED;

pub struct Difference {
    pub key: Vec<u8>,
    /// Whether this node has the key.
    pub is_here: bool,
    /// The donor's value.
    pub theirs: Option<Vec<u8>>,
}

/// Gives `mend` the differences, in batches and in order. It may change the rows of those.
pub async fn differences(
    session: &Session<'_>,
    list: List,
    mut mend: impl AsyncFnMut(Vec<Difference>) -> Result<(), Errno>,
) -> Result<(), Errno> {
    let mut after = Vec::new();
    loop {
        let rest = Keys { after, last: None };
        let (mut ours, more) = rows::read(&session.node.replica, list, &rest, PAGE).await?;
        let more = more || ours.len() > PAGE;
        ours.truncate(PAGE);
        let page = Keys { last: ours.last().filter(|_| more).map(|row| row.0.clone()), ..rest };

        let mut parts = vec![(page.clone(), &ours[..])];
        if ours.len() > BUCKET {
            parts = differing(session, list, parts).await?;
            parts = differing(session, list, parts.into_iter().flat_map(buckets).collect()).await?;
        }
        for (mut keys, mut ours) in parts {
            loop {
                let fetch = Ask::Fetch { list, keys: keys.clone() };
                let (Answer::Rows { rows: theirs, more }, _) = session.ask(fetch).await? else {
                    return Err(Errno::PROTO);
                };
                let reached = theirs.last().filter(|_| more).map(|row| row.0.clone());
                let covered =
                    ours.partition_point(|row| reached.as_ref().is_none_or(|last| row.0 <= *last));
                mend(diff(&ours[..covered], theirs)).await?;
                let Some(reached) = reached else { break };
                (keys.after, ours) = (reached, &ours[covered..]);
            }
        }
        let Some(last) = page.last else { return Ok(()) };
        after = last;
    }
}

type Part<'a> = (Keys, &'a [Row]);

/// Cuts a range into neighbours that cover it.
fn buckets((keys, rows): Part<'_>) -> Vec<Part<'_>> {
    let mut after = keys.after;
    let bucket = |rows| {
        let last = <[Row]>::last(rows).map(|row| row.0.clone());
        (
            Keys { after: std::mem::replace(&mut after, last.clone().unwrap_or_default()), last },
            rows,
        )
    };
    let mut buckets: Vec<Part<'_>> = rows.chunks(BUCKET).map(bucket).collect();
    buckets.last_mut().into_iter().for_each(|last| last.0.last.clone_from(&keys.last));
    buckets
}

async fn differing<'a>(
    session: &Session<'_>,
    list: List,
    parts: Vec<Part<'a>>,
) -> Result<Vec<Part<'a>>, Errno> {
    if parts.is_empty() {
        return Ok(parts);
    }
    let ranges =
        parts.iter().map(|(keys, rows)| (keys.clone(), rows::digest_of_rows(rows))).collect();
    match session.ask(Ask::Compare { list, ranges }).await?.0 {
        Answer::Differ(differ) if differ.len() == parts.len() => {
            Ok(parts.into_iter().zip(differ).filter(|it| it.1).map(|it| it.0).collect())
        }
        _ => Err(Errno::PROTO),
    }
}

fn diff(ours: &[Row], theirs: Vec<Row>) -> Vec<Difference> {
    let mut both: BTreeMap<Vec<u8>, _> =
        theirs.into_iter().map(|(key, value)| (key, (None, Some(value)))).collect();
    ours.iter().for_each(|(key, value)| both.entry(key.clone()).or_default().0 = Some(value));
    let differ = both.into_iter().filter(|(_, (ours, theirs))| *ours != theirs.as_ref());
    differ
        .map(|(key, (ours, theirs))| Difference { key, is_here: ours.is_some(), theirs })
        .collect()
}
