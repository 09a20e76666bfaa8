//! The failure detector, which decides when to propose a new epoch, and whom to keep in it.

use std::time::Duration;

/// A node that has not answered for this long is taken for dead.
pub const DEAD: Duration = Duration::from_millis(1500);
/// A node that has not answered for this long is left out too, if the chain changes anyway.
const DOUBTFUL: Duration = Duration::from_millis(1000);
/// A node that would leave out more nodes waits this much longer for each. So when the network
/// splits, the larger side goes on.
const EACH_MORE: Duration = Duration::from_millis(1000);
/// Among equals, the one nearer to the head goes first.
const EACH_PLACE: Duration = Duration::from_millis(100);
/// A joining node holds up all the others, so it gets only this long to finish.
pub const JOINING: Duration = Duration::from_secs(10);

/// What a node knows of one in its chain, or of itself.
#[derive(Clone, Copy, Default)]
pub struct Health {
    pub silence: Duration,
    pub has_left: bool,
    /// It has yet to finish catching up.
    pub is_joining: bool,
}

/// Who stays, if the node at `place` should propose now. The epoch has lasted for `age`, and a link
/// went down `broken` ago.
pub fn survivors(
    chain: &[Health],
    place: usize,
    age: Duration,
    broken: Option<Duration>,
) -> Option<Vec<bool>> {
    let is_silent = |it: &&Health| it.silence > DOUBTFUL && !it.has_left;
    let more = chain.iter().filter(is_silent).count().saturating_sub(1);
    let times = |count| u32::try_from(count).expect("a chain is short");
    let limit = DEAD + EACH_MORE * times(more) + EACH_PLACE * times(place);
    let due = match chain.iter().filter(is_silent).map(|it| it.silence).max() {
        Some(longest) => longest > limit,
        None => {
            chain.iter().any(|it| it.has_left || (it.is_joining && age > JOINING))
                || broken.is_some_and(|ago| chain.iter().all(|it| it.silence < ago))
        }
    };
    let stays = |it: &Health| !(is_silent(&it) || it.has_left || it.is_joining);
    (due && !chain[place].is_joining).then(|| chain.iter().map(stays).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    const YOUNG: Duration = Duration::ZERO;

    fn silent(millis: [u64; 3]) -> [Health; 3] {
        millis.map(|millis| Health { silence: Duration::from_millis(millis), ..Health::default() })
    }

    #[test]
    fn the_larger_side_of_a_split_goes_first_wherever_the_head_is() {
        assert_eq!(survivors(&silent([0, 100, 1400]), 0, YOUNG, None), None);
        assert_eq!(
            survivors(&silent([1800, 100, 0]), 2, YOUNG, None),
            Some(vec![false, true, true])
        );
        assert_eq!(survivors(&silent([0, 2400, 2200]), 0, YOUNG, None), None);
        assert_eq!(
            survivors(&silent([0, 2600, 2400]), 0, YOUNG, None),
            Some(vec![true, false, false])
        );
    }

    #[test]
    fn a_broken_link_costs_an_epoch_and_no_node_once_it_is_back() {
        let broken = Some(Duration::from_millis(300));
        assert_eq!(survivors(&silent([0, 100, 400]), 0, YOUNG, broken), None);
        assert_eq!(survivors(&silent([0, 100, 100]), 0, YOUNG, broken), Some(vec![true; 3]));
    }

    #[test]
    fn a_node_that_is_not_whole_neither_proposes_nor_stays() {
        let mut chain = silent([3000, 3000, 0]);
        chain[2].is_joining = true;
        assert_eq!(survivors(&chain, 2, YOUNG, None), None);
        (chain[0], chain[1]) = Default::default();
        assert_eq!(survivors(&chain, 0, YOUNG, None), None);
        assert_eq!(survivors(&chain, 0, 2 * JOINING, None), Some(vec![true, true, false]));
        chain[1].has_left = true;
        assert_eq!(survivors(&chain, 0, YOUNG, None), Some(vec![true, false, false]));
    }
}
