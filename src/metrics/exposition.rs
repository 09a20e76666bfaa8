//! The status in Prometheus's text format.

use protocol::latency::Latencies;
use serde::Deserialize;
use serde_json::Value;

/// The name after `csdfs_`, the key in the status, and the help. A name that ends in `_total` is a
/// counter, a key that ends in `_ns` becomes seconds, and `RING` stands for each ring.
#[rustfmt::skip]
const METRICS: &[[&str; 3]] = &[
    ["uptime_seconds", "/uptime_ns", "The time since the runtime started"],
    ["failed", "/failure", "1 if a write or flush has failed, so that no change is taken"],
    ["read_only", "/read_only", "1 if the device is served read-only"],
    ["volatile", "/volatile", "1 if the files end with the runtime"],
    ["clients", "/clients", "Connected clients, without the mount"],
    ["mount_requests_total", "/mount/requests", "Requests that came through the kernel"],
    ["preloaded_calls_total", "/mount/preloaded_calls", "Calls that went past the kernel"],
    ["space_size_bytes", "/space/total_bytes", "What file data can fill"],
    ["space_free_bytes", "/space/free_bytes", "What is left for file data"],
    ["metadata_size_bytes", "/space/metadata_total_bytes", "What metadata can fill"],
    ["metadata_free_bytes", "/space/metadata_free_bytes", "What is left for metadata"],
    ["metadata_cached_bytes", "/cached_metadata_bytes", "The size of the metadata cache"],
    ["streamed_bytes_total", "/space/streamed_bytes", "Data written past the rings"],
    ["ring_size_bytes", "/RING/total_bytes", "The size of a ring"],
    ["ring_used_bytes", "/RING/used_bytes", "What awaits a checkpoint in a ring"],
    ["ring_transactions_total", "/RING/transactions", "Transactions written to a ring"],
    ["ring_written_bytes_total", "/RING/written_bytes", "Bytes written to a ring"],
    ["checkpoints_total", "/checkpoint/batches", "Checkpoints finished"],
    ["checkpoint_emergencies_total", "/checkpoint/emergencies", "Checkpoints forced by a full ring"],
    ["checkpoint_raw_blocks_total", "/checkpoint/raw_blocks", "Blocks that transactions held"],
    ["checkpoint_replayed_blocks_total", "/checkpoint/replayed_blocks", "Blocks that were replayed"],
    ["checkpoint_seconds_total", "/checkpoint/elapsed_ns", "Time in checkpoints"],
    ["gc_segments_total", "/gc/segments", "Segments emptied by garbage collection"],
    ["gc_moved_blocks_total", "/gc/moved_blocks", "Blocks moved by garbage collection"],
    ["gc_seconds_total", "/gc/elapsed_ns", "Time in garbage collection"],
    ["stalls_total", "/stalls/count", "Requests that waited for room"],
    ["stall_seconds_total", "/stalls/total_ns", "Time that requests waited for room"],
    ["paced_requests_total", "/stalls/paced", "Requests delayed to prevent a stall"],
    ["paced_seconds_total", "/stalls/paced_ns", "The length of those delays"],
    ["exclusive_leases", "/sharing/exclusive_leases", "Exclusive leases held"],
    ["shared_leases", "/sharing/shared_leases", "Shared leases held"],
    ["lease_revocations_total", "/sharing/revocations", "Leases taken from their holders"],
    ["queued_writes_total", "/sharing/queued_writes", "Writes that their callers did not wait for"],
    ["queries_total", "/queries/started", "Queries started"],
    ["queries_running", "/queries/running", "Queries that have not ended"],
    ["query_pinned_bytes", "/queries/pinned_bytes", "Space that old versions pin"],
    ["link_sent_bytes_total", "/link/bytes_to_drive", "Bytes from the host to the drive"],
    ["link_received_bytes_total", "/link/bytes_from_drive", "Bytes from the drive to the host"],
    ["link_reconnects_total", "/drive/reconnects", "Reconnections to a drive across a link"],
    ["media_written_bytes_total", "/media/bytes_written", "Bytes written to the base device"],
    ["media_read_bytes_total", "/media/bytes_read", "Bytes read from the base device"],
    ["media_flushes_total", "/media/flushes", "Flushes of the base device"],
    ["read_retries_total", "/read_faults/retries", "Reads of the device that were made again"],
    ["reads_recovered_total", "/read_faults/recovered", "Read faults that a retry got past"],
    ["reads_unrecovered_total", "/read_faults/unrecovered", "Read faults that outlasted every retry"],
    ["memory_limit_bytes", "/memory/limit_bytes", "The memory budget"],
    ["memory_free_bytes", "/memory/free_bytes", "What is left of the budget for clients"],
    ["cluster_copies", "/cluster/chain", "The nodes in the chain"],
    ["cluster_epoch", "/cluster/epoch", "The latest epoch that this node knows of"],
    ["cluster_lag_bytes", "/cluster/lag_bytes", "Changes that some node has yet to apply"],
    ["cluster_leases", "/cluster/leases", "Leases that this node holds"],
    ["cluster_etcd_failing", "/cluster/etcd_error", "1 if etcd did not answer the last request"],
    ["cluster_changed_bytes_total", "/cluster/changed_bytes", "This node's own changes"],
    ["cluster_applied_bytes_total", "/cluster/applied_bytes", "Changes of other nodes applied"],
    ["cluster_lease_requests_total", "/cluster/lease_requests", "Requests to the head for leases"],
    ["cluster_sent_bytes_total", "/cluster/sent_bytes", "Bytes sent for this node's changes"],
    ["host_busy_seconds_total", "/busy/host_ns", "Time at work on the host"],
    ["drive_busy_seconds_total", "/busy/drive_ns", "Time at work in the drive"],
];

