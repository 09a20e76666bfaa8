//! The cluster's record in etcd, by way of etcd's JSON gateway: the gRPC client would need `protoc`
//! to build. One key is read, and replaced if nobody else has replaced it. That is all the consensus
//! that a cluster needs.
//!
//! A replacement is conditional on the key's value. Its revision would not do: that changes when the
//! same value is written again, and comes a second time after a restore.

mod gateway;

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use format::cluster::Record;
use serde_json::{Value, json};

use crate::membership::{Proposal, Stored};
pub use gateway::{Endpoint, Gateway, Login};

/// The record is read this often, and at once when a peer knows a later one.
const INTERVAL: Duration = Duration::from_secs(1);

pub struct Reply {
    /// What etcd holds, with the value in base 64, or why it did not say.
    pub stored: Result<Stored, String>,
    /// The request carried a proposal, which may or may not have been taken.
    pub proposed: bool,
}

/// A thread that reports the record again and again, until this is dropped.
pub struct Client(Sender<Option<Proposal>>);

impl Client {
    pub fn start(
        gateway: Gateway,
        cluster: &str,
        report: impl Fn(Reply) + Send + 'static,
    ) -> io::Result<Client> {
        let key = STANDARD.encode(format!("/csdfs/{cluster}"));
        let (sender, requests) = channel();
        std::thread::Builder::new()
            .name("csdfs-etcd".into())
            .spawn(move || serve(gateway, &key, &requests, report))?;
        Ok(Client(sender))
    }

    /// Has the record read without delay.
    pub fn refresh(&self) {
        let _ = self.0.send(None);
    }

    pub fn propose(&self, proposal: Proposal) {
        let _ = self.0.send(Some(proposal));
    }
}

fn serve(
    mut gateway: Gateway,
    key: &str,
    requests: &Receiver<Option<Proposal>>,
    report: impl Fn(Reply),
) {
    let mut proposal = None;
    loop {
        let stored = gateway.transact(&transaction(key, proposal.as_ref()), parse);
        let interval =
            if stored.is_ok() || gateway.was_refused() { INTERVAL } else { INTERVAL / 4 };
        report(Reply { stored, proposed: proposal.is_some() });
        proposal = match requests.recv_timeout(interval) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.ok().into_iter().chain(requests.try_iter()).flatten().last(),
        };
    }
}

/// Makes the proposal if there is one, and then reads the key.
fn transaction(key: &str, proposal: Option<&Proposal>) -> Value {
    let read = json!({"request_range": {"key": key}});
    let Some(Proposal { replaces, record }) = proposal else { return json!({"success": [read]}) };
    let unchanged = match replaces {
        Some(value) => json!({"key": key, "target": "VALUE", "result": "EQUAL", "value": value}),
        None => json!({"key": key, "target": "VERSION", "result": "EQUAL", "version": "0"}),
    };
    let value = STANDARD.encode(json!(record).to_string());
    json!({
        "compare": [unchanged],
        "success": [{"request_put": {"key": key, "value": value}}, read],
        "failure": [read],
    })
}

fn parse(reply: &Value) -> Option<Stored> {
    let range = reply["responses"].as_array()?.last()?.get("response_range")?;
    let Some(pair) = range["kvs"].get(0) else { return Some(Stored { value: None, record: None }) };
    let value = pair["value"].as_str().unwrap_or_default();
    let record = decode(&STANDARD.decode(value).ok()?);
    Some(Stored { value: Some(value.into()), record: Some(record) })
}

fn decode(value: &[u8]) -> Result<Record, String> {
    // An editor may have put a byte-order mark before it.
    let value = value.strip_prefix("\u{feff}".as_bytes()).unwrap_or(value);
    let value: Value = serde_json::from_slice(value).unwrap_or_default();
    match value["version"].as_u64() {
        Some(newer) if newer > Record::VERSION.into() => Err(format!(
            "has version {newer}, which is newer than this csdfs ({}); upgrade csdfs",
            Record::VERSION
        )),
        _ => serde_json::from_value(value)
            .ok()
            .filter(Record::is_valid)
            .ok_or("is not one of csdfs; choose another name for the cluster".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_that_a_later_release_adds_are_passed_over() {
        let member = r#"{"name": "a", "address": "a:1", "run": 18446744073709551615, "copy": 2, "capacity": 3, "rack": 4}"#;
        let value = format!(
            r#"{{"version": 1, "cluster": 1, "epoch": 1, "chain": [{member}], "joining": false, "founding": true, "hint": []}}"#
        );
        assert_eq!(decode(value.as_bytes()).unwrap().chain[0].run.0, u64::MAX);
    }

    #[test]
    fn a_value_that_is_no_record_is_named_as_such() {
        assert!(decode(br#"{"version": 2}"#).unwrap_err().contains("upgrade csdfs"));
        let empty_chain =
            br#"{"version": 1, "cluster": 1, "epoch": 1, "chain": [], "joining": false, "founding": true}"#;
        for value in [&b""[..], b"\xff", empty_chain] {
            assert!(decode(value).unwrap_err().contains("not one of csdfs"));
        }
    }
}
