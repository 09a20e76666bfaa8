//! The status as Prometheus metrics.
//!
//! The page is in Prometheus's text format 0.0.4, with the released names and labels.
//! prometheus-client writes OpenMetrics, which differs in two ways that matter. It leaves `_total`
//! out of a counter's `TYPE` line, and its histograms order and spell their labels differently,
//! which would rename every series of buckets. So each sample is encoded as a plain value under its
//! whole name.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use protocol::cluster::status::Stage;
use protocol::latency::{Latencies, Latency};
use protocol::status::{Ring, Storage};

use crate::status::Status;

const HISTOGRAM: &str = "request_duration_seconds";
/// The histogram's bounds are these powers of two in nanoseconds: 0.5 µs to 17 s.
const BOUNDS: std::ops::RangeInclusive<u32> = 9..=34;

/// The page for a status.
pub fn render(status: &Status) -> Result<String, fmt::Error> {
    let mut families = vec![info(status)];
    families.extend(figures(status));
    families.extend(histogram(&status.latency));
    families.push(percentiles(&status.latency));

    let mut registry = Registry::with_prefix("csdfs");
    registry.register_collector(Box::new(Families(families)));
    let mut page = String::new();
    text::encode_registry(&mut page, &registry)?;
    // The encoder writes a header for every name, but the histogram's header also covers its
    // series.
    let is_series_header =
        |line: &&str| line.starts_with("# ") && line.contains(&format!("{HISTOGRAM}_"));
    Ok(page.split_inclusive('\n').filter(|line| !is_series_header(line)).collect())
}

fn info(status: &Status) -> Family {
    let labels = vec![
        ("version", env!("CARGO_PKG_VERSION").into()),
        ("host", status.host.clone()),
        ("mode", status.mode.name().into()),
        ("device", status.device.clone()),
    ];
    Family::new("info", [(labels, Value::Number(1))], "What is served, and how")
}

