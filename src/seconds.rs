//! Lengths of time, as people type them.

use std::time::Duration;

/// A parser of a number of seconds from `least` to `most`, which may end in `s`.
pub fn between(least: f64, most: f64) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        let seconds = text.trim().trim_end_matches('s').trim_end().parse().ok();
        let seconds = seconds.filter(|seconds| (least..=most).contains(seconds));
        seconds
            .map(Duration::from_secs_f64)
            .ok_or(format!("give a number of seconds from {least} to {most}"))
    }
}
