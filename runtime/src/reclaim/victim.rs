//! Choosing the section to collect.

use format::{BLOCK_BYTES, Layout};

use crate::space::{Section, Space};

#[derive(Clone, Copy)]
pub enum Policy {
    /// The most room at once, for when writers wait for it.
    Greedy,
    /// Room for the least copying, weighted by age: what has lain long will stay put once moved,
    /// and what is young may yet die by itself. Only this gets the garbage out of cold sections,
    /// and so leaves hot ones the room to empty.
    CostBenefit,
    /// Greedy, among the sections with more dead than live.
    MostlyDead,
}

/// The blocks that packing the pieces of one section afresh can waste: for each segment and
/// head, the ends of two extents.
fn waste(layout: &Layout) -> u64 {
    6 * u64::from(layout.section_segments)
}

/// The blocks that collecting `section` frees.
pub fn gain(layout: &Layout, section: &Section) -> u64 {
    layout
        .section_blocks()
        .saturating_sub(section.unwritten + section.occupied().div_ceil(BLOCK_BYTES))
}

/// The best section that gains over `least` blocks, and whose live data fits `room`.
pub fn choose(
    layout: &Layout,
    space: &Space,
    policy: Policy,
    least: u64,
    room: u64,
) -> Option<usize> {
    let is_fit = |section: &Section| {
        let needed = section.occupied().div_ceil(BLOCK_BYTES) + waste(layout) + section.unwritten;
        let movable = !section.free && !section.damaged && section.pins == 0;
        let least = match policy {
            Policy::MostlyDead => least.max(section.live / BLOCK_BYTES),
            Policy::Greedy | Policy::CostBenefit => least,
        };
        movable
            && gain(layout, section) > least.max(waste(layout))
            && (needed <= room || section.occupied() == 0)
    };
    let score = |section: &Section| match policy {
        Policy::Greedy | Policy::MostlyDead => u128::from(gain(layout, section)),
        Policy::CostBenefit => {
            let cost = section.occupied() / BLOCK_BYTES + 1;
            (u128::from(gain(layout, section)) << 16) * u128::from(space.age(section) + 1)
                / u128::from(cost)
        }
    };
    let fit = space.sections.iter().enumerate().filter(|(_, section)| is_fit(section));
    fit.max_by_key(|(_, section)| score(section)).map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use format::space_map::SegmentUse;
    use format::{Heat, Sizes};

    use super::*;

    #[test]
    fn greedy_takes_the_emptiest_and_cost_benefit_prefers_the_old() {
        let layout = Layout::plan(64 << 20, Sizes::default()).unwrap();
        let mut segments = vec![SegmentUse::default(); layout.segments() as usize];
        for (segment, blocks) in [(0, 512), (1, 300), (2, 100)] {
            segments[segment] = SegmentUse { grains: blocks * 64, end: 512 };
        }
        let mut space = Space::new(layout, segments, &[], true);
        space.sections[2].pins = 1;
        space.tick(100_000);
        space.take(Heat::Hot, 511);
        space.sections[3].live = 200 * BLOCK_BYTES;

        let choose = |policy, least, room| choose(&layout, &space, policy, least, room);
        assert_eq!(choose(Policy::Greedy, 0, 1000), Some(3));
        assert_eq!(choose(Policy::CostBenefit, 0, 1000), Some(1));
        assert_eq!(choose(Policy::CostBenefit, 0, 250), Some(3));
        assert_eq!(choose(Policy::Greedy, 400, 1000), None);
        space.sections[3].live = 256 * BLOCK_BYTES;
        assert_eq!(super::choose(&layout, &space, Policy::MostlyDead, 0, 1000), None);
    }
}
