//! The lines of one screen, from two readings of the status. They fit 80 columns.

use std::time::Duration;

use indicatif::{FormattedDuration, HumanBytes as Bytes, HumanCount};
use protocol::cluster::status::Stage;
use protocol::status::Connection;

use crate::cli::output::printable;
use crate::status::Status;

const BAR: usize = 20;

struct Interval<'a> {
    before: &'a Status,
    now: &'a Status,
}

impl Interval<'_> {
    fn gain(&self, counter: impl Fn(&Status) -> u64) -> u64 {
        counter(self.now).saturating_sub(counter(self.before))
    }

    fn per_second(&self, gain: u64) -> u64 {
        (gain as f64 * 1e9 / self.gain(|it| it.uptime_ns).max(1) as f64).round() as u64
    }

    fn count(&self, counter: impl Fn(&Status) -> u64) -> HumanCount {
        HumanCount(self.per_second(self.gain(counter)))
    }

    fn bytes(&self, counter: impl Fn(&Status) -> u64) -> String {
        format!("{}/s", Bytes(self.per_second(self.gain(counter))))
    }

    /// The share of the interval that a counter of nanoseconds has gained.
    fn share(&self, nanos: impl Fn(&Status) -> u64) -> String {
        format!("{}%", self.per_second(self.gain(nanos)) / 10_000_000)
    }
}

pub fn lines(before: &Status, now: &Status) -> Vec<String> {
    let interval = Interval { before, now };
    let parts = [heading(now), requests(&interval), fill(now), work(&interval), clients(&interval)];
    parts.join(&String::new()).into_iter().map(printable).collect()
}

fn heading(now: &Status) -> Vec<String> {
    let notes = [(now.volatile, " (volatile)"), (now.read_only, " (read-only)")];
    let notes: String = notes.iter().filter(|(holds, _)| *holds).map(|(_, note)| *note).collect();
    let uptime = FormattedDuration(Duration::from_nanos(now.uptime_ns));
    let first =
        format!("{}{notes}: {} host, {} mode, up {uptime}", now.device, now.host, now.mode.name());
    let failure = now.storage.failure.iter().map(|cause| format!("FAILED: {cause}"));
    let cluster = now.cluster.iter().map(|it| {
        let (state, copies, lag) = (
            it.reason.as_deref().unwrap_or(if it.state == Stage::Joining {
                "joining"
            } else {
                "serving"
            }),
            it.chain.len(),
            Bytes(it.lag_bytes),
        );
        format!("{} in {}: {copies} copies, {lag} of lag; {state}", it.node, it.name)
    });
    [first].into_iter().chain(cluster).chain(failure).collect()
}

fn requests(interval: &Interval<'_>) -> Vec<String> {
    let row = |name: &str, rate: String, times: [String; 5]| {
        format!("{name:<11}{rate:>12}{}", times.map(|time| format!("{time:>11}")).concat())
    };
    let mut rows = vec![row(
        "requests",
        "a second".into(),
        ["p50", "p90", "p99", "p99.9", "max"].map(String::from),
    )];
    for ((name, now), (_, before)) in
        interval.now.latency.named().into_iter().zip(interval.before.latency.named())
    {
        let it = now.since(before);
        let time = |nanos| {
            if it.count == 0 { "-".into() } else { format!("{:.1?}", Duration::from_nanos(nanos)) }
        };
        let times = [it.p50_ns, it.p90_ns, it.p99_ns, it.p99_9_ns, it.max_ns].map(time);
        rows.push(row(name, HumanCount(interval.per_second(it.count)).to_string(), times));
    }
    let queued = interval.count(|it| it.storage.sharing.queued_writes).to_string();
    rows.push(format!("{:<11}{queued:>12}    writes that nobody waited for", "queued"));
    rows
}

fn fill(Status { storage, .. }: &Status) -> Vec<String> {
    let row = |(name, used, total): (&str, u64, u64)| {
        let share = (used as f64 / total.max(1) as f64).min(1.0);
        let bar = "#".repeat((share * BAR as f64).round() as usize);
        format!(
            "{name:<11}[{bar:.<BAR$}] {:>3.0}%  {} of {}",
            share * 100.0,
            Bytes(used),
            Bytes(total)
        )
    };
    let space = &storage.space;
    let taken = |name, free, total: u64| (name, total.saturating_sub(free), total);
    let gauges = [
        ("staging", storage.staging.used_bytes, storage.staging.total_bytes),
        ("journal", storage.journal.used_bytes, storage.journal.total_bytes),
        taken("data", space.free_bytes, space.total_bytes),
        taken("tree", space.metadata_free_bytes, space.metadata_total_bytes),
    ];
    gauges.map(row).into()
}

fn work(interval: &Interval<'_>) -> Vec<String> {
    vec![
        format!(
            "checkpoint {} of the time; {} of {} blocks a second replayed; {} urgent",
            interval.share(|it| it.storage.checkpoint.elapsed_ns),
            interval.count(|it| it.storage.checkpoint.replayed_blocks),
            interval.count(|it| it.storage.checkpoint.raw_blocks),
            interval.gain(|it| it.storage.checkpoint.emergencies),
        ),
        format!(
            "gc         {} of the time; {} blocks a second moved out of {} segments",
            interval.share(|it| it.storage.gc.elapsed_ns),
            interval.count(|it| it.storage.gc.moved_blocks),
            interval.count(|it| it.storage.gc.segments),
        ),
        format!(
            "media      {} written, {} read, {} flushes a second",
            interval.bytes(|it| it.media.bytes_written),
            interval.bytes(|it| it.media.bytes_read),
            interval.count(|it| it.media.flushes),
        ),
        format!(
            "busy       host {}, drive {}; {} stalls; {} queries running",
            interval.share(|it| it.busy.host_ns),
            interval.share(|it| it.busy.drive_ns),
            interval.gain(|it| it.storage.stalls.count),
            interval.now.storage.queries.running,
        ),
    ]
}

fn clients(interval: &Interval<'_>) -> Vec<String> {
    let rate = |now: &Connection| {
        let before = interval.before.connections.iter().find(|before| before.id == now.id);
        interval.per_second(now.requests.saturating_sub(before.map_or(0, |it| it.requests)))
    };
    let mut busiest: Vec<_> = interval.now.connections.iter().map(|it| (rate(it), it)).collect();
    busiest.sort_by_key(|&(rate, it)| (std::cmp::Reverse(rate), it.id));
    let row = |(rate, &Connection { pid, uid, mount, .. }): (u64, &Connection)| {
        let name = std::fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
        let name = if mount { "(the mount)" } else { name.trim_end() };
        format!("{:<11}{:>12}{pid:>11}{uid:>11}  {name}", "", HumanCount(rate).to_string())
    };
    let count = format!("{} clients", interval.now.clients);
    let heading =
        format!("{count:<12}{:>11}{:>11}{:>11}  program", "requests/s", "process", "user");
    [heading].into_iter().chain(busiest.into_iter().map(row)).collect()
}