/// The histogram's bounds are these powers of two in nanoseconds: 0.5 µs to 17 s.
const BOUNDS: std::ops::RangeInclusive<u32> = 9..=34;

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP csdfs_{name} {help}.\n# TYPE csdfs_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: f64) {
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let pairs: Vec<_> =
            labels.iter().map(|(key, text)| format!("{key}=\"{}\"", escape(text))).collect();
        let labels =
            if pairs.is_empty() { String::new() } else { format!("{{{}}}", pairs.join(",")) };
        self.0 += &format!("csdfs_{name}{labels} {value}\n");
    }
}

fn seconds(nanos: u64) -> f64 {
    nanos as f64 / 1e9
}

/// The page for the JSON of a status.
pub fn render(json: &str) -> Option<String> {
    let (status, mut page) = (serde_json::from_str::<Value>(json).ok()?, Page::default());
    let text = |key: &'static str| (key, status[key].as_str().unwrap_or_default());
    page.family("info", "gauge", "What is served, and how");
    let version = ("version", env!("CARGO_PKG_VERSION"));
    page.sample("info", &[version, text("host"), text("mode"), text("device")], 1.0);

    for &[name, key, help] in METRICS {
        // A part that this runtime lacks, such as a mount, has no metrics.
        let value = |ring| Some(number(status.pointer(&key.replace("RING", ring))?, key));
        let Some(first) = value("staging") else { continue };
        page.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        if key.contains("RING") {
            page.sample(name, &[("ring", "staging")], first);
            page.sample(name, &[("ring", "journal")], value("journal")?);
        } else {
            page.sample(name, &[], first);
        }
    }
    if let Some(state) = status["cluster"]["state"].as_str() {
        page.family("cluster_serving", "gauge", "1 if this node serves reads and writes");
        page.sample("cluster_serving", &[], f64::from(state == "serving"));
    }
    latencies(&mut page, &Latencies::deserialize(&status["latency"]).ok()?);
    Some(page.0)
}

fn number(value: &Value, key: &str) -> f64 {
    match value.as_u64().or(value.as_array().map(|list| list.len() as u64)) {
        Some(nanos) if key.ends_with("_ns") => seconds(nanos),
        Some(count) => count as f64,
        None => f64::from(!matches!(value, Value::Null | Value::Bool(false))),
    }
}

fn latencies(page: &mut Page, latencies: &Latencies) {
    let name = "request_duration_seconds";
    page.family(name, "histogram", "From the sending of a request to its completion");
    for (op, latency) in latencies.named() {
        for bound in BOUNDS.map(|power| 1 << power).map(Some).chain([None]) {
            let within =
                latency.buckets.iter().filter(|(end, _)| bound.is_none_or(|bound| *end <= bound));
            let (le, count) = (
                bound.map_or("+Inf".into(), |bound| seconds(bound).to_string()),
                within.map(|(_, count)| count).sum::<u64>(),
            );
            page.sample(&format!("{name}_bucket"), &[("op", op), ("le", &le)], count as f64);
        }
        page.sample(&format!("{name}_sum"), &[("op", op)], seconds(latency.total_ns));
        page.sample(&format!("{name}_count"), &[("op", op)], latency.count as f64);
    }
    let name = "request_percentile_seconds";
    page.family(name, "gauge", "Percentiles of those times since the start");
    for (op, it) in latencies.named().into_iter().filter(|(_, latency)| latency.count > 0) {
        for (percentile, nanos) in [
            ("50", it.p50_ns),
            ("90", it.p90_ns),
            ("99", it.p99_ns),
            ("99.9", it.p99_9_ns),
            ("100", it.max_ns),
        ] {
            page.sample(name, &[("op", op), ("percentile", percentile)], seconds(nanos));
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_cluster_has_metrics_only_if_there_is_one() {
        let page = |cluster| {
            render(&json!({"latency": Latencies::default(), "cluster": cluster}).to_string())
                .unwrap()
        };
        assert!(!page(Value::Null).contains("cluster"));
        let page = page(
            json!({"state": "fenced", "lag_bytes": 7, "chain": [{}, {}], "etcd_error": "refused"}),
        );
        for sample in ["serving 0", "copies 2", "lag_bytes 7", "etcd_failing 1"] {
            assert!(page.contains(&format!("\ncsdfs_cluster_{sample}\n")), "{page}");
        }
    }
}
