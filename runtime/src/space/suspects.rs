//! The sections that may have died. A write can add one, so adding never allocates.

pub struct Suspects {
    /// By section, whether it is in `list`.
    listed: Vec<bool>,
    list: Vec<usize>,
}

impl Suspects {
    pub fn among(sections: usize) -> Self {
        Suspects { listed: vec![false; sections], list: Vec::with_capacity(sections) }
    }

    pub fn insert(&mut self, index: usize) {
        if !std::mem::replace(&mut self.listed[index], true) {
            self.list.push(index);
        }
    }

    /// Forgets them all, and returns those that are dead, in order.
    pub fn take(&mut self, is_dead: impl Fn(&usize) -> bool) -> Vec<usize> {
        self.list.iter().for_each(|&index| self.listed[index] = false);
        self.list.sort_unstable();
        self.list.drain(..).filter(is_dead).collect()
    }
}
