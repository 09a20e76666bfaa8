//! How a run went over time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const MOST_WINDOWS: usize = 128;

/// Windows of equal length, which doubles whenever there would be too many.
#[derive(Clone, Serialize, Deserialize)]
pub struct Timeline {
    /// The binary logarithm of a window's nanoseconds.
    shift: u32,
    windows: Vec<Window>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Window {
    ops: u64,
    longest_ns: u64,
}

/// The operations that ended in one window.
#[derive(Serialize)]
pub struct Moment {
    /// The window's middle, from the start of the first timed run.
    pub at_ns: u64,
    pub ops_per_s: u64,
    pub max_ns: u64,
}

impl Timeline {
    pub fn new() -> Timeline {
        Timeline { shift: 20, windows: Vec::with_capacity(MOST_WINDOWS) }
    }

    pub fn record(&mut self, at: Duration, latency: Duration) {
        self.add_at(at.as_nanos() as u64, Window { ops: 1, longest_ns: latency.as_nanos() as u64 });
    }

    /// Adds a run that began at `start`.
    pub fn add(&mut self, other: &Timeline, start: Duration) {
        while self.shift < other.shift {
            self.coarsen();
        }
        // In parts, since its windows need not begin where these do.
        const PARTS: u64 = 16;
        for (index, window) in (0..).zip(&other.windows) {
            for part in 0..PARTS {
                let ops = window.ops * (part + 1) / PARTS - window.ops * part / PARTS;
                let longest_ns = if ops > 0 { window.longest_ns } else { 0 };
                let at = ((index * PARTS + part) << other.shift) / PARTS;
                self.add_at(start.as_nanos() as u64 + at, Window { ops, longest_ns });
            }
        }
    }

    /// Leaves out the window that the end of the run cuts short.
    pub fn moments(&self, elapsed: Duration) -> Vec<Moment> {
        let (width, whole) = (1 << self.shift, elapsed.as_nanos() >> self.shift);
        let moment = |(index, window): (u64, &Window)| Moment {
            at_ns: index * width + width / 2,
            ops_per_s: (window.ops as f64 * 1e9 / width as f64) as u64,
            max_ns: window.longest_ns,
        };
        (0..).zip(&self.windows).take(whole as usize).map(moment).collect()
    }

    fn add_at(&mut self, nanos: u64, window: Window) {
        while nanos >> self.shift >= MOST_WINDOWS as u64 {
            self.coarsen();
        }
        let index = (nanos >> self.shift) as usize;
        if index >= self.windows.len() {
            self.windows.resize(index + 1, Window::default());
        }
        self.windows[index] = self.windows[index].and(window);
    }

    fn coarsen(&mut self) {
        let len = self.windows.len().div_ceil(2);
        for index in 0..len {
            let second = self.windows.get(2 * index + 1).copied().unwrap_or_default();
            self.windows[index] = self.windows[2 * index].and(second);
        }
        self.windows.truncate(len);
        self.shift += 1;
    }
}

impl Window {
    fn and(self, other: Window) -> Window {
        Window { ops: self.ops + other.ops, longest_ns: self.longest_ns.max(other.longest_ns) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_keeps_its_place_and_a_steady_rate_stays_level() {
        let (mut all, length) = (Timeline::new(), Duration::from_secs(1));
        for run in 0..3 {
            let mut timeline = Timeline::new();
            for step in 0..100_000 {
                let latency = if (run, step) == (1, 50_000) { 9999 } else { 1 };
                timeline.record(Duration::from_micros(10 * step), Duration::from_nanos(latency));
            }
            all.add(&timeline, length * run);
        }
        let moments = all.moments(3 * length);
        assert!((MOST_WINDOWS / 2..=MOST_WINDOWS).contains(&moments.len()));
        assert!(moments.iter().all(|moment| moment.ops_per_s.abs_diff(100_000) < 15_000));
        let stalls: Vec<_> = moments.iter().filter(|moment| moment.max_ns == 9999).collect();
        assert!(!stalls.is_empty());
        assert!(stalls.iter().all(|stall| stall.at_ns.abs_diff(1_500_000_000) < 40_000_000));
    }
}
