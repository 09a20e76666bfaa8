//! Deciding which of the transactions found after a crash are to be recovered, and in what order.

use format::transaction::{Header, Ring};

#[cfg(feature = "planted-faults")]
thread_local! {
    /// Makes recovery on this thread go past a staged transaction that is not whole, and lose data.
    pub static SKIP_UNREADY: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// What one ring holds past its cursor.
#[derive(Clone, Debug, Default)]
pub struct Found {
    /// The index that the cursor expects.
    pub first: u64,
    /// The consecutive transactions from there that are whole.
    pub whole: Vec<Header>,
    /// The most of this ring's transactions that any header, in either ring, says were durable.
    pub durable: u64,
}

impl Found {
    fn end(&self) -> u64 {
        self.first + self.whole.len() as u64
    }
}

/// The ready prefix, as rings and positions in their `whole`; or the transaction that is damaged.
///
/// | The first transaction that is not whole | Meaning | Outcome |
/// |---|---|---|
/// | is known to have been durable | it was durable, and has been damaged | an error: skipping it would lose acknowledged writes |
/// | is staged | it was not yet written, nor any later one acknowledged | the prefix ends, in both rings |
/// | is journaled | it was not yet written | later staged ones count, for each repeats what it needs of it |
pub fn ready_prefix(found: &[Found; 2]) -> Result<Vec<(Ring, usize)>, (Ring, u64)> {
    for (ring, found) in Ring::ALL.into_iter().zip(found) {
        if found.end() < found.durable {
            return Err((ring, found.end()));
        }
    }
    let [staged, journaled] = found;
    // A journal transaction waits for the staged ones before it. One that a recovery has already
    // gone past is lost for good.
    let ready = |header: &&Header| (staged.first..=staged.end()).contains(&header.others_before());
    #[cfg(feature = "planted-faults")]
    let ready = |header: &&Header| ready(header) || SKIP_UNREADY.get();
    let mut order: Vec<_> = (staged.whole.iter().enumerate())
        .chain(journaled.whole.iter().take_while(ready).enumerate())
        .collect();
    order.sort_by_key(|(_, header)| header.seq);
    Ok(order.into_iter().map(|(position, header)| (header.ring, position)).collect())
}

/// Gives up each damaged transaction and all that builds on it, which leaves a state that existed.
pub fn cut_at_damage([staged, journaled]: &mut [Found; 2]) {
    // A staged transaction repeats only what it needs of journaled ones that were not yet durable.
    let stands = |header: &&Header| header.durable[Ring::Journal as usize] <= journaled.end();
    staged.whole.truncate(staged.whole.iter().take_while(stands).count());
    (staged.durable, journaled.durable) = (0, 0);
}

#[cfg(test)]
mod tests {
    use format::Seq;

    use super::*;

    /// `history` has a letter for each transaction: S or J, in lower case if it is not whole.
    fn recover(history: &str, durable: [u64; 2]) -> Result<String, (Ring, u64)> {
        let mut found = durable.map(|durable| Found { durable, ..Found::default() });
        let mut counts = [0, 0];
        for (seq, letter) in (0..).map(Seq).zip(history.chars()) {
            let ring = Ring::ALL[usize::from(letter.eq_ignore_ascii_case(&'j'))];
            let (index, found) = (counts[ring as usize], &mut found[ring as usize]);
            counts[ring as usize] += 1;
            if letter.is_uppercase() && found.end() == index {
                let (durable, records_len, blocks) = ([0, 0], 0, 1);
                found.whole.push(Header {
                    id: 1,
                    epoch: 1,
                    ring,
                    seq,
                    index,
                    durable,
                    published: 0,
                    records_len,
                    blocks,
                });
            }
        }
        Ok(ready_prefix(&found)?.into_iter().map(|(ring, _)| ['S', 'J'][ring as usize]).collect())
    }

    #[test]
    fn each_case_of_the_table() {
        let cases = [
            ("SJSSJ", [0, 0], Ok("SJSSJ")),
            ("SsS", [1, 0], Ok("S")),
            ("SsJS", [1, 0], Ok("S")),
            ("SJsS", [1, 1], Ok("SJ")),
            ("SjSS", [2, 0], Ok("SSS")),
            ("SsS", [2, 0], Err((Ring::Staging, 1))),
            ("JjS", [0, 2], Err((Ring::Journal, 1))),
        ];
        for (history, durable, expected) in cases {
            assert_eq!(recover(history, durable), expected.map(String::from), "{history}");
        }
    }
}