/// One line for each metric: its name after `csdfs_`, its value and its help. A part that this
/// runtime lacks, such as a mount, has no metrics.
#[rustfmt::skip]
fn figures(status: &Status) -> impl Iterator<Item = Family> {
    let Status { storage, link, media, memory, busy, .. } = status;
    let Storage { space, checkpoint, gc, stalls, sharing, queries, read_faults, .. } = storage;
    let (mount, drive, cluster) = (status.mount.as_ref(), status.drive.as_ref(), status.cluster.as_ref());
    let rings = |name, figure: fn(&Ring) -> u64, help| {
        let sample = |label: &str, ring| (vec![("ring", label.into())], Value::Number(figure(ring)));
        Some(Family::new(name, [sample("staging", &storage.staging), sample("journal", &storage.journal)], help))
    };
    [
        seconds("uptime_seconds", status.uptime_ns, "The time since the runtime started"),
        flag("failed", storage.failure.is_some(), "1 if a write or flush has failed, so that no change is taken"),
        flag("read_only", status.read_only, "1 if the device is served read-only"),
        flag("volatile", status.volatile, "1 if the files end with the runtime"),
        number("clients", status.clients, "Connected clients, without the mount"),
        number("mount_requests_total", mount.map(|it| it.requests), "Requests that came through the kernel"),
        number("preloaded_calls_total", mount.map(|it| it.preloaded_calls), "Calls that went past the kernel"),
        number("space_size_bytes", space.total_bytes, "What file data can fill"),
        number("space_free_bytes", space.free_bytes, "What is left for file data"),
        number("metadata_size_bytes", space.metadata_total_bytes, "What metadata can fill"),
        number("metadata_free_bytes", space.metadata_free_bytes, "What is left for metadata"),
        number("metadata_cached_bytes", storage.cached_metadata_bytes, "The size of the metadata cache"),
        number("streamed_bytes_total", space.streamed_bytes, "Data written past the rings"),
        rings("ring_size_bytes", |ring| ring.total_bytes, "The size of a ring"),
        rings("ring_used_bytes", |ring| ring.used_bytes, "What awaits a checkpoint in a ring"),
        rings("ring_transactions_total", |ring| ring.transactions, "Transactions written to a ring"),
        rings("ring_written_bytes_total", |ring| ring.written_bytes, "Bytes written to a ring"),
        number("checkpoints_total", checkpoint.batches, "Checkpoints finished"),
        number("checkpoint_emergencies_total", checkpoint.emergencies, "Checkpoints forced by a full ring"),
        number("checkpoint_raw_blocks_total", checkpoint.raw_blocks, "Blocks that transactions held"),
        number("checkpoint_replayed_blocks_total", checkpoint.replayed_blocks, "Blocks that were replayed"),
        seconds("checkpoint_seconds_total", checkpoint.elapsed_ns, "Time in checkpoints"),
        number("gc_segments_total", gc.segments, "Segments emptied by garbage collection"),
        number("gc_moved_blocks_total", gc.moved_blocks, "Blocks moved by garbage collection"),
        seconds("gc_seconds_total", gc.elapsed_ns, "Time in garbage collection"),
        number("stalls_total", stalls.count, "Requests that waited for room"),
        seconds("stall_seconds_total", stalls.total_ns, "Time that requests waited for room"),
        number("paced_requests_total", stalls.paced, "Requests delayed to prevent a stall"),
        seconds("paced_seconds_total", stalls.paced_ns, "The length of those delays"),
        number("exclusive_leases", sharing.exclusive_leases, "Exclusive leases held"),
        number("shared_leases", sharing.shared_leases, "Shared leases held"),
        number("lease_revocations_total", sharing.revocations, "Leases taken from their holders"),
        number("queued_writes_total", sharing.queued_writes, "Writes that their callers did not wait for"),
        number("queries_total", queries.started, "Queries started"),
        number("queries_running", queries.running, "Queries that have not ended"),
        number("query_pinned_bytes", queries.pinned_bytes, "Space that old versions pin"),
        number("link_sent_bytes_total", link.bytes_to_drive, "Bytes from the host to the drive"),
        number("link_received_bytes_total", link.bytes_from_drive, "Bytes from the drive to the host"),
        number("link_reconnects_total", drive.map(|it| it.reconnects), "Reconnections to a drive across a link"),
        number("media_written_bytes_total", media.bytes_written, "Bytes written to the base device"),
        number("media_read_bytes_total", media.bytes_read, "Bytes read from the base device"),
        number("media_flushes_total", media.flushes, "Flushes of the base device"),
        number("read_retries_total", read_faults.retries, "Reads of the device that were made again"),
        number("reads_recovered_total", read_faults.recovered, "Read faults that a retry got past"),
        number("reads_unrecovered_total", read_faults.unrecovered, "Read faults that outlasted every retry"),
        number("memory_limit_bytes", memory.limit_bytes, "The memory budget"),
        number("memory_free_bytes", memory.free_bytes, "What is left of the budget for clients"),
        number("cluster_copies", cluster.map(|it| it.chain.len() as u64), "The nodes in the chain"),
        number("cluster_epoch", cluster.map(|it| it.epoch), "The latest epoch that this node knows of"),
        number("cluster_lag_bytes", cluster.map(|it| it.lag_bytes), "Changes that some node has yet to apply"),
        number("cluster_leases", cluster.map(|it| it.leases), "Leases that this node holds"),
        number("cluster_etcd_failing", cluster.map(|it| it.etcd_error.is_some().into()), "1 if etcd did not answer the last request"),
        number("cluster_changed_bytes_total", cluster.map(|it| it.counts.changed_bytes), "This node's own changes"),
        number("cluster_applied_bytes_total", cluster.map(|it| it.counts.applied_bytes), "Changes of other nodes applied"),
        number("cluster_lease_requests_total", cluster.map(|it| it.counts.lease_requests), "Requests to the head for leases"),
        number("cluster_sent_bytes_total", cluster.map(|it| it.counts.sent_bytes), "Bytes sent for this node's changes"),
        seconds("host_busy_seconds_total", busy.host_ns, "Time at work on the host"),
        seconds("drive_busy_seconds_total", busy.drive_ns, "Time at work in the drive"),
        number("cluster_serving", cluster.map(|it| (it.state == Stage::Serving).into()), "1 if this node serves reads and writes"),
    ].into_iter().flatten()
}

fn number(name: &str, value: impl Into<Option<u64>>, help: &'static str) -> Option<Family> {
    Some(Family::new(name, [(Vec::new(), Value::Number(value.into()?))], help))
}

fn flag(name: &str, is_set: bool, help: &'static str) -> Option<Family> {
    number(name, u64::from(is_set), help)
}

fn seconds(name: &str, nanos: u64, help: &'static str) -> Option<Family> {
    Some(Family::new(name, [(Vec::new(), Value::Nanos(nanos))], help))
}

/// The header of the histogram, and then its three series for each kind of request.
fn histogram(latencies: &Latencies) -> Vec<Family> {
    let header = Family::new(HISTOGRAM, [], "From the sending of a request to its completion");
    let mut families = vec![Family { kind: MetricType::Histogram, ..header }];
    for (op, latency) in latencies.named() {
        let op = ("op", op.to_owned());
        let bucket = |bound: Option<u64>| {
            let le = bound.map_or("+Inf".into(), |bound| to_seconds(bound).to_string());
            let within =
                latency.buckets.iter().filter(|(end, _)| bound.is_none_or(|bound| *end <= bound));
            (vec![op.clone(), ("le", le)], Value::Number(within.map(|(_, count)| count).sum()))
        };
        let series = [
            ("bucket", BOUNDS.map(|power| Some(1 << power)).chain([None]).map(bucket).collect()),
            ("sum", vec![(vec![op.clone()], Value::Nanos(latency.total_ns))]),
            ("count", vec![(vec![op], Value::Number(latency.count))]),
        ];
        families.extend(
            series.map(|(suffix, samples)| {
                Family::new(&format!("{HISTOGRAM}_{suffix}"), samples, "")
            }),
        );
    }
    families
}

