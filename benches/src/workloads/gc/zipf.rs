//! Choosing among items with a skew.

/// Picks the item of rank `r` with a weight of `r` to the power of minus the skew. As in fio, the
/// ranks are scattered, so that neighbours are not alike.
pub struct Zipf {
    /// By rank: the weights so far, and the item.
    ranks: Vec<(f64, usize)>,
    random: fastrand::Rng,
}

impl Zipf {
    /// There must be at least one item. A skew of 0 is uniform.
    pub fn new(items: usize, skew: f64, seed: u64) -> Zipf {
        let (mut random, mut order) = (fastrand::Rng::with_seed(seed), Vec::from_iter(0..items));
        random.shuffle(&mut order);
        let sums = (1..=items).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-skew);
            Some(*sum)
        });
        Zipf { ranks: sums.zip(order).collect(), random }
    }

    pub fn pick(&mut self) -> usize {
        let point = self.random.f64() * self.ranks[self.ranks.len() - 1].0;
        self.ranks[self.ranks.partition_point(|&(sum, _)| sum < point)].1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frequencies_follow_the_ranks() {
        for (skew, expected) in [(0.0, [44, 44, 44]), (1.0, [24, 36, 72])] {
            let (mut zipf, mut counts) = (Zipf::new(3, skew, 1), [0u32; 3]);
            (0..132_000).for_each(|_| counts[zipf.pick()] += 1);
            counts.sort_unstable();
            assert_eq!(counts.map(|count| (count + 500) / 1000), expected);
        }
    }
}
