//! Reading and writing the cluster's record, in an etcd that speaks `http`.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use testkit::etcd::{Etcd, KEY};
use testkit::wait_until;

pub fn get(etcd: &Etcd) -> Vec<u8> {
    let reply = call(etcd, "range", json!({"key": STANDARD.encode(KEY)}));
    STANDARD.decode(reply["kvs"][0]["value"].as_str().unwrap()).unwrap()
}

pub fn put(etcd: &Etcd, value: &str) {
    call(etcd, "put", json!({"key": STANDARD.encode(KEY), "value": STANDARD.encode(value)}));
}

fn call(etcd: &Etcd, method: &str, body: Value) -> Value {
    let (body, mut reply) = (body.to_string(), String::new());
    let request =
        format!("POST /v3/kv/{method} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    wait_until("etcd answers", || {
        reply.clear();
        let asked =
            TcpStream::connect(etcd.url.trim_start_matches("http://")).and_then(|mut it| {
                it.write_all(request.as_bytes())?;
                it.read_to_string(&mut reply)
            });
        asked.is_ok() && reply.starts_with("HTTP/1.0 200")
    });
    serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap()
}