fn percentiles(latencies: &Latencies) -> Family {
    let samples = |(op, it): (&'static str, &Latency)| {
        let times = [
            ("50", it.p50_ns),
            ("90", it.p90_ns),
            ("99", it.p99_ns),
            ("99.9", it.p99_9_ns),
            ("100", it.max_ns),
        ];
        times.map(|(percentile, nanos)| {
            (vec![("op", op.into()), ("percentile", percentile.into())], Value::Nanos(nanos))
        })
    };
    let measured = latencies.named().into_iter().filter(|(_, latency)| latency.count > 0);
    Family::new(
        "request_percentile_seconds",
        measured.flat_map(samples),
        "Percentiles of those times since the start",
    )
}

fn to_seconds(nanos: u64) -> f64 {
    nanos as f64 / 1e9
}

/// The labels of a sample, and its value.
type Sample = (Vec<(&'static str, String)>, Value);

#[derive(Debug)]
enum Value {
    Number(u64),
    /// A time, which is shown in seconds.
    Nanos(u64),
}

/// The samples that share a name.
#[derive(Debug)]
struct Family {
    name: String,
    kind: MetricType,
    help: &'static str,
    samples: Vec<Sample>,
}

impl Family {
    /// A counter if the name ends in `_total`, and otherwise a gauge.
    fn new(name: &str, samples: impl IntoIterator<Item = Sample>, help: &'static str) -> Family {
        let kind = if name.ends_with("_total") { MetricType::Counter } else { MetricType::Gauge };
        Family { name: name.into(), kind, help, samples: samples.into_iter().collect() }
    }
}

#[derive(Debug)]
struct Families(Vec<Family>);

impl Collector for Families {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for Family { name, kind, help, samples } in &self.0 {
            let help = format!("{help}.");
            let mut family = encoder.encode_descriptor(name, &help, None, *kind)?;
            for (labels, value) in samples {
                let mut sample = family.encode_family(labels)?;
                match *value {
                    Value::Number(number) => sample.encode_gauge(&number)?,
                    Value::Nanos(nanos) => sample.encode_gauge(&to_seconds(nanos))?,
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use protocol::cluster::status::{Cluster, Peer};

    use super::*;

    fn assert_has(page: &str, lines: &[&str]) {
        for line in lines {
            assert!(page.contains(&format!("\n{line}\n")), "{line} is not in {page}");
        }
    }

    #[test]
    fn a_cluster_has_metrics_only_if_there_is_one() {
        assert!(!render(&Status::default()).unwrap().contains("cluster"));
        let peer = Peer { name: "a".into(), address: "a:1".into(), lag_bytes: 0 };
        let cluster = Cluster {
            name: "c".into(),
            node: "a".into(),
            state: Stage::Fenced,
            reason: None,
            epoch: 1,
            chain: vec![peer; 2],
            min_copies: 2,
            lag_bytes: 7,
            leases: 0,
            compressors: 0,
            etcd_error: Some("refused".into()),
            counts: Default::default(),
        };
        let page = render(&Status { cluster: Some(cluster), ..Status::default() }).unwrap();
        for sample in ["serving 0", "copies 2", "lag_bytes 7", "etcd_failing 1"] {
            assert_has(&page, &[&format!("csdfs_cluster_{sample}")]);
        }
    }

    #[test]
    fn counters_and_the_histogram_keep_their_released_form() {
        let sync = Latency::new([(512, 2), (576, 1)], 1500);
        let status =
            Status { latency: Latencies { sync, ..Default::default() }, ..Status::default() };
        let page = render(&status).unwrap();
        let lines = [
            "# TYPE csdfs_checkpoints_total counter\ncsdfs_checkpoints_total 0",
            "# TYPE csdfs_request_duration_seconds histogram",
            r#"csdfs_request_duration_seconds_bucket{op="sync",le="0.000000512"} 2"#,
            r#"csdfs_request_duration_seconds_bucket{op="sync",le="0.000001024"} 3"#,
            r#"csdfs_request_duration_seconds_sum{op="sync"} 0.0000015"#,
            r#"csdfs_request_duration_seconds_count{op="sync"} 3"#,
        ];
        assert_has(&page, &lines);
        assert_eq!(page.matches(" csdfs_request_duration").count(), 2, "one HELP and one TYPE");
        assert!(!page.contains("# EOF"));
    }
}
