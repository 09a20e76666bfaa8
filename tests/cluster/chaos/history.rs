//! What clients did and saw, and the checks on it. An operation is *acknowledged* once the `fsync`
//! after it has succeeded. Any other may have taken effect, and may be lost again in a crash.

use std::collections::{BTreeMap, BTreeSet};

/// When a call began and when it returned, in nanoseconds. One that failed may take effect at any time.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub began: u64,
    pub ended: u64,
}

/// A change that wrote or appended a value which no other did.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub value: u64,
    pub span: Span,
    pub acknowledged: bool,
}

/// A file that holds one value, at first 0.
#[derive(Default)]
pub struct Register {
    pub writes: Vec<Write>,
    pub reads: Vec<(u64, Span)>,
}

impl Register {
    /// Checks that the acknowledged writes and the reads of them are linearizable, by Gibbons and
    /// Korach's zones: a value must be the current one from the first return of an operation on it to
    /// the last call of one. Reads of other writes must at least not be stale.
    pub fn check(&self) -> Result<(), String> {
        let initial = Write { value: 0, span: Span { began: 0, ended: 0 }, acknowledged: true };
        let mut zones: BTreeMap<u64, (Write, Span)> =
            self.writes.iter().chain([&initial]).map(|&it| (it.value, (it, it.span))).collect();
        for &(value, read) in &self.reads {
            match zones.get_mut(&value) {
                Some((write, zone)) if write.span.began <= read.ended => {
                    *zone = Span {
                        began: zone.began.max(read.began),
                        ended: zone.ended.min(read.ended),
                    }
                }
                _ => return Err(format!("{value} was read at {read:?}, before anybody wrote it")),
            }
        }
        let mut sure: Vec<&(Write, Span)> = zones.values().filter(|it| it.0.acknowledged).collect();
        sure.sort_by_key(|(_, zone)| zone.ended);
        for (write, zone) in zones.values().filter(|(_, zone)| zone.ended < zone.began) {
            let earlier = &sure[..sure.partition_point(|(_, other)| other.ended < zone.began)];
            // An older value comes back if a write that was not acknowledged is lost.
            let between = |(other, its_zone): &&&(Write, Span)| {
                other.value != write.value
                    && zone.ended
                        < if write.acknowledged { its_zone.began } else { other.span.began }
            };
            if let Some(other) = earlier.iter().rev().find(between) {
                return Err(format!(
                    "{} was current at {} and at {}, and in between {other:?}",
                    write.value, zone.ended, zone.began
                ));
            }
        }
        Ok(())
    }
}

/// Checks the values that a log ends up with against the appends to it, each with the place at which
/// it was told that it had landed.
pub fn check_log(appends: &[(Write, Option<usize>)], log: &[u64]) -> Result<(), String> {
    let mut unseen: BTreeMap<u64, Write> = appends.iter().map(|it| (it.0.value, it.0)).collect();
    let mut latest_call = 0;
    for value in log {
        let append =
            unseen.remove(value).ok_or(format!("{value} was never appended, or stands twice"))?;
        if append.span.ended < latest_call {
            return Err(format!("{value} stands after an append that began when it had returned"));
        }
        latest_call = latest_call.max(append.span.began);
    }
    let is_lost = |(append, place): &&(Write, Option<usize>)| {
        append.acknowledged && place.and_then(|it| log.get(it)) != Some(&append.value)
    };
    appends.iter().find(is_lost).map_or(Ok(()), |lost| Err(format!("lost or moved: {lost:?}")))
}

/// Checks a count that clients raise by one, with no two at once: no acknowledged step was made
/// twice, and `last` includes them all.
pub fn check_count(steps: &[u64], last: u64) -> Result<(), String> {
    let mut seen = BTreeSet::new();
    match steps.iter().find(|&&step| step > last || !seen.insert(step)) {
        Some(step) => Err(format!("step {step} was made twice, or lost: the count ends at {last}")),
        None => Ok(()),
    }
}

testkit::tests![the_checks_find_planted_faults];

fn the_checks_find_planted_faults() {
    let span = |began, ended| Span { began, ended };
    let write =
        |value, began, ended, acknowledged| Write { value, span: span(began, ended), acknowledged };
    let writes = [
        write(1, 10, 20, true),
        write(2, 30, 60, true),
        write(3, 70, 80, false),
        write(4, 90, 100, true),
    ];
    let passes = |reads: &[(u64, u64)]| {
        Register {
            writes: writes.into(),
            reads: reads.iter().map(|&(value, at)| (value, span(at, at + 1))).collect(),
        }
        .check()
        .is_ok()
    };
    assert!(passes(&[(0, 15), (1, 17), (1, 40), (2, 45), (3, 82), (2, 85), (4, 110)]));
    let (stale, flickering, early, lost, stale_and_unsure) =
        ([(1, 62)], [(2, 40), (1, 45)], [(2, 25)], [(2, 110)], [(3, 110)]);
    assert!(
        [&stale[..], &flickering, &early, &lost, &stale_and_unsure, &[(0, 25)], &[(9, 50)]]
            .iter()
            .all(|reads| !passes(reads))
    );

    let appends: Vec<_> = writes.into_iter().zip([Some(0), Some(1), None, Some(2)]).collect();
    assert_eq!(check_log(&appends, &[1, 2, 4]), Ok(()));
    for log in [&[1, 2][..], &[2, 1, 4], &[1, 2, 4, 4], &[1, 2, 4, 3], &[1, 2, 4, 9]] {
        assert!(check_log(&appends, log).is_err(), "{log:?}");
    }
    assert!(
        check_count(&[1, 3], 4).is_ok()
            && check_count(&[1, 1], 4).is_err()
            && check_count(&[1, 3], 2).is_err()
    );
}
