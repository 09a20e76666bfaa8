//! Choosing the section to collect.

use format::{BLOCK_BYTES, Layout};

use super::Space;
use super::sections::{Section, waste};

/// A choice is made among so many fit sections, so its cost does not grow with the device.
const COMPARED: usize = 4096;

#[derive(Clone, Copy)]
pub enum VictimPolicy {
    /// The most room at once, for when writers wait for it.
    Greedy,
    /// Room for the least copying, weighted by age: what has lain long will stay put once moved,
    /// and what is young may yet die by itself. Only this gets the garbage out of cold sections,
    /// and so leaves hot ones the room to empty.
    CostBenefit,
    /// Greedy, for room in the metadata region. It takes only sections with more dead than live,
    /// until even overwrites lack room.
    MostlyDead,
}

/// The blocks that collecting `section` frees.
pub fn gain(layout: &Layout, section: &Section) -> u64 {
    layout
        .section_blocks()
        .saturating_sub(section.unwritten + section.occupied().div_ceil(BLOCK_BYTES))
}

/// The best section that gains over `least` blocks, and whose live data fits `room`. If there are
/// very many, it is the best of some, and the next choice is among others.
pub fn choose(
    layout: &Layout,
    space: &Space,
    policy: VictimPolicy,
    least: u64,
    room: u64,
) -> Option<usize> {
    let mostly_dead =
        matches!(policy, VictimPolicy::MostlyDead) && !space.tree_room.is_critical(space.tree);
    let is_fit = |section: &Section| {
        let needed = section.occupied().div_ceil(BLOCK_BYTES) + waste(layout) + section.unwritten;
        let least = if mostly_dead { least.max(section.live / BLOCK_BYTES) } else { least };
        !section.damaged
            && section.pins == 0
            && gain(layout, section) > least.max(waste(layout))
            && (needed <= room || section.occupied() == 0)
    };
    let score = |index, section: &Section| match policy {
        VictimPolicy::Greedy | VictimPolicy::MostlyDead => u128::from(gain(layout, section)),
        VictimPolicy::CostBenefit => {
            let cost = section.occupied() / BLOCK_BYTES + 1;
            (u128::from(gain(layout, section)) << 16) * u128::from(space.age(index) + 1)
                / u128::from(cost)
        }
    };
    let sections = space.candidates().map(|index| (index, space.section(index)));
    let fit = sections.filter(|(_, section)| is_fit(section)).take(COMPARED);
    fit.map(|(index, section)| (score(index, &section), index)).max().map(|(_, index)| index)
}

#[cfg(test)]
mod tests {
    use format::space_map::{SectionUse, Usage};
    use format::{Heat, Ino, Segment, Sizes};
    use protocol::command::{Committed, TreeSize};

    use super::*;

    /// Sections that have been written to their ends, each with its live blocks.
    fn usage(layout: &Layout, live: impl IntoIterator<Item = (u32, u32)>) -> Usage {
        let end = layout.section_blocks() as u16;
        live.into_iter().map(|(at, blocks)| (at, SectionUse { grains: blocks * 64, end })).collect()
    }

    #[test]
    fn greedy_takes_the_emptiest_and_cost_benefit_prefers_the_old() {
        let layout = Layout::plan(64 << 20, Sizes::default()).unwrap();
        let old = usage(&layout, [(0, 512), (1, 300), (2, 100)]);
        let mut space = Space::new(layout, old, &[Segment(2)], true);
        let commit = |blocks, pages| Committed {
            usage: usage(&layout, [(3, blocks)]),
            tree: TreeSize { pages, height: 3 },
            next_ino: Ino(2),
            published: 0,
        };
        space.tick(100_000);
        space.take(Heat::Hot, 511);
        space.update(&commit(200, 3));

        let choose = |policy, least, room| choose(&layout, &space, policy, least, room);
        assert_eq!(choose(VictimPolicy::Greedy, 0, 1000), Some(3));
        assert_eq!(choose(VictimPolicy::CostBenefit, 0, 1000), Some(1));
        assert_eq!(choose(VictimPolicy::CostBenefit, 0, 250), Some(3));
        assert_eq!(choose(VictimPolicy::Greedy, 400, 1000), None);
        space.update(&commit(256, 3));
        assert_eq!(super::choose(&layout, &space, VictimPolicy::MostlyDead, 0, 1000), None);
        space.update(&commit(256, layout.metadata.blocks - 128));
        assert_eq!(super::choose(&layout, &space, VictimPolicy::MostlyDead, 0, 1000), Some(3));
    }

    #[test]
    fn choices_on_a_large_device_go_round_it_a_part_at_a_time() {
        let layout = Layout::plan(1 << 40, Sizes::default()).unwrap();
        let last = layout.sections() - 1;
        let live = (0..=last).map(|at| (at, if at == last { 1 } else { 3000 }));
        let space = Space::new(layout, usage(&layout, live), &[], true);
        let choices =
            std::iter::repeat_with(|| choose(&layout, &space, VictimPolicy::Greedy, 0, 9999));
        let found_at = choices.take(100).position(|choice| choice == Some(last as usize));
        assert_eq!(found_at, Some(last as usize / COMPARED));
    }
}
