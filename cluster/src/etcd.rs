//! The cluster's record in etcd, by way of etcd's JSON gateway: the gRPC client would need `protoc`
//! to build. One key is read, and replaced if nobody else has replaced it. That is all the consensus
//! that a cluster needs.

use std::io;
use std::str::FromStr;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use format::cluster::Record;
use serde_json::{Value, json};
use ureq::Agent;
use ureq::http::Uri;

use crate::Config;
use crate::mail::{Mail, Mailbox};

const TIMEOUT: Duration = Duration::from_millis(1500);
/// The record is read this often, and at once when a peer knows a later one.
const INTERVAL: Duration = Duration::from_secs(1);
const MAX_REPLY: u64 = 1 << 20;

/// The URL of one member of etcd.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint(String);

impl Endpoint {
    /// Whether it is reached with TLS.
    pub fn is_secure(&self) -> bool {
        self.0.starts_with("https:")
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Endpoint, &'static str> {
        let uri = text
            .trim()
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.path() == "/" && uri.query().is_none());
        match uri.as_ref().and_then(|uri| uri.scheme_str().zip(uri.authority())) {
            Some((scheme @ ("http" | "https"), host)) if !host.as_str().contains('@') => {
                Ok(Endpoint(format!("{scheme}://{host}")))
            }
            _ => Err("not the URL of an etcd member; give one like https://etcd1:2379"),
        }
    }
}

/// What etcd holds under the cluster's key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    /// Of the key's last change, or 0 if there is no such key.
    pub revision: u64,
    /// The record, or what is wrong with the value.
    pub record: Option<Result<Record, String>>,
}

/// Keeps the node posted on the record, until it is dropped.
pub struct Registry(Sender<Option<(u64, Record)>>);

impl Registry {
    pub fn start(config: &Config, mailbox: Mailbox) -> io::Result<Registry> {
        let mut agent = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(TIMEOUT));
        if let Some(identity) = &config.etcd_identity {
            agent = agent.tls_config(identity.for_etcd());
        }
        let (agent, key) =
            (agent.build().into(), STANDARD.encode(format!("/csdfs/{}", config.cluster)));
        let (client, (orders, inbox)) =
            (Client { agent, endpoints: config.etcd.clone(), key }, channel());
        std::thread::Builder::new()
            .name("csdfs-etcd".into())
            .spawn(move || client.serve(&inbox, &mailbox))?;
        Ok(Registry(orders))
    }

    pub fn refresh(&self) {
        let _ = self.0.send(None);
    }

    /// Stores `record` if the key is still at `revision`.
    pub fn propose(&self, revision: u64, record: Record) {
        let _ = self.0.send(Some((revision, record)));
    }
}

struct Client {
    agent: Agent,
    /// The first is the one that answered last.
    endpoints: Vec<Endpoint>,
    key: String,
}

impl Client {
    fn serve(mut self, orders: &Receiver<Option<(u64, Record)>>, mailbox: &Mailbox) {
        let mut proposal = None;
        loop {
            let (stored, proposed) = (self.exchange(proposal.as_ref()), proposal.is_some());
            let interval = if stored.is_ok() { INTERVAL } else { INTERVAL / 4 };
            mailbox.post(Mail::Registry { stored, proposed });
            proposal = match orders.recv_timeout(interval) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok().into_iter().chain(orders.try_iter()).flatten().last(),
            };
        }
    }

    fn exchange(&mut self, proposal: Option<&(u64, Record)>) -> Result<Stored, String> {
        let read = json!({"request_range": {"key": self.key}});
        let request = match proposal {
            None => json!({"success": [read]}),
            Some((revision, record)) => {
                let value = STANDARD.encode(json!(record).to_string());
                json!({
                    "compare": [{"key": self.key, "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string()}],
                    "success": [{"request_put": {"key": self.key, "value": value}}, read],
                    "failure": [read],
                })
            }
        };
        let mut errors = Vec::new();
        for _ in 0..self.endpoints.len() {
            match self.post(&request).and_then(|reply| {
                parse(&reply).ok_or("its answer is not that of etcd 3.4 or later".into())
            }) {
                Ok(stored) => return Ok(stored),
                Err(error) => errors.push(format!("{}: {error}", self.endpoints[0].0)),
            }
            self.endpoints.rotate_left(1);
        }
        Err(errors.join(", and ").replace(char::is_control, " "))
    }

    fn post(&self, request: &Value) -> Result<Value, String> {
        let post = self.agent.post(format!("{}/v3/kv/txn", self.endpoints[0].0));
        let mut reply = post.send(request.to_string()).map_err(|error| error.to_string())?;
        let body = reply.body_mut().with_config().limit(MAX_REPLY).read_to_vec();
        let body: Value =
            serde_json::from_slice(&body.map_err(|error| error.to_string())?).unwrap_or_default();
        match reply.status().is_success() {
            true => Ok(body),
            false => Err(body["message"]
                .as_str()
                .map_or(reply.status().to_string(), |text| text.chars().take(200).collect())),
        }
    }
}

fn parse(reply: &Value) -> Option<Stored> {
    let range = reply["responses"].as_array()?.last()?.get("response_range")?;
    let Some(pair) = range["kvs"].get(0) else { return Some(Stored { revision: 0, record: None }) };
    let value = STANDARD.decode(pair["value"].as_str().unwrap_or_default()).ok()?;
    Some(Stored {
        revision: pair["mod_revision"].as_str()?.parse().ok()?,
        record: Some(decode(&value)),
    })
}

fn decode(value: &[u8]) -> Result<Record, String> {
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
    fn urls_are_taken_as_people_write_them() {
        for text in ["https://e1:2379", "https://e1:2379/", " https://e1:2379 ", "HTTPS://e1:2379"]
        {
            assert_eq!(text.parse(), Ok(Endpoint("https://e1:2379".into())));
        }
        for text in ["", "e1:2379", "ftp://e1", "http://e1/v3", "http://me:secret@e1", "http://"] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }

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
